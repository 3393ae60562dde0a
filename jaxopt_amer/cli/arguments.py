"""The commands' arguments. This module must load without JAX, so that `--help` is quick."""

import dataclasses
from pathlib import Path
from typing import Annotated, Literal

import tyro


@dataclasses.dataclass(frozen=True)
class BracketArguments:
    """Bracket the price of the option in a contract file.

    Prints a lower bound, an upper bound and a confidence interval. The file is TOML, with an
    `option` table (type, on, strike, maturity, exercise, dates) and a `model` table (type, assets,
    spot, rate, dividend_yield, vol, correlation).
    """

    file: Annotated[tyro.conf.Positional[Path], tyro.conf.arg(metavar="FILE.toml")]
    """The contract file."""
    seed: int = 0
    """The same seed gives the same result."""
    json: bool = False
    """Print JSON in place of text."""
    tolerance: float = 0.001
    """The wanted width of the 95% interval, as a fraction of the price."""
    max_paths: int | None = None
    """The most paths to spend on reaching the tolerance. None means 4,000,000 / dates."""
    confidence: float = 0.95
    """The confidence of the printed interval."""
    primal: Literal["value-network", "longstaff-schwartz"] = "value-network"
    """The method behind the lower bound."""
    dual: Literal["value-martingale"] = "value-martingale"
    """The method behind the upper bound."""
    primal_degree: int | None = None
    """The polynomial degree of longstaff-schwartz."""
