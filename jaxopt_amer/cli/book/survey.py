"""Reads the whole file for its conventions, so that no row is priced on a guess."""

import datetime
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxopt_amer.cli.book.account import account
from jaxopt_amer.cli.book.arguments import BookArguments
from jaxopt_amer.cli.book.cells import listed
from jaxopt_amer.cli.book.dates import readings
from jaxopt_amer.cli.book.dividends import EVERY_ROOT, Schedules, given_schedules
from jaxopt_amer.cli.book.fields import NUMERIC, header_score, named_columns
from jaxopt_amer.cli.book.findings import Findings
from jaxopt_amer.cli.book.flags import flag_defaults, flag_units, flagged
from jaxopt_amer.cli.book.headings import meanings
from jaxopt_amer.cli.book.layout import settle_columns
from jaxopt_amer.cli.book.notation import DateOrder, DecimalMark
from jaxopt_amer.cli.book.numbers import read_numbers
from jaxopt_amer.cli.book.options import read_options
from jaxopt_amer.cli.book.others import skip_others
from jaxopt_amer.cli.book.plan import Plan
from jaxopt_amer.cli.book.sheet import Chunk, Sheet
from jaxopt_amer.cli.book.source import Source
from jaxopt_amer.cli.book.suspects import require_quotes_in_money
from jaxopt_amer.cli.book.symbols import read_root, read_symbol, unadjusted
from jaxopt_amer.cli.book.units import SUSPECT, Others, Sizes
from jaxopt_amer.support.progress import Progress

_USUAL_HEADER = "type,spot,strike,maturity,rate,vol"


def survey(source: Source, arguments: BookArguments, report: Progress | None = None) -> Plan:
    """The plan, or a ValueError with everything that stands in its way."""
    named, given_units, findings = named_columns(arguments), flag_units(arguments), Findings()
    flag_defaults(arguments, "point")  # A bad flag must not wait for a long file.
    sheet = Sheet(source, lambda cells: header_score(cells, named), _USUAL_HEADER)
    fields, suspects = settle_columns(sheet, arguments, findings)
    skip_others(sheet, fields)

    def chunks(stage: str) -> Iterator[Chunk]:
        for chunk in sheet.chunks():
            if report:
                report(stage, source.position, source.size)
            yield chunk

    # Sizes depend on the decimal mark. Where this guess at it holds, one reading serves for all.
    guess = decimal = arguments.decimal or ("comma" if sheet.delimiter == ";" else "point")
    mark, order, rows, roots = DecimalMark(), DateOrder(), 0, set()
    sizes = _UnitCheck(sheet, fields, given_units, arguments, guess)
    for chunk in chunks("Reading"):
        rows += len(chunk.lines)
        for field, column in fields.items():
            if field in NUMERIC or field.startswith("dividend_amount"):
                mark.see(sheet.header[column], chunk.trusted(column), chunk.lines)
            if field in ("maturity", "as_of") or field.startswith("dividend_date"):
                order.see(sheet.header[column], chunk.trusted(column), chunk.lines)
        roots |= _roots(chunk, fields) if arguments.dividends else set()
        suspects.see(chunk)
        sizes.see(chunk)
    if not rows and not findings.problems:
        raise ValueError("The file has a header, but no options below it.")
    findings.problems += suspects.problems()
    date_order, schedules = arguments.date_order, {}
    with findings.going_on():
        decimal = arguments.decimal or mark.settle(sheet.delimiter)
        if not arguments.decimal and (note := mark.note(decimal, sheet.delimiter)):
            findings.notes.append(note)
    with findings.going_on():
        date_order = date_order or order.settle()
    with findings.going_on():
        schedules = _matched(given_schedules(arguments), fields, roots, findings)
    if decimal != guess:
        sizes = _UnitCheck(sheet, fields, given_units, arguments, decimal)
        for chunk in chunks("Checking units"):
            sizes.see(chunk)
    has_dates = "maturity" not in fields or "maturity" in flagged(arguments) or order.has_dates
    units = sizes.settle(has_dates, findings) | given_units
    has_yield = "dividend_yield" in {*fields, *flagged(arguments)}
    defaults = _defaults(arguments, fields, decimal)
    notation = (decimal, date_order, units, schedules, has_dates, has_yield)
    plan = Plan(sheet, fields, defaults, *notation, rows, [])
    if plan.has_quotes and "quote" not in units and rows:
        with findings.going_on():
            _check_quotes(plan)
    findings.raise_problems()
    plan.notes.extend([*account(plan, arguments), *findings.notes])
    return plan


