"""Reads the values of the flags that stand in for a book's cells and units."""

import math
from collections.abc import Sequence
from typing import Any

from jaxopt_amer.cli.book.arguments import BookArguments
from jaxopt_amer.cli.book.cells import (
    read_number,
)
from jaxopt_amer.cli.book.dates import read_date, readings
from jaxopt_amer.cli.book.headings import UNITS
from jaxopt_amer.cli.book.units import SUSPECT


def flag_units(arguments: BookArguments) -> dict[str, str]:
    units = assignments("--unit", [pair.lower() for pair in arguments.unit], list(UNITS))
    for field, unit in units.items():
        if unit not in UNITS[field]:
            known = " or ".join(UNITS[field])
            raise ValueError(f"--unit {field}= takes {known}, but got {unit!r}.")
    return units


def flag_defaults(arguments: BookArguments, decimal: str) -> dict[str, Any]:
    """What the flags put in place of a blank cell, given the file's decimal mark."""
    defaults: dict[str, Any] = {"exercise": arguments.exercise or "american"}
    if arguments.type:
        defaults["type"] = arguments.type
    for field in ("spot", "rate", "dividend_yield"):
        if (text := getattr(arguments, field)) is not None:
            defaults[field] = _flag_number(field, text, decimal, is_stated=bool(arguments.decimal))
    if arguments.as_of is not None:
        defaults["as_of"] = read_date(arguments.as_of, arguments.date_order)
        if not defaults["as_of"]:
            fault = "ambiguous" if readings(arguments.as_of) else "not a date"
            raise ValueError(f"--as-of {arguments.as_of!r} is {fault}. Write it as YYYY-MM-DD.")
    return defaults


def _flag_number(field: str, text: str, decimal: str, *, is_stated: bool) -> float:
    flag = flag_name(field)
    found = {number for mark in ("point", "comma") if (number := read_number(text, mark))}
    # No rate is in the thousands, so the mark in 3,125% is a decimal one.
    number = min(found, key=lambda number: abs(number.value), default=None)
    if field == "spot" and len(found) > 1:
        number = read_number(text, decimal)
        if decimal == "comma" and "." in text and not is_stated:
            raise ValueError(
                f"{flag} {text} is ambiguous beside a file with decimal commas. "
                f"Write {text.replace('.', '')} or {text.replace('.', ',')}."
            )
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


def flag_name(field: str) -> str:
    return "--" + field.replace("_", "-")


_SYNONYMS = {"expiry": "maturity", "price": "quote"}


def assignments(flag: str, pairs: Sequence[str], fields: Sequence[str]) -> dict[str, str]:
    """The values of a repeated flag such as `--column vol=IV`."""
    chosen = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        field = name.strip().lower().replace("-", "_")
        field = _SYNONYMS.get(field, field)
        if not equals or field not in fields:
            raise ValueError(
                f"{flag} takes FIELD=VALUE, where FIELD is one of {', '.join(fields)}, "
                f"but got {pair!r}."
            )
        chosen[field] = value.strip()
    return chosen
