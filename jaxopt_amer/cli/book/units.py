"""Settles what a column's bare numbers mean, from all of its rows."""

from collections.abc import Sequence

import numpy as np

from jaxopt_amer.cli.book.cells import quoted
from jaxopt_amer.cli.book.headings import UNITS, key, stated_unit

SUSPECT = {"vol": 4.0, "rate": 0.3, "dividend_yield": 0.3, "maturity": 10.0, "strike": 100.0}
"""Above these, a bare number is more likely in another unit. A strike is taken over its spot."""

_OTHER_UNIT = {"maturity": "days", "strike": "thousandths"}


class Sizes:
    """How large one column's bare numbers are."""

    def __init__(self, field: str, heading: str) -> None:
        self.field, self.heading = field, heading
        self.count = self.large = self.below_one = 0
        self.all_whole = True
        self._first: tuple[int, str] = (0, "")
        self._first_large: tuple[int, str] | None = None

    def see(self, values: np.ndarray, cells: Sequence[str], lines: Sequence[int]) -> None:
        """NaN stands for a cell that is not a bare number."""
        sizes = np.abs(values) if self.field in ("rate", "dividend_yield") else values
        rows = np.flatnonzero(np.isfinite(sizes) & (sizes > 0))
        large = rows[sizes[rows] > SUSPECT[self.field]]
        if len(rows) and not self.count:
            self._first = lines[int(rows[0])], cells[int(rows[0])]
        if len(large) and not self.large:
            self._first_large = lines[int(large[0])], cells[int(large[0])]
        self.count += len(rows)
        self.large += len(large)
        self.below_one += int(np.sum(sizes[rows] < 1))
        self.all_whole &= bool(np.all(sizes[rows] % 1 == 0))

    def settle(self, header: Sequence[str], rate_unit: str | None) -> str | None:
        """The column's unit, or None if nothing states it and the default is plausible."""
        if unit := stated_unit(self.heading) or self._vendor_unit(header):
            if unit not in UNITS[self.field]:
                return None
            # A column shown as percentages is often saved as fractions.
            has_large = self.below_one < self.count if self.field == "vol" else self.large
            if unit == "percent" and self.count and not has_large:
                raise self._ambiguous()
            return unit
        if self._is_suspect(rate_unit):
            raise self._ambiguous()
        return None

    def _vendor_unit(self, header: Sequence[str]) -> str | None:
        name, names = key(self.heading), set(map(key, header))
        is_yahoo = name == "impliedvolatility" and {"contractsymbol", "inthemoney"} <= names
        if is_yahoo or (name == "implvolatility" and "cpflag" in names):
            return "decimal"
        is_option_metrics = name == "strikeprice" and {"cpflag", "exdate"} <= names
        return "thousandths" if is_option_metrics and 2 * self.large > self.count else None

    def _is_suspect(self, rate_unit: str | None) -> bool:
        match self.field:
            case "vol":
                # No vol is under 1%, so among fractions a 35 is one bad row.
                return self.large > self.below_one
            case "maturity":
                return 2 * self.large > self.count or (self.all_whole and self.large > 0)
            case "strike":
                return 2 * self.large > self.count
            case "dividend_yield" if rate_unit in ("percent", "bp"):
                return self.count > 0
            case _:
                # 0.25 is a plausible rate in percent, so one 4.5 puts the column in doubt.
                return self.large > 0

    def _ambiguous(self) -> ValueError:
        line, cell = self._first_large or self._first
        usual, other = next(iter(UNITS[self.field])), _OTHER_UNIT.get(self.field, "percent")
        volume = " If it is a volume, pass --column vol=." * (key(self.heading) in ("vol", "v"))
        return ValueError(
            f"Line {line}: the {self.field} {quoted(cell)} in the column {quoted(self.heading)} is "
            f"ambiguous: its unit could be {other} or {usual}. "
            f"Pass --unit {self.field}={other} or --unit {self.field}={usual}.{volume}"
        )
