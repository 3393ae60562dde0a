"""Reads one cell as a date, in every way that it can be read."""

import datetime
import functools
import re

from dateutil import parser

from jaxopt_amer.cli.book.cells import tidy

ORDERS = ("dmy", "mdy", "ymd")

_LONGEST = 60
_NUMERIC = re.compile(
    r"(\d{1,4}) ?([-/. 年]) ?(\d{1,2}) ?[-/. 月] ?(\d{1,4})[.日]?(?:,?[ t]\d\d?:.*)?"
)
_COMPACT = re.compile(r"((?:19|20|21)\d\d)(\d\d)(\d\d)(?:[.,]0+|[ t]\d\d:?\d\d.*)?")
_SERIAL = re.compile(r"([3-7]\d{4})(?:[.,]\d+)?")
_UNIX_TIME = re.compile(r"([12]\d{9})(?:000)?")
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30)
# dateutil fills in what a date lacks. Two defaults that give two answers show that it did.
_DEFAULTS = (datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 2))

Readings = dict[str, datetime.date]


def readings(cell: str) -> Readings:
    """The date that the cell names under each order of day, month and year that it allows."""
    return _readings(cell) if len(cell) <= _LONGEST else {}


def likely_readings(cell: str) -> Readings:
    """The same, less those that nobody writes unless the file shows otherwise."""
    found = readings(cell)
    if len(set(found.values())) < 2:
        return found
    # A two-digit year comes first only with dashes, and a month never comes first with dots.
    mark = next(c for c in tidy(cell) if not c.isdigit())
    unlikely = {"-": (), ".": ("mdy", "ymd")}.get(mark, ("ymd",))
    return {order: date for order, date in found.items() if order not in unlikely} or found


def read_date(cell: str, order: str | None) -> datetime.date | None:
    if order:
        return readings(cell).get(order)
    dates = set(likely_readings(cell).values())
    return dates.pop() if len(dates) == 1 else None


@functools.lru_cache(maxsize=32_768)
def _readings(cell: str) -> Readings:
    text = tidy(cell)
    if parts := _NUMERIC.fullmatch(text):
        numbers = parts[1], parts[3], parts[4]
        if len(parts[1]) < 4:
            dates = {order: _date(**dict(zip(order, numbers, strict=True))) for order in ORDERS}
            return {order: date for order, date in dates.items() if date}
        date = _date(*numbers)
    elif parts := _COMPACT.fullmatch(text):
        date = _date(*parts.groups())
    elif parts := _SERIAL.fullmatch(text):
        date = _SPREADSHEET_EPOCH + datetime.timedelta(int(parts[1]))
    elif parts := _UNIX_TIME.fullmatch(text):
        date = datetime.datetime.fromtimestamp(int(parts[1]), datetime.UTC).date()
    else:
        date = _spelled_out(text)
    return dict.fromkeys(ORDERS, date) if date else {}


def _date(y: str, m: str, d: str) -> datetime.date | None:
    if len(y) not in (2, 4) or len(m) > 2 or len(d) > 2:
        return None
    century = 0 if len(y) == 4 else 2000 if int(y) < 80 else 1900
    try:
        return datetime.date(century + int(y), int(m), int(d))
    except ValueError:
        return None


def _spelled_out(text: str) -> datetime.date | None:
    # Without a month's name, dateutil would guess at the order.
    if not any(map(parser.DEFAULTPARSER.info.month, re.findall("[a-z]+", text))):  # pyright: ignore[reportAttributeAccessIssue]
        return None
    try:
        dates = {parser.parse(text, default=day, ignoretz=True).date() for day in _DEFAULTS}
    except (ValueError, ArithmeticError):
        return None
    return dates.pop() if len(dates) == 1 else None
