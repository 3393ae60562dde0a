"""Turns rows of cells into options, with a reason for each row that is not one."""

import dataclasses
import datetime
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxopt_amer.cli.book.cells import (
    is_blank,
    is_number,
    quoted,
    read_kind,
    read_symbol,
    read_tenor,
    read_truth,
)
from jaxopt_amer.cli.book.dates import read_date, readings
from jaxopt_amer.cli.book.headings import ANSWERS, UNITS, key
from jaxopt_amer.cli.book.numbers import read_numbers
from jaxopt_amer.cli.book.plan import Plan
from jaxopt_amer.cli.book.sheet import Chunk
from jaxopt_amer.cli.book.units import SUSPECT

MOST_YEARS = 200

_LEAST_VENDOR_VOL = 1e-4
_CONTRADICTS = "contradicts the symbol; --column symbol= ignores that"
_FRACTIONS = ("vol", "rate", "dividend_yield")
_HAS_FLAG = ("type", "spot", "rate", "dividend_yield", "as_of")


class Reasons(dict[int, str]):
    """The first thing to be said about each row."""

    def add(self, where: np.ndarray, reason: str | Callable[[int], str]) -> None:
        for row in np.flatnonzero(where).tolist():
            if row not in self:
                self[row] = reason if isinstance(reason, str) else reason(row)


@dataclasses.dataclass(frozen=True)
class Options:
    columns: dict[str, np.ndarray]
    """The arguments of `price_book`. A row's vol or its quote may be NaN."""
    faults: Reasons
    """Why a row cannot be priced."""
    remarks: Reasons
    """What to know about a row that can."""


def read_options(chunk: Chunk, plan: Plan) -> Options:
    return _Reader(chunk, plan).options()


