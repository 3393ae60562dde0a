"""How to read a book's rows, and what that takes for granted."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

from jaxopt_amer.cli.book.arguments import BookArguments
from jaxopt_amer.cli.book.cells import quoted, read_symbol, tidy
from jaxopt_amer.cli.book.flags import assignments, flag_name
from jaxopt_amer.cli.book.headings import FIELDS, key
from jaxopt_amer.cli.book.sheet import Sheet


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


def assumptions(plan: Plan, arguments: BookArguments, given: Mapping[str, str]) -> Iterator[str]:
    sheet, fields = plan.sheet, plan.fields
    names = {field: quoted(sheet.header[column]) for field, column in fields.items()}
    if sheet.source.is_guess:
        yield f"The text was read as {sheet.source.encoding}; --encoding changes that."
    if sheet.header_line > 1:
        yield f"The header is line {sheet.header_line}; what is above it was skipped."
    if sheet.units:
        yield "The line under the header was read as its units."
    yield from _idle_flags(plan, arguments, given, names)
    if plan.has_dates and "as_of" not in fields and arguments.as_of is None:
        yield f"The valuation date is today, {plan.defaults['as_of']}; --as-of changes that."
    if plan.has_dates and "as_of" in fields and key(names["as_of"]) == "date":
        yield f"The valuation date is the column {names['as_of']}; --as-of changes that."
    if "dividend_yield" not in fields and arguments.dividend_yield is None:
        yield "The dividend yield is zero; --dividend-yield changes that."
    if "exercise" not in fields:
        for column, cells in enumerate(sheet.sample):
            if column not in fields.values() and "european" in map(tidy, set(cells)):
                yield (
                    f"The column {quoted(sheet.header[column])} was not read as the exercise "
                    f"style; --column exercise={column + 1} changes that."
                )
    if "symbol" in fields and "spot" not in fields:
        symbols = filter(None, map(read_symbol, sheet.sample[fields["symbol"]]))
        if len({symbol.root for symbol in symbols}) > 1:
            yield "The symbols name several underlyings, and all were given the one --spot."
    if plan.units.get("strike") == "thousandths" and "strike" not in given:
        yield "Strikes are in thousandths, as OptionMetrics gives them."
    if "vol" in fields and plan.has_quotes:
        yield (
            f"Prices and Greeks use the vol in {names['vol']}; "
            "with --column vol= the Greeks use the implied vol."
        )


def _idle_flags(
    plan: Plan, arguments: BookArguments, units: Mapping[str, str], names: Mapping[str, str]
) -> Iterator[str]:
    """The flags that do nothing, or less than they may seem to."""
    for field in ("type", "exercise", "spot", "rate", "dividend_yield", "as_of"):
        column = names.get(field, names.get("symbol") if field == "type" else None)
        if column and getattr(arguments, field) is not None:
            yield f"{flag_name(field)} fills only the blanks in {column}."
    for field in ("as_of", "date_order"):
        if not (plan.has_dates or "symbol" in names) and getattr(arguments, field) is not None:
            yield f"{flag_name(field)} is not used, as no maturity is a date."
    for field, unit in units.items():
        if field not in names:
            yield f"--unit {field}={unit} is not used, as the file has no such column."
        elif field == "maturity" and plan.has_dates:
            yield f"--unit {field}={unit} is not used for dates, which count Actual/365."
    for flag, pairs in (("--column", arguments.column), ("--unit", arguments.unit)):
        for index, pair in enumerate(pairs):
            [(field, value)] = assignments(flag, [pair], FIELDS).items()
            if assignments(flag, pairs[index:], FIELDS)[field] != value:
                yield f"{flag} {pair} is not used, as a later one names that field too."
    if "bid" not in names and assignments("--column", arguments.column, FIELDS).get("bid"):
        yield "--column bid= and ask= are not used beside --column quote=."
