"""Decides which column holds each field."""

import re
from collections.abc import Callable, Mapping, Sequence

from jaxopt_amer.cli.book.arguments import BookArguments
from jaxopt_amer.cli.book.cells import (
    is_blank,
    is_number,
    quoted,
    read_kind,
    read_symbol,
    read_truth,
    tidy,
)
from jaxopt_amer.cli.book.dates import readings
from jaxopt_amer.cli.book.flags import assignments
from jaxopt_amer.cli.book.headings import ANSWERS, FIELDS, VOL_OR_VOLUME, key, meanings, stated_unit
from jaxopt_amer.cli.book.sheet import SURE_SCORE, Sheet

_FITS: dict[str, Callable[[str], object]] = {
    "type": lambda cell: read_kind(cell)[0],
    "exercise": lambda cell: (
        tidy(cell).startswith(("bermud", "asian"))
        or (read_kind(cell)[1] and not read_kind(cell)[0])
    ),
    "symbol": read_symbol,
    "as_of": readings,
    "maturity": lambda cell: ":" not in cell and re.search(r"\d", cell),
}
_ANSWERED = ({True}, {False}, {True, False})
_EASILY_MISTAKEN = ("spot", "rate", "dividend_yield", "vol", "quote")
_SIDES = ("bid", "ask")


def header_score(cells: Sequence[str], named: Mapping[str, str]) -> int:
    """How many fields a line would name if it were the header."""
    words = [cell for cell in set(cells) if not cell.lstrip("-")[:1].isdigit()]
    found = {meaning.field for cell in words for meaning in meanings(cell)[:1]}
    keys = set(map(key, cells)) if named else set()
    found |= {field for field, name in named.items() if name and key(name) in keys}
    # A block of settings above the book may name the spot, the rate, the vol and the life.
    return len(found) if found & {"strike", "symbol"} else min(len(found), SURE_SCORE - 1)


def find_fields(sheet: Sheet, arguments: BookArguments, notes: list[str]) -> dict[str, int]:
    """The index of the column for each field that the file has."""
    named = assignments("--column", arguments.column, FIELDS)
    found = {field: _named(sheet.header, name) for field, name in named.items() if name}
    candidates = _candidates(sheet, taken=set(found.values()))
    has_market = all(named.get(side, candidates[side]) for side in _SIDES)
    # A bare "date" may be the day of the trade, and a bare "price" what was paid then.
    outranked = {"as_of": arguments.as_of is not None, "quote": has_market}
    has_symbol = named.get("symbol", candidates["symbol"])
    if has_symbol:
        # A bare "time" may be that of the last trade.
        candidates["maturity"] = [
            pair for pair in candidates["maturity"] if tidy(sheet.header[pair[0]]) != "time"
        ]
    for field in (field for field in FIELDS if field not in named):
        sure = [index for index, is_sure in candidates[field] if is_sure]
        unsure = [] if outranked.get(field) else [index for index, _ in candidates[field]]
        if options := sure or unsure:
            found[field] = _choose(field, options, sheet, arguments, notes)
            if not sure and field in _EASILY_MISTAKEN:
                heading = quoted(sheet.header[found[field]])
                notes.append(f"The {field} is the column {heading}; --column changes that.")
    if not ("type" in found or "type" in named or has_symbol):
        # Cells that cannot be read make bad rows. Passed over, --type would override them.
        for index, heading in enumerate(sheet.header):
            if key(heading) == "type" and index not in found.values():
                found.setdefault("type", index)
    if not has_market and any(named.get(side) for side in _SIDES):
        raise ValueError("A mid price needs both --column bid=NAME and --column ask=NAME.")
    if not has_market or named.get("quote"):
        found = {field: i for field, i in found.items() if field not in _SIDES}
    _require_enough(found, sheet.header, arguments, named)
    return found


