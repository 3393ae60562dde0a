"""Finds a file's delimiter and header, and splits the lines below into rows of cells."""

import collections
import contextlib
import csv
import dataclasses
import itertools
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import NamedTuple

from jaxopt_amer.cli.book.source import LONGEST_LINE, Source

MOST_COLUMNS = 20_000
MOST_TITLE_LINES = 100

_DELIMITERS = ",;\t|"
_MOST_LINES_IN_ROW = 100
_SAMPLE_ROWS = 500
_CHUNK_ROWS = 16_384
_CHUNK_CELLS = 400_000
_CHUNK_CHARACTERS = 4_000_000


class Row(NamedTuple):
    line: int
    cells: list[str]
    characters: int
    has_open_quote: bool = False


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
        self.source = source
        self.header_line, self.delimiter, self.header = _find_header(source, score)
        if len(self.header) > MOST_COLUMNS:
            raise ValueError(f"The header is beyond the limit of {MOST_COLUMNS:,} columns.")
        with contextlib.closing(self._rows()) as rows:
            first = self._next_rows(rows, _SAMPLE_ROWS)
        if not first:
            raise ValueError("The file has a header, but no options below it.")
        # Some programs end every row with a delimiter.
        widths = collections.Counter(len(row.cells) for row in first)
        self._usual_width = widths.most_common(1)[0][0]
        self.sample = self._chunk(first).columns

    def chunks(self) -> Iterator[Chunk]:
        with contextlib.closing(self._rows()) as rows:
            while some := self._next_rows(rows, _CHUNK_ROWS):
                yield self._chunk(some)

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
            rows = _split(itertools.islice(lines, self.header_line - 1, None), self.delimiter)
            next(rows)
            # A header comes again where two files were joined.
            yield from (r for r in rows if r.cells != self.header and any(map(str.strip, r.cells)))

    def _chunk(self, rows: list[Row]) -> Chunk:
        width, faults, short = len(self.header), {}, {}
        for index, (_, cells, _, has_open_quote) in enumerate(rows):
            if has_open_quote:
                faults[index] = "a quotation mark is never closed"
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
        columns = list(zip(*(row.cells for row in rows), strict=True))
        return Chunk([row.line for row in rows], [*columns], faults, short)


def _find_header(
    source: Source, score: Callable[[Sequence[str]], int]
) -> tuple[int, str, list[str]]:
    with contextlib.closing(source.lines()) as lines:
        head = list(itertools.islice(lines, MOST_TITLE_LINES + 1))
    if not any(text.strip() for _, text in head):
        raise ValueError("The file is empty.")
    # A title may name a field or two. The first line that names four is surely the header.
    points, _, line, delimiter, cells = max(
        (min(found, 4), (-row.line, found), row.line, delimiter, row.cells)
        for delimiter in _DELIMITERS
        for row in _split(iter(head), delimiter)
        for found in [score(row.cells)]
    )
    if not points:
        raise ValueError(
            f"No header was found in the first {MOST_TITLE_LINES} lines. A book needs a line that "
            "names its columns, such as type,spot,strike,maturity,rate,vol, with commas, "
            "semicolons or tabs between them. Other names can be given as in --column strike=NAME."
        )
    return line, delimiter, cells


def _split(lines: Iterator[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    """Rows, as the csv module reads them, except that a stray quote spoils only its own line."""
    ahead: collections.deque[tuple[int, str]] = collections.deque()
    while entry := ahead.popleft() if ahead else next(lines, None):
        number, text = entry[0], entry[1].rstrip("\n")
        if '"' not in text:
            yield Row(number, text.split(delimiter), len(text))
            continue
        cells = next(csv.reader([text + "\n"], delimiter=delimiter, skipinitialspace=True))
        if not cells[-1].endswith("\n"):
            yield Row(number, cells, len(text))
            continue
        ahead.extend(itertools.islice(lines, _MOST_LINES_IN_ROW - len(ahead)))
        cells = _across_lines(text, ahead, delimiter)
        if cells:
            yield Row(number, cells, sum(map(len, cells)))
        else:
            yield Row(number, text.split(delimiter), len(text), has_open_quote=True)


def _across_lines(
    first: str, ahead: collections.deque[tuple[int, str]], delimiter: str
) -> list[str] | None:
    """The cells of a row with a line break inside quotes. Its lines are taken from `ahead`."""
    texts = itertools.chain([first + "\n"], (text for _, text in ahead))
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        cells = next(reader)
    except csv.Error:
        return None
    if sum(map(len, cells)) > LONGEST_LINE:
        return None
    for _ in range(reader.line_num - 1):
        ahead.popleft()
    return cells
