"""Reads the whole file for its conventions, so that no row is priced on a guess."""

import dataclasses
import datetime
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxopt_amer.cli.book.arguments import BookArguments
from jaxopt_amer.cli.book.cells import quoted, read_number
from jaxopt_amer.cli.book.dates import read_date, readings
from jaxopt_amer.cli.book.fields import assignments, find_fields, header_score
from jaxopt_amer.cli.book.headings import FIELDS, UNITS, key
from jaxopt_amer.cli.book.notation import DateOrder, DecimalMark
from jaxopt_amer.cli.book.numbers import read_numbers
from jaxopt_amer.cli.book.sheet import Chunk, Sheet
from jaxopt_amer.cli.book.source import Source
from jaxopt_amer.cli.book.units import SUSPECT, Sizes
from jaxopt_amer.montecarlo.loops import Progress

_NUMERIC = ("spot", "strike", "maturity", "rate", "dividend_yield", "vol", "quote", "bid", "ask")


@dataclasses.dataclass(frozen=True)
class Plan:
    """How to read every row."""

    sheet: Sheet
    fields: dict[str, int]
    """The column of each field that the file has."""
    defaults: dict[str, Any]
    """What stands in for a blank cell or a missing column."""
    decimal: str
    date_order: str | None
    units: dict[str, str | None]
    has_dates: bool
    rows: int
    notes: list[str]
    """What was assumed, for the user to check."""

    @property
    def has_quotes(self) -> bool:
        return "quote" in self.fields or "bid" in self.fields


def survey(source: Source, arguments: BookArguments, report: Progress | None = None) -> Plan:
    named = assignments("--column", arguments.column, FIELDS)
    given_units, defaults = _given_units(arguments), _defaults(arguments)
    sheet = Sheet(source, lambda cells: header_score(cells, named))
    notes = []
    fields = find_fields(sheet, arguments, notes)

    def chunks(stage: str) -> Iterator[Chunk]:
        for chunk in sheet.chunks():
            if report:
                report(stage, source.position, source.size)
            yield chunk

    mark, order, rows = DecimalMark(), DateOrder(), 0
    for chunk in chunks("Reading"):
        rows += len(chunk.lines)
        for field, column in fields.items():
            cells = _trusted(chunk, column)
            if field in _NUMERIC:
                mark.see(sheet.header[column], cells, chunk.lines)
            if field in ("maturity", "as_of"):
                order.see(cells, chunk.lines)
    decimal = arguments.decimal or mark.settle(sheet.delimiter)
    date_order = arguments.date_order or order.settle()
    units = _units(chunks("Checking units"), sheet.header, fields, defaults, decimal, given_units)
    has_dates = "maturity" not in fields or order.has_dates
    if "as_of" not in fields:
        defaults.setdefault("as_of", datetime.date.today())
    if "dividend_yield" not in fields:
        defaults.setdefault("dividend_yield", 0.0)
    plan = Plan(sheet, fields, defaults, decimal, date_order, units, has_dates, rows, notes)
    notes += _assumptions(plan, arguments, given_units)
    return plan


def _trusted(chunk: Chunk, column: int) -> list[str]:
    """A column without the rows whose cells may have slipped sideways."""
    cells = list(chunk.columns[column])
    for row in chunk.faults:
        cells[row] = ""
    return cells


def _units(
    chunks: Iterator[Chunk],
    header: list[str],
    fields: Mapping[str, int],
    defaults: Mapping[str, Any],
    decimal: str,
    given: Mapping[str, str],
) -> dict[str, str | None]:
    open_fields = [field for field in UNITS if field in fields and field not in given]
    sizes = [Sizes(field, header[fields[field]]) for field in open_fields]
    for chunk in chunks:
        for size in sizes:
            cells = _trusted(chunk, fields[size.field])
            values, signs, _ = read_numbers(cells, decimal)
            if size.field == "strike":
                spot = defaults.get("spot", np.nan)
                if "spot" in fields:
                    own = read_numbers(chunk.columns[fields["spot"]], decimal)
                    spot = np.where(own.blank, spot, own.values)
                with np.errstate(all="ignore"):
                    values = values / spot
            elif size.field == "maturity":
                values[[row for row in np.flatnonzero(values > 1e4) if readings(cells[row])]] = 0
            size.see(np.where(signs == "", values, np.nan), cells, chunk.lines)
    units: dict[str, str | None] = dict(given)
    for size in sizes:
        units[size.field] = size.settle(header, units.get("rate"))
    return units


