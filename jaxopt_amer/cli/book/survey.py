"""Reads the whole file for its conventions, so that no row is priced on a guess."""

import datetime
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxopt_amer.cli.book.arguments import BookArguments
from jaxopt_amer.cli.book.dates import readings
from jaxopt_amer.cli.book.fields import find_fields, header_score
from jaxopt_amer.cli.book.flags import assignments, flag_defaults, flag_units
from jaxopt_amer.cli.book.headings import FIELDS, UNITS
from jaxopt_amer.cli.book.notation import DateOrder, DecimalMark
from jaxopt_amer.cli.book.numbers import read_numbers
from jaxopt_amer.cli.book.plan import Plan, assumptions
from jaxopt_amer.cli.book.sheet import Chunk, Sheet
from jaxopt_amer.cli.book.source import Source
from jaxopt_amer.cli.book.units import Others, Sizes
from jaxopt_amer.support.progress import Progress

_NUMERIC = ("spot", "strike", "maturity", "rate", "dividend_yield", "vol", "quote", "bid", "ask")


def survey(source: Source, arguments: BookArguments, report: Progress | None = None) -> Plan:
    named = assignments("--column", arguments.column, FIELDS)
    given_units = flag_units(arguments)
    flag_defaults(arguments, "point")  # A bad flag must not wait for a long file.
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
                order.see(sheet.header[column], cells, chunk.lines)
    decimal = arguments.decimal or mark.settle(sheet.delimiter)
    date_order = arguments.date_order or order.settle()
    defaults = flag_defaults(arguments, decimal)
    sizes = _sizes(chunks("Checking units"), sheet, fields, defaults, decimal, given_units)
    units: dict[str, str | None] = dict(given_units)
    others = (any(size.shows_percent for size in sizes), "quote" in fields or "bid" in fields)
    for size in sizes:
        units[size.field] = size.settle(sheet.header, Others(units.get("rate"), *others))
    has_dates = "maturity" not in fields or order.has_dates
    doubts = [size.note(units[size.field], has_dates) for size in sizes]
    notes += filter(None, [*doubts, not arguments.decimal and mark.note(decimal, sheet.delimiter)])
    if "as_of" not in fields:
        defaults.setdefault("as_of", datetime.date.today())
    if "dividend_yield" not in fields:
        defaults.setdefault("dividend_yield", 0.0)
    plan = Plan(sheet, fields, defaults, decimal, date_order, units, has_dates, rows, notes)
    notes += assumptions(plan, arguments, given_units)
    return plan


def _trusted(chunk: Chunk, column: int) -> list[str]:
    """A column without the rows whose cells may have slipped sideways."""
    cells = list(chunk.columns[column])
    for row in chunk.faults:
        cells[row] = ""
    return cells


def _sizes(
    chunks: Iterator[Chunk],
    sheet: Sheet,
    fields: Mapping[str, int],
    defaults: Mapping[str, Any],
    decimal: str,
    given: Mapping[str, str],
) -> list[Sizes]:
    """How large the numbers are, in each column whose unit no flag has given."""
    columns = {field: fields[field] for field in UNITS if field in fields and field not in given}
    sizes = [Sizes(field, sheet.header[i], sheet.units.get(i, "")) for field, i in columns.items()]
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
    return sizes