class _Reader:
    def __init__(self, chunk: Chunk, plan: Plan) -> None:
        self.chunk, self.plan, self.size = chunk, plan, len(chunk.lines)
        self.faults, self.remarks = Reasons(chunk.faults), Reasons()
        self.symbols = [None] * self.size
        if "symbol" in plan.fields:
            self.symbols = [read_symbol(cell) for cell in self._cells("symbol")]

    def options(self) -> Options:
        self._check_short_rows()
        columns = self._kinds() | {"strike": self._strike(), "maturity": self._maturity()}
        for field in ("spot", "rate", "dividend_yield"):
            columns[field] = self._numbers(field, self.faults)
            self._require(field, np.isnan(columns[field]))
        vol, no_quote = self._numbers("vol", self.faults), Reasons()
        quote = self._quote(no_quote)
        if self.plan.has_quotes:
            # Where a vendor found no vol, it writes 0, 0.00001 or -99.99.
            unsolved = vol < _LEAST_VENDOR_VOL
            self.remarks.add(unsolved, self._about("vol", "is a placeholder: at the implied vol"))
            self.faults.add(unsolved & np.isnan(quote), self._no_vol(no_quote))
            vol[unsolved] = np.nan
        for row, reason in no_quote.items():
            if np.isnan(vol[row]):
                self.faults.setdefault(row, reason)
            self.remarks.setdefault(row, f"no implied vol: {reason}")
        wanted = ["vol"] * ("vol" in self.plan.fields)
        wanted += ["market price"] * self.plan.has_quotes
        self._require(" or ".join(wanted), np.isnan(vol) & np.isnan(quote))
        return Options(columns | {"vol": vol, "quote": quote}, self.faults, self.remarks)

    def _cells(self, field: str) -> Sequence[str]:
        column = self.plan.fields.get(field)
        return [""] * self.size if column is None else self.chunk.columns[column]

    def _each(self, field: str, read: Callable[[str], Any], dtype: type) -> np.ndarray:
        cells = self._cells(field)
        known = {cell: read(cell) for cell in set(cells)}
        return np.array([known[cell] for cell in cells], dtype)

    def _about(self, field: str, fault: str) -> Callable[[int], str]:
        cells = self._cells(field)
        return lambda row: f"{field} {quoted(cells[row])} {fault}"

    def _no_vol(self, no_quote: Reasons) -> Callable[[int], str]:
        placeholder = self._about("vol", "is not usable")
        return lambda row: f"{placeholder(row)}, and {no_quote.get(row, 'the price is missing')}"

    def _require(self, field: str, missing: np.ndarray) -> None:
        if field in ("type", "strike", "maturity") and field not in self.plan.fields:
            self.faults.add(missing, self._about("symbol", "is not a contract symbol"))
        flag = f"; --{field.replace('_', '-')} fills in blanks" if field in _HAS_FLAG else ""
        self.faults.add(missing, f"{field} is missing{flag}")

    def _check_short_rows(self) -> None:
        width, needed = len(self.chunk.columns), max(self.plan.fields.values()) + 1
        named = max(i for i, heading in enumerate(self.plan.sheet.header, 1) if heading.strip())
        for row, count in self.chunk.short.items():
            if count < max(named, needed):
                reasons = self.faults if count < needed else self.remarks
                reasons.setdefault(row, f"only {count} of {width} cells")

    def _kinds(self) -> dict[str, np.ndarray]:
        columns = {}
        for part, field, words in [
            (0, "type", "put or call"),
            (1, "exercise", "American or European"),
        ]:
            own = self._each(field, functools.partial(self._kind, field, part), object)
            blank = self._each(field, is_blank, bool)
            ignore = f"; --column {field}= ignores the column" * (
                field == "type" and field in self.plan.defaults
            )
            self.faults.add((own == "") & ~blank, self._about(field, f"is not {words}{ignore}"))
            if field == "type":
                other = np.array([symbol.type if symbol else "" for symbol in self.symbols], object)
            else:
                other = self._each("type", lambda cell: read_kind(cell)[1] or "", object)
            clash = (own != "") & (other != "") & (own != other)
            self.faults.add(
                clash, self._about(field, f"contradicts the {('symbol', 'type')[part]}")
            )
            found = np.where(own == "", other, own)
            columns[field] = np.where(found == "", self.plan.defaults.get(field, ""), found)
            self._require(field, columns[field] == "")
        return columns

    def _kind(self, field: str, part: int, cell: str) -> str:
        column = self.plan.fields.get(field)
        answers = column is not None and ANSWERS.get(key(self.plan.sheet.header[column]))
        if answers and (truth := read_truth(cell)) is not None:
            return answers[truth]
        return read_kind(cell)[part] or ""

    def _numbers(self, field: str, faults: Reasons) -> np.ndarray:
        """The field in the library's units, with NaN where it is missing or faulty."""
        default = self.plan.defaults.get(field, np.nan)
        if field not in self.plan.fields:
            return np.full(self.size, default)
        cells = self._cells(field)
        values, signs, blank = read_numbers(cells, self.plan.decimal)
        unread = np.isnan(values) & ~blank
        other_mark = self._about(field, f"is not written with a decimal {self.plan.decimal}")
        no_number = self._about(field, "is not a number")
        faults.add(unread, lambda row: (other_mark if is_number(cells[row]) else no_number)(row))
        sign, kind = ("$", "an amount of money") if field in _FRACTIONS else ("%", "a percentage")
        faults.add(signs == sign, self._about(field, f"cannot be {kind}"))
        faults.add(np.isinf(values), self._about(field, "is too large"))
        if unit := self.plan.units.get(field):
            values = np.where(signs == "", values / UNITS[field][unit], values)
        elif field in _FRACTIONS:
            remedy = f"is ambiguous: write it with a percent sign, or pass --unit {field}=decimal"
            sizes = values if field == "vol" else np.abs(values)
            faults.add((sizes > SUSPECT[field]) & (signs == ""), self._about(field, remedy))
        return np.where(blank, default, np.where(signs == sign, np.nan, values))

    def _strike(self) -> np.ndarray:
        strike = self._numbers("strike", self.faults)
        listed = np.array([symbol.strike if symbol else np.nan for symbol in self.symbols])
        # A file may round the strike to cents.
        self.faults.add(np.abs(strike - listed) > 0.0051, self._about("strike", _CONTRADICTS))
        strike = np.where(np.isnan(strike), listed, strike)
        self._require("strike", np.isnan(strike))
        return strike

    def _maturity(self) -> np.ndarray:
        cells, decimal = self._cells("maturity"), self.plan.decimal
        values, signs, blank = read_numbers(cells, decimal)
        years = np.where(signs == "", values, np.nan)
        years /= UNITS["maturity"][self.plan.units.get("maturity") or "years"]
        if np.isnan(years).any():
            tenors = self._each("maturity", lambda cell: read_tenor(cell, decimal), float)
            years = np.where(np.isnan(years), tenors, years)
        listed = np.array([s.expiry.toordinal() if s else np.nan for s in self.symbols])
        expiry = np.where(blank, listed, self._days("maturity") if self.plan.has_dates else np.nan)
        # Older symbols name the Saturday after the last day of trading.
        self.faults.add(np.abs(expiry - listed) > 3, self._about("maturity", _CONTRADICTS))
        if (dated := ~np.isnan(expiry)).any():
            years = np.where(dated, (expiry - self._as_of(dated)) / 365, years)
        self.faults.add(np.isnan(years) & ~blank, self._not_a_date("maturity", "a time or a date"))
        self._require("maturity", np.isnan(years))
        self.faults.add(
            dated & (years < 0),
            lambda row: f"expired on {datetime.date.fromordinal(int(expiry[row]))}",
        )
        self.faults.add(years < 0, self._about("maturity", "is negative: the option has expired"))
        self.faults.add(years > MOST_YEARS, self._about("maturity", f"is over {MOST_YEARS} years"))
        self.remarks.add(years == 0, "at expiry, so worth its payoff")
        return years

    def _as_of(self, needed: np.ndarray) -> np.ndarray:
        days, blank = self._days("as_of"), self._each("as_of", is_blank, bool)
        self.faults.add(needed & np.isnan(days) & ~blank, self._not_a_date("as_of", "a date"))
        if default := self.plan.defaults.get("as_of"):
            days[blank] = default.toordinal()
        self._require("as_of", needed & np.isnan(days))
        return days

    def _days(self, field: str) -> np.ndarray:
        def day(cell: str) -> int | None:
            date = read_date(cell, self.plan.date_order)
            return date and date.toordinal()

        return self._each(field, day, float)

    def _not_a_date(self, field: str, wanted: str) -> Callable[[int], str]:
        cells = self._cells(field)
        other_order = self._about(field, f"is not a date in {self.plan.date_order} order")
        unread = self._about(field, f"is not {wanted}")
        return lambda row: (other_order if readings(cells[row]) else unread)(row)

    def _quote(self, faults: Reasons) -> np.ndarray:
        quote = self._numbers("quote", faults)
        faults.add(quote <= 0, self._about("quote", "is not positive"))
        if "bid" in self.plan.fields:
            sides = Reasons()
            bid, ask = self._numbers("bid", sides), self._numbers("ask", sides)
            sides.add(~(bid > 0) & ~np.isnan(ask), "there is no bid, so no mid price")
            sides.add(~(ask > 0) & ~np.isnan(bid), "there is no ask, so no mid price")
            sides.add(bid > ask, "the bid is above the ask")
            faults |= {r: why for r, why in sides.items() if np.isnan(quote[r]) and r not in faults}
            quote = np.where(np.isnan(quote), bid / 2 + ask / 2, quote)
        quote[list(faults)] = np.nan
        return quote