def _given_units(arguments: BookArguments) -> dict[str, str]:
    units = assignments("--unit", [pair.lower() for pair in arguments.unit], list(UNITS))
    for field, unit in units.items():
        if unit not in UNITS[field]:
            known = " or ".join(UNITS[field])
            raise ValueError(f"--unit {field}= takes {known}, but got {unit!r}.")
    return units


def _defaults(arguments: BookArguments) -> dict[str, Any]:
    defaults: dict[str, Any] = {"exercise": arguments.exercise}
    if arguments.type:
        defaults["type"] = arguments.type
    for field in ("spot", "rate", "dividend_yield"):
        if (text := getattr(arguments, field)) is not None:
            defaults[field] = _flag_number(field, text)
    if arguments.as_of is not None:
        defaults["as_of"] = read_date(arguments.as_of, arguments.date_order)
        if not defaults["as_of"]:
            fault = "ambiguous" if readings(arguments.as_of) else "not a date"
            raise ValueError(f"--as-of {arguments.as_of!r} is {fault}. Write it as YYYY-MM-DD.")
    return defaults


def _flag_number(field: str, text: str) -> float:
    flag = _flag(field)
    number = read_number(text, "point") or read_number(text, "comma")
    if field == "spot":
        if not number or number.sign == "%" or not 0 < number.value < math.inf:
            raise ValueError(f"{flag} must be a positive price, but got {text!r}.")
    elif not number or number.sign == "$" or not math.isfinite(number.value):
        raise ValueError(f"{flag} must be a number such as 0.05 or 5%, but got {text!r}.")
    elif not number.sign and abs(number.value) > SUSPECT[field]:
        raise ValueError(
            f"{flag} {text} is ambiguous. Write {number.value:g}% or {100 * number.value:g}%."
        )
    return number.value


def _flag(field: str) -> str:
    return "--" + field.replace("_", "-")


def _assumptions(plan: Plan, arguments: BookArguments, given: Mapping[str, str]) -> Iterator[str]:
    sheet, fields = plan.sheet, plan.fields
    names = {field: quoted(sheet.header[column]) for field, column in fields.items()}
    if sheet.source.is_guess:
        yield f"The text was read as {sheet.source.encoding}; --encoding changes that."
    if sheet.header_line > 1:
        yield f"The header is line {sheet.header_line}; what is above it was skipped."
    for field in ("type", "spot", "rate", "dividend_yield", "as_of"):
        if field in fields and getattr(arguments, field) is not None:
            yield f"{_flag(field)} fills only the blanks in {names[field]}."
    if plan.has_dates and "as_of" not in fields and arguments.as_of is None:
        yield f"The valuation date is today, {plan.defaults['as_of']}; --as-of changes that."
    if plan.has_dates and "as_of" in fields and key(names["as_of"]) == "date":
        yield f"The valuation date is the column {names['as_of']}; --as-of changes that."
    if "dividend_yield" not in fields and arguments.dividend_yield is None:
        yield "The dividend yield is zero; --dividend-yield changes that."
    if plan.units.get("strike") == "thousandths" and "strike" not in given:
        yield "Strikes are in thousandths, as OptionMetrics gives them."
    if "vol" in fields and plan.has_quotes:
        yield (
            f"Prices and Greeks use the vol in {names['vol']}; "
            "with --column vol= the Greeks use the implied vol."
        )