def _defaults(arguments: BookArguments, fields: Mapping[str, int], decimal: str) -> dict[str, Any]:
    usual = {"as_of": datetime.date.today().isoformat(), "dividend_yield": 0.0}
    usual = {field: value for field, value in usual.items() if field not in fields}
    return usual | flag_defaults(arguments, decimal)


def _roots(chunk: Chunk, fields: Mapping[str, int]) -> set[str]:
    if "underlying" in fields:
        return {*map(read_root, set(chunk.columns[fields["underlying"]]))}
    cells = chunk.columns[fields["symbol"]] if "symbol" in fields else ()
    return {symbol.root for symbol in map(read_symbol, cells) if symbol}


def _matched(
    schedules: Schedules, fields: Mapping[str, int], roots: set[str], findings: Findings
) -> Schedules:
    """The schedules, once it is clear which rows each is for."""
    if schedules and "dividend_amount" in fields:
        raise ValueError(
            "The file has dividends of its own. To use the flag's, pass --column dividend_amount=."
        )
    if not schedules or EVERY_ROOT in schedules:
        return schedules
    if not fields.keys() & {"underlying", "symbol"}:
        if len(schedules) > 1:
            raise ValueError(
                "The dividends are for several underlyings, but the book names none. Pass "
                "--column underlying=NAME."
            )
        return {EVERY_ROOT: next(iter(schedules.values()))}
    without = sorted(root for root in roots - {""} if not {root, unadjusted(root)} & {*schedules})
    if without and len(without) == len(roots - {""}):
        raise ValueError(
            f"The dividends are for {listed(sorted(schedules), 5)}, and the book is on "
            f"{listed(without, 5)}. Give both the same names, or pass --column underlying=NAME."
        )
    findings.notes += [f"No dividends were given for {listed(without)}."] * bool(without)
    return schedules


def _check_quotes(plan: Plan) -> None:
    sheet = plan.sheet
    vols = [i for i, h in enumerate(sheet.header) if any(m.field == "vol" for m in meanings(h))]
    cells = sheet.sample[plan.fields.get("vol", vols[0])] if vols else ()
    require_quotes_in_money(read_options(sheet.first, plan).columns, cells, plan.decimal)


class _UnitCheck:
    """How large the numbers are, in each column whose unit no flag has given."""

    def __init__(
        self,
        sheet: Sheet,
        fields: Mapping[str, int],
        given: Mapping[str, str],
        arguments: BookArguments,
        decimal: str,
    ) -> None:
        self._header, self._fields, self._given = sheet.header, fields, given
        self._decimal, self._spot = decimal, np.nan
        with Findings().going_on():
            self._spot = flag_defaults(arguments, decimal).get("spot", np.nan)
        self._sizes = [
            Sizes(field, sheet.header[fields[field]], sheet.units.get(fields[field], ""))
            for field in SUSPECT
            if field in fields and field not in given
        ]

    def see(self, chunk: Chunk) -> None:
        for size in self._sizes:
            cells = chunk.trusted(self._fields[size.field])
            values, signs, _ = read_numbers(cells, self._decimal)
            if size.field == "strike":
                spot = self._spot
                if column := [self._fields[f] for f in ("future", "spot") if f in self._fields]:
                    own = read_numbers(chunk.columns[column[0]], self._decimal)
                    spot = np.where(own.blank, spot, own.values)
                with np.errstate(all="ignore"):
                    values = values / spot
            elif size.field == "maturity":
                large = np.flatnonzero(values > 1e4).tolist()
                values[[row for row in large if readings(cells[row])]] = 0
            size.see(np.where(signs == "", values, np.nan), cells, chunk.lines)

    def settle(self, has_dates: bool, findings: Findings) -> dict[str, str | None]:
        units: dict[str, str | None] = dict(self._given)
        has_quotes = bool(self._fields.keys() & {"quote", "bid"})
        others = (any(size.shows_percent for size in self._sizes), has_quotes)
        for size in self._sizes:
            units[size.field] = "percent" if size.field == "rate" else None
            with findings.going_on():
                units[size.field] = size.settle(self._header, Others(units.get("rate"), *others))
                findings.notes += filter(None, [size.note(units[size.field], has_dates)])
        return units
