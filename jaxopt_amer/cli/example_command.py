"""`jaxopt-amer example`."""

import sys
from pathlib import Path

from jaxopt_amer.cli.arguments import ExampleArguments

_COMMANDS = {".toml": "bracket", ".csv": "book"}

# A contract file describes itself in its first comment, which CSV has no place for.
_BOOKS = {
    "book": "Five American options, with their vols.",
    "option_chain": "A made-up yfinance chain. Add --spot 101 --rate 4% --as-of 2026-12-18.",
    "side_by_side": "A made-up chain of calls beside puts. Add --rate 4% and its --dividends.",
    "dividends": "The cash dividends of side_by_side, for --dividends.",
}


def run_example(arguments: ExampleArguments) -> int:
    files = {path.stem: path for path in sorted(_folder().iterdir()) if path.suffix in _COMMANDS}
    if arguments.name is None:
        for name, path in files.items():
            print(f"{name:<16}for {_COMMANDS[path.suffix]:<9}{_description(path)}".rstrip())
        return 0
    name = Path(arguments.name).stem.lower().replace("-", "_")
    if name not in files:
        raise ValueError(f"there is no example {arguments.name!r}. Use one of: {', '.join(files)}.")
    sys.stdout.write(files[name].read_text(encoding="utf-8"))
    return 0


def _folder() -> Path:
    """A wheel has the examples inside the package, and a checkout beside it."""
    package = Path(__file__).parents[1]
    return package / "examples" if (package / "examples").is_dir() else package.parent / "examples"


def _description(path: Path) -> str:
    first = path.read_text(encoding="utf-8").partition("\n")[0]
    return first.removeprefix("# ") if first.startswith("#") else _BOOKS.get(path.stem, "")
