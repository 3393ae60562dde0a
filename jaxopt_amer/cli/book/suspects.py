"""Stops a run that would drop something that changes the price."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from jaxopt_amer.cli.book.cells import is_blank, is_number, quoted, read_number, read_truth
from jaxopt_amer.cli.book.headings import meanings, says
from jaxopt_amer.cli.book.numbers import read_numbers
from jaxopt_amer.cli.book.sheet import Chunk, Sheet

# From this spot on, a vol under _LEAST_VOL is not believed. Futures on rates, near 100, have one.
_LARGE_SPOT, _LEAST_VOL, _MOST_VOL = 500, 0.04, 3.0


class Suspects:
    """The unused columns whose headings, or whose words, may change the contract or the model.

    One that is blank, zero or false all the way down changes nothing.
    """

    def __init__(self, sheet: Sheet, unused: Collection[int], waived: Collection[str]) -> None:
        self._sheet, self._found = sheet, {}
        self._watched = {
            column: pattern
            for column in unused
            if (pattern := _pattern(sheet.header[column], waived))
        }

    def see(self, chunk: Chunk) -> None:
        for column, pattern in self._watched.items():
            cells = () if column in self._found else chunk.columns[column]
            for cell in dict.fromkeys(cells):
                if _counts(cell, pattern):
                    self._found[column] = chunk.lines[cells.index(cell)], cell
                    break

    def problems(self) -> Iterator[str]:
        for column, (line, cell) in sorted(self._found.items()):
            heading, pattern = self._sheet.header[column].strip(), self._watched[column]
            name, ignore = f"The column {quoted(heading)}", f"--ignore {heading!r}"
            if pattern == "dividend":
                yield (
                    f"{name} may hold dividends. If it is a yield, pass --column "
                    f"'dividend_yield={heading}'. Cash needs its ex-date too: --column "
                    "dividend_amount=NAME --column dividend_date=NAME. To price without it, pass "
                    f"{ignore} or --dividend-yield."
                )
                continue
            is_rate = is_number(cell) and re.search("rate|yield|repo|^r.?.?$", heading.lower())
            honour = (
                "If it is the rate, a foreign rate or a borrow cost, give it to --column as rate=, "
                "dividend_yield= or borrow=. "
            )
            if says("future", cell):
                is_rate, honour = (
                    True,
                    f"If it marks futures, pass --column 'underlying_type={heading}'. ",
                )
            yield (
                f"{name} looks as if it changes the contract or the model, with {quoted(cell)} on "
                f"line {line}. {honour if is_rate else ''}To price plain options without it, pass "
                f"{ignore}."
            )


def _pattern(heading: str, waived: Collection[str]) -> str | None:
    """Why the column is watched. `waived` are the fields that the user has settled otherwise."""
    if says("harmless", heading) or any(found.field in waived for found in meanings(heading)):
        return None
    if says("dividend", heading):
        return None if "cash" in waived else "dividend"
    return next(
        (name for name in ("suspect", "suspect_number", "kind") if says(name, heading)), None
    )


def _counts(cell: str, pattern: str) -> bool:
    if pattern == "kind":
        return says("exotic", cell) or says("future", cell)
    number = read_number(cell, "point") or read_number(cell, "comma")
    if number or pattern == "suspect_number":
        return bool(number and number.value)
    is_usual = re.fullmatch(r"act(ual)?/?365f?( ?\(?fixed\)?)?|continuous", cell.strip().lower())
    return not (is_blank(cell) or read_truth(cell) is False or is_usual)


def require_quotes_in_money(
    columns: Mapping[str, np.ndarray], vols: Sequence[str], decimal: str
) -> None:
    """Raises where the premiums make sense only as shares of the underlying, as a coin's do.

    `vols` are the cells of any column of them, used or not.
    """
    spot, strike, quote = (columns[name] for name in ("spot", "strike", "quote"))
    rows = (quote > 0) & (spot > 2) & (strike > 0) & (columns["maturity"] > 0)
    if not rows.any() or (quote > np.maximum(1, strike / np.where(rows, spot, 1)))[rows].any():
        return
    from scipy.special import ndtr

    def european(vol: np.ndarray | float) -> np.ndarray:
        sign, life = np.where(columns["type"] == "call", 1, -1), columns["maturity"]
        cash, spread = strike * np.exp(-np.nan_to_num(columns["rate"]) * life), vol * life**0.5
        asset = spot * np.exp(-np.nan_to_num(columns["dividend_yield"]) * life)
        depth = np.log(asset / cash) / spread + spread / 2
        return sign * (asset * ndtr(sign * depth) - cash * ndtr(sign * (depth - spread)))

    with np.errstate(all="ignore"):
        own = read_numbers(vols, decimal).values if vols else np.nan
        own = np.where(own > _MOST_VOL, own / 100, own)
        least = np.where(own > 0, own / 2, np.where(spot >= _LARGE_SPOT, _LEAST_VOL, 1e-9))
        floor, ceiling = 0.9 * european(least), european(np.where(own > 0, 2 * own, _MOST_VOL))
        telling = rows & (quote < floor) & (floor < quote * spot) & (quote * spot < ceiling)
    if 4 * telling.sum() >= rows.sum():
        row = telling.argmax()
        raise ValueError(
            f"The market price {quote[row]:g} is too low for an option on {spot[row]:g}, unless it "
            "is in units of the underlying, as options on coins are quoted. Pass --unit "
            "quote=underlying or --unit quote=currency."
        )
