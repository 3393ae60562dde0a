"""Writes a file whole or not at all."""

import contextlib
import functools
import os
import secrets
import signal
import stat
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn, TextIO

# By default these end Python on the spot, with no `finally`.
_STOPS = [s for s in signal.Signals if s.name in ("SIGTERM", "SIGHUP", "SIGQUIT")]
_drafts: set[Path] = set()


@contextlib.contextmanager
def written_whole(path: str | os.PathLike[str], encoding: str = "utf-8") -> Iterator[TextIO]:
    """A text file that takes the place of `path` only if the body ends without an error."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is not a regular file. Give the name of a file to write.")
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    # An older file may be private, so its replacement is until it takes over the permissions.
    opener = functools.partial(os.open, mode=0o600 if target.exists() else 0o666)
    try:
        with _discarded_afterwards(draft):
            with open(draft, "x", encoding=encoding, newline="", opener=opener) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                _copy_permissions(target.stat(), draft)
            os.replace(draft, target)
    except OSError as error:
        if str(error.filename) == str(draft):
            error.filename = str(path)
        raise


def discard_drafts() -> None:
    """Removes any half-written file, for an exit that does not unwind the stack."""
    for draft in list(_drafts):
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def _discarded_afterwards(draft: Path) -> Iterator[None]:
    """Also if a signal stops the process. A program's own handlers are left alone."""
    may_handle = threading.current_thread() is threading.main_thread()
    stops = [stop for stop in _STOPS if may_handle and signal.getsignal(stop) == signal.SIG_DFL]
    _drafts.add(draft)
    try:
        for stop in stops:
            signal.signal(stop, _stop)
        yield
    finally:
        draft.unlink(missing_ok=True)
        _drafts.discard(draft)
        for stop in stops:
            signal.signal(stop, signal.SIG_DFL)


def _stop(number: int, _: object) -> NoReturn:
    discard_drafts()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # A container's first process survives its own signals.


def _copy_permissions(older: os.stat_result, draft: Path) -> None:
    mode = stat.S_IMODE(older.st_mode)
    if draft.stat().st_gid != older.st_gid:
        try:
            os.chown(draft, -1, older.st_gid)
        except OSError:
            # The draft's group is another, whose members had only the rights of everyone.
            mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    draft.chmod(mode)