def _named(header: Sequence[str], name: str) -> int:
    for form in (str.strip, tidy, key):
        matches = [i for i, heading in enumerate(header) if form(heading) == form(name)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            numbers = " or ".join(str(i + 1) for i in matches)
            raise ValueError(f"Several columns are called {name!r}. Give its number: {numbers}.")
    if name.isdecimal() and 1 <= int(name) <= len(header):
        return int(name) - 1
    raise ValueError(f"--column names {name!r}, but the columns are {_listed(header)}.")


def _candidates(sheet: Sheet, taken: set[int]) -> dict[str, list[tuple[int, bool]]]:
    candidates = {field: [] for field in FIELDS}
    for index, heading in enumerate(sheet.header):
        for field, is_sure in meanings(heading) if index not in taken else []:
            cells = [cell for cell in set(sheet.sample[index]) if not is_blank(cell)]
            # A column that begins empty may be filled further down.
            is_open = not cells and field not in ("symbol", "exercise", "as_of")
            answers = key(heading) in ANSWERS and {*map(read_truth, cells)} in _ANSWERED
            if is_sure or is_open or answers or any(map(_FITS.get(field, is_number), cells)):
                candidates[field].append((index, is_sure))
    return candidates


def _choose(
    field: str, options: list[int], sheet: Sheet, arguments: BookArguments, notes: list[str]
) -> int:
    if len(options) == 1 or field == "symbol":
        return options[0]
    names = [sheet.header[i] for i in options]
    wanted = []
    if field == "maturity":
        # An expiry beside the time left: the first needs a valuation date, the second does not.
        wanted = [
            i for i in options if any(map(readings, sheet.sample[i])) == bool(arguments.as_of)
        ]
    elif field == "vol":
        wanted = [i for i in options if not _is_volume(sheet.header[i], sheet.sample[i])]
    if len(wanted) == 1:
        notes.append(f"Of {_listed(names)}, {quoted(sheet.header[wanted[0]])} is the {field}.")
        return wanted[0]
    first = names[0].strip()
    choice = first if len(set(map(key, names))) == len(names) else str(options[0] + 1)
    twice = " If a row holds a call and a put, run once for each, with --type."
    raise ValueError(
        f"Each of the columns {_listed(names)} could be the {field}. "
        f"Choose one by name or number, as in --column '{field}={choice}'."
        + twice
        * (choice != first)
    )


def _is_volume(heading: str, cells: Sequence[str]) -> bool:
    counts = (re.fullmatch(r"\d+(,\d{3})*(\.0)?", cell.strip()) or is_blank(cell) for cell in cells)
    return key(heading) in VOL_OR_VOLUME and not stated_unit(heading) and all(counts)


def _require_enough(
    found: Mapping[str, int],
    header: Sequence[str],
    arguments: BookArguments,
    named: Mapping[str, str],
) -> None:
    have = {*found, *(f for f in ("type", "spot", "rate") if getattr(arguments, f) is not None)}
    have |= {"type", "strike", "maturity"} if "symbol" in found else set()
    have |= {"vol"} if have & {"quote", "bid"} else set()
    remedies = {
        "type": "--type put or call, or --column type=NAME",
        "spot": "--spot PRICE or --column spot=NAME",
        "strike": "--column strike=NAME",
        "maturity": "--column maturity=NAME",
        "rate": "--rate RATE or --column rate=NAME",
        "vol": "--column vol=NAME, or --column quote=NAME for a market price",
    }
    if lacking := [f"no {f} (pass {remedy})" for f, remedy in remedies.items() if f not in have]:
        raise ValueError(f"The file has {' and '.join(lacking)}. Its columns: {_listed(header)}.")
    if "dividend_yield" not in {*found, *named} and arguments.dividend_yield is None:
        for heading in header:
            if re.search(r"dividend(?!.?rho)|(?<![a-z])(div|dvd)s?(?![a-z])", tidy(heading)):
                raise ValueError(
                    f"The column {quoted(heading)} may hold dividends. If it is a yield, pass "
                    f"--column 'dividend_yield={heading.strip()}'. If not, pass --dividend-yield."
                )


def _listed(headings: Sequence[str]) -> str:
    return ", ".join(map(quoted, headings[:30])) + ", ..." * (len(headings) > 30)
