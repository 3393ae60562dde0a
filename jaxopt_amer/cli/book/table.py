"""Writes rows as a table that fits a terminal."""

import math
from collections.abc import Mapping, Sequence
from typing import TextIO

import numpy as np
from rich.cells import cell_len

_WIDEST_CELL = 40
_GAP = "  "


class TableWriter:
    """Plain aligned text, so that nothing in a cell can be taken for markup."""

    def __init__(
        self, stream: TextIO, headings: Sequence[str], fields: Mapping[str, int], width: int
    ) -> None:
        self._stream, self._fields, self._width = stream, fields, width
        self._headings = [_shorten(_printable(heading)) for heading in headings]
        self._widths: dict[int, int] = {}

    def write(
        self, cells: Sequence[Sequence[str]], numbers: Sequence[np.ndarray], statuses: Sequence[str]
    ) -> None:
        columns = [[_shorten(_printable(cell)) for cell in column] for column in cells]
        columns += [_figures(values) for values in numbers]
        if not self._widths:
            self._fit(columns, len(cells))
            self._line(self._headings, self._headings[-1])
        for *row, status in zip(*columns, statuses, strict=True):
            self._line(row, _printable(status))

    def finish(self) -> None:
        if hidden := [h for i, h in enumerate(self._headings[:-1]) if i not in self._widths and h]:
            self._stream.write(f"\nNo room for {', '.join(hidden)}. --output keeps every column.\n")

    def _fit(self, columns: Sequence[Sequence[str]], inputs: int) -> None:
        self._widths = {
            index: max(map(cell_len, [self._headings[index], *column]))
            for index, column in enumerate(columns)
        }
        room = self._width - cell_len(self._headings[-1])
        excess = sum(width + len(_GAP) for width in self._widths.values()) - room
        for index in self._least_needed_first(inputs, len(columns)):
            if excess > 0:
                excess -= self._widths.pop(index) + len(_GAP)

    def _least_needed_first(self, inputs: int, count: int) -> list[int]:
        """The columns that may go. The price or implied vol, and what names the option, stay."""
        fields = self._fields
        naming = ["symbol"] if "symbol" in fields else ["type", "strike", "maturity"]
        kept = {fields[field] for field in naming if field in fields}
        others = [index for index in reversed(range(inputs)) if index not in kept]
        unused = [index for index in others if index and index not in fields.values()]
        greeks = list(range(count - 1, count - 7, -1))
        return [*unused, *greeks[:2], *(i for i in others if i not in unused), *greeks[2:]]

    def _line(self, row: Sequence[str], status: str) -> None:
        # A bad row has no figures, and its reason takes their place.
        padded = [" " * (width - cell_len(row[i])) + row[i] for i, width in self._widths.items()]
        self._stream.write(f"{_GAP.join(padded).rstrip()}{_GAP}{status}\n")


def _figures(values: np.ndarray) -> list[str]:
    """Four decimals, or more where the whole column is small."""
    largest = np.max(np.abs(values), where=np.isfinite(values), initial=0.0)
    decimals = min(max(4, 2 - math.floor(math.log10(largest or 1.0))), 12)
    return [f"{x:z.{decimals}f}" if math.isfinite(x) else "" for x in values.tolist()]


def _printable(text: str) -> str:
    text = " ".join(text.split())
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _shorten(text: str) -> str:
    return text if len(text) <= _WIDEST_CELL else text[: _WIDEST_CELL - 3] + "..."
