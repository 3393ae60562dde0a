"""Reads one cell as a date, in every way that it can be read, and as a time of day."""

import datetime
import functools
import math
import re

from dateutil import parser

from jaxopt_amer.cli.book.cells import tidy

ORDERS = ("dmy", "mdy", "ymd")

_LONGEST = 60
_NUMERIC = re.compile(
    r"(\d{1,4}) ?([-/. 年]) ?(\d{1,2}) ?[-/. 月] ?(\d{1,4})[.日]?(?:[,;]?[ t]\d\d?(?::| ?[ap]m).*)?"
)
_COMPACT = re.compile(r"((?:19|20|21)\d\d)(\d\d)(\d\d)(?:[.,]0+|[ t]\d\d:?\d\d.*)?")
_SERIAL = re.compile(r"([3-7]\d{4})(?:[.,](\d+))?")
# In seconds, milliseconds, microseconds or nanoseconds.
_UNIX_TIME = re.compile(r"([12]\d{9})(?:\d{3}){0,3}(?:[.,]\d+)?")
_CLOCK = re.compile(
    r"(?<![\d:])(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?|(?= ?[ap]m))"
    r" ?(?P<half>[ap]\.?m\.?)? ?(?P<zone>[a-z]{1,4}\b)?"
    r" ?(?:(?P<sign>[-+])(?P<lead>\d\d):?(?P<extra>\d\d)?)?"
)
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "est": -5, "edt": -4, "cdt": -5, "cet": 1, "cest": 2}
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


def read_clock(cell: str) -> tuple[float, float]:
    """The time of day and its zone's lead on UTC, both in days, or NaN where the cell has none.

    Programs write a bare date as midnight, so that is no time.
    """
    text, hours, lead = tidy(cell[:_LONGEST]), 0.0, math.nan
    if parts := _UNIX_TIME.fullmatch(text):
        hours, lead = int(parts[1]) % 86_400 / 3600, 0
    elif parts := _SERIAL.fullmatch(text):
        hours = 24 * float(f"0.{parts[2] or 0}")
    elif parts := _CLOCK.search(text):
        hours = int(parts["hour"]) % (12 if parts["half"] else 100)
        hours += 12 * (parts["half"] or "").startswith("p")
        hours += int(parts["minute"] or 0) / 60 + float(parts["second"] or 0) / 3600
        lead = _ZONES.get(parts["zone"], math.nan)
        if parts["sign"]:
            lead = int(parts["sign"] + "1") * (int(parts["lead"]) + int(parts["extra"] or 0) / 60)
    return (hours / 24, lead / 24) if 0 < hours <= 24 else (math.nan, math.nan)


def is_clock(cell: str) -> bool:
    """Whether the cell is a time of day alone."""
    return bool(_CLOCK.fullmatch(tidy(cell[:_LONGEST]))) and not math.isnan(read_clock(cell)[0])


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
