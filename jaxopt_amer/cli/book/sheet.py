"""Finds a file's delimiter and header, and hands out the rows below in chunks."""

import collections
import contextlib
import dataclasses
import itertools
import re
from collections.abc import Callable, Generator, Iterator, Sequence

from jaxopt_amer.cli.book.headings import is_unit, key
from jaxopt_amer.cli.book.rows import Row, split_rows
from jaxopt_amer.cli.book.source import Source

MOST_COLUMNS = 20_000
MOST_TITLE_LINES = 100
# A title may name a field or two. A line that names this many is surely a header.
SURE_SCORE = 4

_DELIMITERS = ",;\t|"
# Every option has a digit that is not part of a name such as S0.
_FIGURE = re.compile(r"(?<![^\W\d])\d")
_SAMPLE_ROWS = 500
_CHUNK_ROWS = 16_384
_CHUNK_CELLS = 400_000
_CHUNK_CHARACTERS = 4_000_000


@dataclasses.dataclass(frozen=True)
class Chunk:
    """Rows of equal width, held by column."""

    lines: list[int]
    columns: list[Sequence[str]]
    faults: dict[int, str]
    """Why a row's cells cannot be trusted to lie under their headings."""
    short: dict[int, int]
    """How many cells a row had, if it was padded."""


class Sheet:
    """A header and the rows below it. `score` counts the fields that a line's cells name."""

    def __init__(self, source: Source, score: Callable[[Sequence[str]], int]) -> None:
        self.source, self._score = source, score
        self.units: dict[int, str] = {}
        """The cells of a line of units under the header, by column."""
        self.header_line, self.delimiter, self.header = _find_header(source, score)
        if len(self.header) > MOST_COLUMNS:
            raise ValueError(f"The header is beyond the limit of {MOST_COLUMNS:,} columns.")
        with contextlib.closing(self._rows()) as rows:
            first = self._next_rows(rows, _SAMPLE_ROWS)
        if not first:
            raise ValueError("The file has a header, but no options below it.")
        if self._has_row_numbers(first):
            self.header = ["", *self.header]
        # Some programs end every row with a delimiter.
        widths = collections.Counter(len(row.cells) for row in first)
        self._usual_width = widths.most_common(1)[0][0]
        self.sample = self._chunk(first).columns

    def chunks(self) -> Iterator[Chunk]:
        with contextlib.closing(self._rows()) as rows:
            while some := self._next_rows(rows, _CHUNK_ROWS):
                yield self._chunk(some)

    def _has_row_numbers(self, rows: list[Row]) -> bool:
        """R's write.table numbers the rows, and gives that column no heading."""
        # One row, or a heading such as "id", could instead mean a comma in an unquoted number.
        if len(rows) < 2 or not self._score(self.header[:1]):
            return False
        return all(
            len(cells) == len(self.header) + 1 and cells[0] == str(number) and cells[-1]
            for number, cells in enumerate((row.cells for row in rows), 1)
        )

    def _next_rows(self, rows: Iterator[Row], most: int) -> list[Row]:
        some, characters = [], 0
        for row in itertools.islice(rows, min(most, _CHUNK_CELLS // len(self.header))):
            some.append(row)
            characters += row.characters
            if characters > _CHUNK_CHARACTERS:
                break
        return some

    def _rows(self) -> Generator[Row]:
        with contextlib.closing(self.source.lines()) as lines:
            rows = split_rows(itertools.islice(lines, self.header_line - 1, None), self.delimiter)
            next(rows)
            fault, filled = "", (row for row in rows if any(map(str.strip, row.cells)))
            for index, row in enumerate(filled):
                if row.cells == self.header:  # It comes again where two files were joined.
                    fault = ""
                    continue
                if not _has_figure(row):
                    if _names(row.cells) == _names(self.header):
                        fault = ""
                        continue
                    if index == 0 and any(map(is_unit, row.cells)):
                        self.units = {i: cell for i, cell in enumerate(row.cells) if is_unit(cell)}
                        continue
                    if index and self._score(row.cells) >= SURE_SCORE:
                        fault = (
                            f"the header on line {row.line} has other columns than the first; "
                            "put its rows in a file of their own"
                        )
                yield row._replace(fault=fault) if fault else row

    def _chunk(self, rows: list[Row]) -> Chunk:
        width, faults, short = len(self.header), {}, {}
        for index, (_, cells, _, fault) in enumerate(rows):
            if len(cells) < width:
                short[index] = len(cells)
                cells += [""] * (width - len(cells))
            elif len(cells) > width:
                extra = self.delimiter.join(cells[width:])
                if extra.strip(self.delimiter + " ") or len(cells) != self._usual_width:
                    faults[index] = (
                        f"{len(cells)} cells under {width} headings, with {extra!r} left over; "
                        f"put quotes around any cell that holds {self.delimiter!r}"
                    )
                del cells[width:]
            if fault:
                faults[index] = f"{fault}; {faults[index]}" if index in faults else fault
        columns = list(zip(*(row.cells for row in rows), strict=True))
        return Chunk([row.line for row in rows], [*columns], faults, short)


def _find_header(
    source: Source, score: Callable[[Sequence[str]], int]
) -> tuple[int, str, list[str]]:
    with contextlib.closing(source.lines()) as lines:
        head = list(itertools.islice(lines, MOST_TITLE_LINES + 1))
    if len(head) <= MOST_TITLE_LINES and not any(text.strip() for _, text in head):
        raise ValueError("The file is empty.")
    points, _, line, delimiter, cells = max(
        (min(found, SURE_SCORE), (-row.line, found), row.line, delimiter, row.cells)
        for delimiter in _DELIMITERS
        for row, found in _scored(split_rows(iter(head), delimiter), score)
    )
    if not points:
        raise ValueError(
            f"No header was found in the first {MOST_TITLE_LINES} lines. A book needs a line that "
            "names its columns, such as type,spot,strike,maturity,rate,vol, with commas, "
            "semicolons or tabs between them. Other names can be given as in --column strike=NAME."
        )
    return line, delimiter, cells


def _scored(rows: Iterator[Row], score: Callable[[Sequence[str]], int]) -> list[tuple[Row, int]]:
    """Each row's score. A comment that a header follows is not the header, whatever it names."""
    scored, following = [], 0
    for row in reversed(list(rows)):
        found = score(row.cells)
        is_comment = row.cells[0].startswith("#") and following >= SURE_SCORE
        scored.append((row, 0 if is_comment else found))
        following = found if _has_figure(row) else max(found, following)
    return scored


def _has_figure(row: Row) -> bool:
    return bool(_FIGURE.search(" ".join(row.cells)))


def _names(cells: Sequence[str]) -> str:
    return "\0".join(map(key, cells)).rstrip("\0")
