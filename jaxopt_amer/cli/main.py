"""Parses the command line, runs a command, and turns failures into one line."""

import contextlib
import gc
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import tyro

from jaxopt_amer import __version__
from jaxopt_amer.cli.arguments import BracketArguments, ExampleArguments, PriceArguments
from jaxopt_amer.cli.book.arguments import BookArguments, CalibrateArguments
from jaxopt_amer.cli.example_command import run_example
from jaxopt_amer.cli.streams import spell_missing_characters
from jaxopt_amer.support.files import discard_drafts

PROGRAM = "jaxopt-amer"
BAD_INPUT = 2
INTERRUPTED = 130

_OBJECTS_BETWEEN_COLLECTIONS = 200_000
_DESCRIPTION = """Price American and Bermudan options.

--version prints the version.
Compiled code is cached for each user, unless JAXOPT_AMER_CACHE=off."""
_COMMANDS = {
    "bracket": BracketArguments,
    "price": PriceArguments,
    "book": BookArguments,
    "calibrate": CalibrateArguments,
    "example": ExampleArguments,
}


def main() -> NoReturn:
    signal.signal(signal.SIGINT, _interrupt)
    spell_missing_characters()
    warnings.formatwarning = lambda message, *_, **__: f"{PROGRAM}: {_one_line(message)}\n"
    # OpenBLAS's threads would spin beside XLA's, and our matrices are too small for them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    status = run(sys.argv[1:])
    jax = sys.modules.get("jax")
    if status == 0 and jax is not None and not jax.distributed.is_initialized():
        # All files are closed, and taking JAX apart would cost a tenth of a second.
        with contextlib.suppress(OSError, AttributeError):  # Python reports a lost stream.
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(0)
    sys.exit(status)


def run(words: Sequence[str]) -> int:
    """Runs the command in `words` and returns its exit status."""
    if list(words) == ["--version"]:
        print(f"{PROGRAM} {__version__}")
        return 0
    arguments = tyro.extras.subcommand_cli_from_dict(
        _COMMANDS,
        prog=PROGRAM,
        description=_DESCRIPTION,
        args=list(words) or ["--help"],
        config=(tyro.conf.FlagCreatePairsOff,),
    )
    try:
        return _dispatch(arguments)
    except BrokenPipeError:
        # The reader has gone, as `head` does. Keep Python from complaining at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except ConnectionAbortedError as error:
        print(f"{PROGRAM}: {_one_line(error)}", file=sys.stderr, flush=True)
        os._exit(1)  # A normal exit would wait for the lost process.
    except (ValueError, OSError) as error:
        items = [error] if isinstance(error, OSError) else str(error).split("\n- ")
        print(f"{PROGRAM}:", "\n- ".join(map(_one_line, items)), file=sys.stderr)
        return BAD_INPUT


def _dispatch(arguments: Any) -> int:
    if isinstance(arguments, ExampleArguments):
        return run_example(arguments)
    with _importing():
        import jax

        from jaxopt_amer.support.cache import enable_cache

        if isinstance(arguments, BookArguments):
            from jaxopt_amer.cli.book.command import run_book as command
        elif isinstance(arguments, CalibrateArguments):
            from jaxopt_amer.cli.calibrate_command import run_calibrate as command
        elif isinstance(arguments, PriceArguments):
            from jaxopt_amer.cli.price_command import run_price as command
        else:
            from jaxopt_amer.cli.bracket_command import run_bracket as command
    jax.config.update("jax_enable_x64", True)
    enable_cache()
    return command(arguments)  # pyright: ignore[reportArgumentType]


@contextlib.contextmanager
def _importing() -> Iterator[None]:
    """Keeps the collector off JAX's own objects. Walking them took half of a large book's time."""
    is_first = "jax" not in sys.modules
    gc.set_threshold(0)
    yield
    if is_first:
        gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)


def _one_line(error: Exception | str) -> str:
    named_file = isinstance(error, OSError) and error.filename
    text = f"{error.filename}: {error.strerror}." if named_file else str(error)  # pyright: ignore[reportAttributeAccessIssue]
    # A message may quote a file, whose control characters must not reach the terminal.
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def _interrupt(*_: object) -> NoReturn:
    # A normal exit would wait for XLA's threads. The escape code brings the cursor back.
    cursor = "\x1b[?25h\n" if os.isatty(2) else ""
    os.write(2, f"{cursor}{PROGRAM}: interrupted\n".encode())
    discard_drafts()
    os._exit(INTERRUPTED)
