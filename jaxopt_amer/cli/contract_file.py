"""Builds an option and a model from a contract file."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxopt_amer.cli.toml_tables import Table
from jaxopt_amer.contracts.exercise import American, Bermudan, European, Exercise
from jaxopt_amer.contracts.option import Option
from jaxopt_amer.contracts.payoffs import Call, Put
from jaxopt_amer.contracts.statistics import (
    GeometricMean,
    Maximum,
    Mean,
    Minimum,
    Spread,
    Statistic,
)
from jaxopt_amer.inputs import PercentageWarning, count
from jaxopt_amer.models.base import Model
from jaxopt_amer.models.black_scholes import MOST_ASSETS, BlackScholes

FORMAT_VERSION = 1

_PAYOFFS = {"put": Put, "call": Call}
_STATISTICS = {
    "maximum": Maximum,
    "minimum": Minimum,
    "mean": Mean,
    "geometric-mean": GeometricMean,
    "spread": Spread,
}
_OPTION_KEYS = ("type", "on", "weights", "strike", "maturity", "exercise", "dates", "times")
_MODEL_KEYS = ("type", "assets", "spot", "rate", "dividend_yield", "vol", "correlation")
_PLACES = {"under [option]": _OPTION_KEYS, "under [model]": _MODEL_KEYS}


class Contract(NamedTuple):
    option: Option
    model: Model
    dates: int | None
    """The grid of an American option."""


def read_contract(path: Path) -> Contract:
    with _prefixed(f"{path}:"):
        file = Table.read(path)
        version = count("version", file.numbers("version", FORMAT_VERSION))
        if version > FORMAT_VERSION:
            raise ValueError(f"version {version} is newer than this program. Upgrade jaxopt-amer.")
        file.allow(("option", "model", "version"), _PLACES)
        terms, market = file.table("option"), file.table("model")
        terms.allow(_OPTION_KEYS, _PLACES)
        market.allow(_MODEL_KEYS, _PLACES)
        with _prefixed("[model]"):
            model = _model(market)
        with _prefixed("[option]"):
            option = _option(terms)
            option.payoff.on.check_assets(model.assets)
        is_american = isinstance(option.exercise, American)
        return Contract(option, model, terms.numbers("dates", None) if is_american else None)


def _option(table: Table) -> Option:
    payoff = _PAYOFFS[table.word("type", _PAYOFFS)]
    return Option(payoff(strike=table.numbers("strike"), on=_statistic(table)), _exercise(table))


def _statistic(table: Table) -> Statistic | None:
    on = table.word("on", _STATISTICS, None)
    if "weights" not in table:
        return None if on is None else _STATISTICS[on]()
    if on not in ("mean", "geometric-mean"):
        raise ValueError('weights needs on = "mean" or on = "geometric-mean".')
    return _STATISTICS[on](weights=table.numbers("weights"))


def _exercise(table: Table) -> Exercise:
    style = table.word("exercise", ("bermudan", "american", "european"))
    if style == "bermudan" and "times" in table:
        if "dates" in table:
            raise ValueError("times and dates cannot both be given. Remove one.")
        listed = Bermudan(times=table.numbers("times"))
        if "maturity" in table and table.numbers("maturity") != table.numbers("times")[-1]:
            raise ValueError("maturity differs from the last of times. Remove maturity.")
        return listed
    for key in {"bermudan": (), "american": ("times",), "european": ("times", "dates")}[style]:
        if key in table:
            raise ValueError(f'{key} has no meaning with exercise = "{style}". Remove it.')
    maturity = table.numbers("maturity")
    if style == "bermudan":
        return Bermudan(maturity=maturity, dates=table.numbers("dates"))
    return American(maturity=maturity) if style == "american" else European(maturity=maturity)


def _model(table: Table) -> Model:
    table.word("type", ("black-scholes",), None)
    with _percentages_refused(table):
        return BlackScholes(
            spot=_spot(table),
            rate=table.numbers("rate"),
            vol=table.numbers("vol"),
            dividend_yield=table.numbers("dividend_yield", 0.0),
            correlation=table.numbers("correlation", 0.0),
        )


def _spot(table: Table) -> np.ndarray | list[float] | float:
    spot = table.numbers("spot")
    if "assets" not in table:
        return spot
    assets = count("assets", table.numbers("assets"), most=MOST_ASSETS)
    if not isinstance(spot, list):
        return np.full(assets, spot)
    if len(spot) != assets:
        raise ValueError(f"spot has {len(spot)} entries, but assets = {assets}. Remove assets.")
    return spot


@contextlib.contextmanager
def _percentages_refused(table: Table) -> Iterator[None]:
    """In a typed file, vol = 20 is a slip, unless it is spelt "2000%"."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PercentageWarning)
        yield
    for warning in caught:
        key = str(warning.message).split()[0]
        if warning.category is PercentageWarning and not table.in_percent(key):
            raise ValueError(f'{warning.message} If it is so high, write it with a sign: "500%".')


@contextlib.contextmanager
def _prefixed(prefix: str) -> Iterator[None]:
    """Says where in the file an error arose."""
    try:
        yield
    except ValueError as error:
        located = str(error).startswith(prefix.rstrip("]"))
        raise ValueError(str(error) if located else f"{prefix} {error}") from None
