"""Reads the values of the flags that stand in for a book's cells and units."""

import datetime
import math
from collections.abc import Sequence
from typing import Any

from jaxopt_amer.cli.book.arguments import BookArguments
from jaxopt_amer.cli.book.cells import read_number
from jaxopt_amer.cli.book.dates import is_clock, read_clock, read_date, readings
from jaxopt_amer.cli.book.headings import UNITS
from jaxopt_amer.cli.book.units import SUSPECT


def flag_units(arguments: BookArguments) -> dict[str, str]:
    units = assignments("--unit", [pair.lower() for pair in arguments.unit], list(UNITS))
    for field, unit in units.items():
        if unit not in UNITS[field]:
            known = " or ".join(UNITS[field])
            raise ValueError(f"--unit {field}= takes {known}, but got {unit!r}.")
    return units


def flagged(arguments: BookArguments) -> list[str]:
    """The fields that a flag gives."""
    fields = ("type", "exercise", "spot", "rate", "dividend_yield", "as_of")
    has_expiry = arguments.expiry is not None and not is_clock(arguments.expiry)
    return [f for f in fields if getattr(arguments, f) is not None] + ["maturity"] * has_expiry


def flag_defaults(arguments: BookArguments, decimal: str) -> dict[str, Any]:
    """What the flags put in place of a blank cell, given the file's decimal mark."""
    defaults: dict[str, Any] = {"futures": arguments.futures}
    for field in flagged(arguments):
        text = getattr(arguments, "expiry" if field == "maturity" else field)
        if field in ("as_of", "maturity"):
            text = _flag_date(field, text, arguments.date_order)
        elif field not in ("type", "exercise"):
            text = _flag_number(field, text, decimal, is_stated=bool(arguments.decimal))
        defaults[field] = text
    return {"maturity": arguments.expiry or ""} | defaults


def _flag_date(field: str, text: str, order: str | None) -> str:
    """In a form that reads the same under any order."""
    if not (date := read_date(text, order)):
        fault = "ambiguous" if readings(text) else "not a date"
        raise ValueError(f"{flag_name(field)} {text!r} is {fault}. Write it as YYYY-MM-DD.")
    clock, lead = read_clock(text)
    if math.isnan(clock):
        return date.isoformat()
    zone = (
        None if math.isnan(lead) else datetime.timezone(datetime.timedelta(lead % 1 - (lead < 0)))
    )
    midnight = datetime.datetime.combine(date, datetime.time(), zone)
    return str(midnight + datetime.timedelta(seconds=round(86_400 * clock)))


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
    return "--" + field.replace("_", "-").replace("maturity", "expiry")


_SYNONYMS = {"expiry": "maturity", "price": "quote", "foreign_rate": "dividend_yield"}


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
