"""Turns a file's bytes into lines of text, as often as they are wanted."""

import codecs
import contextlib
import io
import os
import re
import stat
import sys
import tempfile
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import BinaryIO

MOST_BYTES = 4 * 2**30
LONGEST_LINE = 100_000

_BLOCK = 2**20
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed",
    b"PAR1\x15": "a Parquet file",
    b"%PDF-": "a PDF",
}
# Commonest first, because a few words fit several code pages equally well.
_LATIN_PAGES = ["cp1250", "cp1254", "cp1257", "cp850", "mac_roman"]
_OTHER_PAGES = ["cp1251", "cp949", "gb18030", "cp932", "cp950", "cp1253", "cp1255", "cp1256"]
_FOREIGN_WORD = re.compile(rb"[\x80-\xff]{4}")
# In cp1252: a byte that is unused or rare, or a sign such as £ or ³ that runs into a word.
_NOT_WESTERN = re.compile(rb"[\x81\x83\x8d\x8f\x90\x9d]|[\xa2-\xaa\xaf\xb3\xb9][a-z\xc0-\xff]")


class Source:
    """An open file and its encoding."""

    def __init__(self, stream: BinaryIO, encoding: str | None) -> None:
        self._stream = stream
        self.size = stream.seek(0, os.SEEK_END)
        _require_size(self.size)
        stream.seek(0)
        head = stream.read(4096)
        _require_text(head)
        known = _checked(encoding) if encoding else _evident_encoding(head)
        foreign = b"" if known else _text_that_is_not_utf8(stream)
        self.is_guess = bool(foreign)
        self.encoding = known or (_code_page(foreign) if foreign else "utf-8")

    @property
    def position(self) -> int:
        return self._stream.tell()

    def lines(self) -> Generator[tuple[int, str]]:
        """Each line and its number. One reading must be closed before the next begins."""
        self._stream.seek(0)
        text = io.TextIOWrapper(self._stream, self.encoding, newline=None)
        number = 0
        try:
            while line := text.readline(LONGEST_LINE + 2):
                number += 1
                if len(line) > LONGEST_LINE + 1:
                    raise ValueError(
                        f"Line {number} is beyond the limit of {LONGEST_LINE:,} characters."
                    )
                if "\0" in line:
                    raise ValueError(
                        f"Line {number} has a zero byte, so this is not {self.encoding} text. "
                        "Save it as CSV, or name its encoding with --encoding."
                    )
                # Files joined end to end have a byte-order mark at each join.
                yield number, line.lstrip("\ufeff").rstrip("\x1a")
        except UnicodeError:
            raise ValueError(
                f"The file is not valid {self.encoding} text, or is cut short. "
                "Name its encoding with --encoding."
            ) from None
        finally:
            if not self._stream.closed:
                text.detach()


@contextlib.contextmanager
def open_source(path: Path, encoding: str | None) -> Iterator[Source]:
    with contextlib.ExitStack() as stack:
        stream = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
        if str(path) == "-" or not stat.S_ISREG(os.fstat(stream.fileno()).st_mode):
            # A pipe can be read only once.
            copy = stack.enter_context(tempfile.TemporaryFile())
            while block := stream.read(_BLOCK):
                _require_size(copy.tell() + len(block))
                copy.write(block)
                if len(block) == _BLOCK and b"\n" not in block and b"\r" not in block:
                    raise ValueError(f"A line is beyond the limit of {LONGEST_LINE:,} characters.")
            stream = copy
        yield Source(stream, encoding)


def _require_size(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(f"The file is beyond the limit of {MOST_BYTES // 2**30} GiB. Split it.")


def _require_text(head: bytes) -> None:
    for signature, kind in _NOT_TEXT.items():
        if head.startswith(signature):
            raise ValueError(f"The file is {kind}, not text. Save it as CSV.")


def _checked(encoding: str) -> str:
    try:
        "".encode(encoding)
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not known. Try utf-8 or cp1252.") from None
    return encoding


def _evident_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # In UTF-16, every other byte of a digit or a Latin letter is zero.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _text_that_is_not_utf8(stream: BinaryIO) -> bytes:
    """A sample of the lines that are not ASCII, or nothing if the whole file is UTF-8."""
    stream.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")()
    # A block with a zero byte is refused when its lines are read.
    while (block := stream.read(_BLOCK) + stream.readline(_BLOCK)) and b"\0" not in block:
        try:
            decoder.decode(block, final=len(block) < _BLOCK)
        except UnicodeDecodeError:
            return b"\n".join([line for line in block.splitlines() if not line.isascii()][:200])
    return b""


def _code_page(sample: bytes) -> str:
    mended = sample.decode("utf-8", "replace")
    faults = mended.count("\ufffd")
    if sum(not c.isascii() for c in mended) > 3 * faults:
        raise ValueError(
            "The file is UTF-8 with a few bytes that are not. Save it again, or pass --encoding."
        )
    is_latin = not _FOREIGN_WORD.search(sample)
    if is_latin and not _NOT_WESTERN.search(sample):
        return "cp1252"
    import charset_normalizer

    pages = _LATIN_PAGES + _OTHER_PAGES if is_latin else _OTHER_PAGES + _LATIN_PAGES
    # The ASCII cells would drown the evidence.
    cells = b" ".join(cell for cell in re.split(rb'[,;\t\n"]', sample) if not cell.isascii())
    matches = charset_normalizer.from_bytes(cells, cp_isolation=pages, threshold=1.0)
    if not matches:
        raise ValueError("The file's encoding is not clear. Name it with --encoding.")
    ranks = {page: (m.chaos, -m.coherence) for m in matches for page in m.could_be_from_charset}
    return min((page for page in pages if page in ranks), key=ranks.__getitem__)
