"""Builds an option and a model from a contract file."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxopt_amer.cli.toml_tables import Table
from jaxopt_amer.contracts.exercise import American, Bermudan, European, Exercise
from jaxopt_amer.contracts.option import Option
from jaxopt_amer.contracts.payoffs import Call, Put
from jaxopt_amer.contracts.running import KnockOut, RunningAverage, RunningMaximum, RunningMinimum
from jaxopt_amer.contracts.statistics import (
    GeometricMean,
    Maximum,
    Mean,
    Minimum,
    Spread,
    Statistic,
    Underlying,
)
from jaxopt_amer.models.base import Model
from jaxopt_amer.models.black_scholes import MOST_ASSETS, BlackScholes
from jaxopt_amer.models.heston import Heston
from jaxopt_amer.models.schedules import CashDividends, PiecewiseConstant
from jaxopt_amer.montecarlo.grid import checked_dates, takes_dates
from jaxopt_amer.support.cautions import PercentageWarning, warn
from jaxopt_amer.support.inputs import count

FORMAT_VERSION = 1

_PAYOFFS = {"put": Put, "call": Call}
_STATISTICS = {
    "maximum": Maximum,
    "minimum": Minimum,
    "mean": Mean,
    "geometric-mean": GeometricMean,
    "spread": Spread,
}
_RUNNING = {"average": RunningAverage, "maximum": RunningMaximum, "minimum": RunningMinimum}
_OPTION_KEYS = (
    *("type", "on", "weights", "strike", "running", "elapsed", "so_far"),
    *("knock_out_below", "knock_out_above", "exercise", "maturity", "dates", "times", "start"),
)
_HESTON_KEYS = ("variance", "reversion", "long_variance", "vol_of_vol")
_SHARED_KEYS = ("type", "spot", "rate", "dividend_yield", "correlation")
_MODEL_KEYS = {
    "black-scholes": (*_SHARED_KEYS, "assets", "vol", "dividends"),
    "heston": (*_SHARED_KEYS, *_HESTON_KEYS, "steps"),
}
_PLACES = {
    "under [option]": _OPTION_KEYS,
    "under [model]": _SHARED_KEYS,
    **{f'under [model], with type = "{kind}"': keys for kind, keys in _MODEL_KEYS.items()},
}


class ContractFile(NamedTuple):
    option: Option
    model: Model
    dates: int | None
    """The grid of an American option."""


def read_contract(path: Path) -> ContractFile:
    with _prefixed(f"{path}:"):
        if path.suffix.lower() in (".csv", ".tsv"):
            raise ValueError("this command reads TOML. For a spreadsheet, use jaxopt-amer book.")
        file = Table.read(path)
        version = count("version", file.numbers("version", FORMAT_VERSION))
        if version > FORMAT_VERSION:
            raise ValueError(f"version {version} is newer than this program. Upgrade jaxopt-amer.")
        file.allow(("option", "model", "version"), _PLACES)
        terms, market = file.table("option"), file.table("model")
        terms.allow(_OPTION_KEYS, _PLACES)
        with _prefixed("[model]"):
            model = _model(market)
        with _prefixed("[option]"):
            option = _option(terms)
            option.payoff.on.check_assets(model.assets)
            dates = terms.numbers("dates", None) if takes_dates(option) else None
            return ContractFile(
                option, model, None if dates is None else checked_dates(option, dates)
            )


def _option(table: Table) -> Option:
    kind = _PAYOFFS[table.word("type", _PAYOFFS)]
    payoff = kind(strike=table.numbers("strike"), on=_underlying(table))
    lower, upper = (table.numbers(f"knock_out_{side}", None) for side in ("below", "above"))
    if lower is not None or upper is not None:
        payoff = KnockOut(payoff, lower=lower, upper=upper)
    return Option(payoff, _exercise(table, payoff.on.remembers))


def _underlying(table: Table) -> Underlying | None:
    running = table.word("running", _RUNNING, None)
    if running != "average":
        table.forbid(["elapsed"], 'needs running = "average"')
    if running is None:
        table.forbid(["so_far"], "needs running")
        return _statistic(table)
    history = {key: table.numbers(key) for key in ("elapsed", "so_far") if key in table}
    return _RUNNING[running](_statistic(table), **history)


def _statistic(table: Table) -> Statistic | None:
    on = table.word("on", _STATISTICS, None)
    if "weights" not in table:
        return None if on is None else _STATISTICS[on]()
    if on not in ("mean", "geometric-mean"):
        raise ValueError('weights needs on = "mean" or on = "geometric-mean".')
    return _STATISTICS[on](weights=table.numbers("weights"))


def _exercise(table: Table, remembers: bool) -> Exercise:
    style = table.word("exercise", ("bermudan", "american", "european"))
    if style == "bermudan" and "times" in table:
        table.forbid(["dates", "start"], "has no meaning beside times")
        listed = Bermudan(times=table.numbers("times"))
        if "maturity" in table and table.numbers("maturity") != table.numbers("times")[-1]:
            raise ValueError("maturity differs from the last of times. Remove maturity.")
        return listed
    reason = f'has no meaning with exercise = "{style}"'
    table.forbid(["times"], reason)
    maturity, start = table.numbers("maturity"), table.numbers("start", None)
    if style == "bermudan":
        return Bermudan(maturity=maturity, dates=table.numbers("dates"), start=start)
    if style == "american":
        return American(maturity=maturity, start=start)
    table.forbid(["start"] if remembers else ["start", "dates"], reason)
    return European(maturity=maturity)


def _model(table: Table) -> Model:
    kind = table.word("type", _MODEL_KEYS, "black-scholes")
    table.allow(_MODEL_KEYS[kind], _PLACES)
    with _percentages_refused(table):
        return _heston(table) if kind == "heston" else _black_scholes(table)


def _heston(table: Table) -> Heston:
    required = ("spot", "rate", *_HESTON_KEYS, "correlation")
    optional = [key for key in ("dividend_yield", "steps") if key in table]
    return Heston(**{key: table.numbers(key) for key in (*required, *optional)})


def _black_scholes(table: Table) -> BlackScholes:
    return BlackScholes(
        spot=_spot(table),
        rate=_parameter(table, "rate"),
        vol=_parameter(table, "vol"),
        dividend_yield=_parameter(table, "dividend_yield") if "dividend_yield" in table else 0.0,
        correlation=table.numbers("correlation", 0.0),
        dividends=_dated(table, "dividends", CashDividends, "amounts")
        if table.entries.get("dividends", []) != []
        else None,
    )


def _parameter(table: Table, key: str) -> Any:
    if table.holds_table(key):
        return _dated(table, key, PiecewiseConstant, "values")
    return table.numbers(key)


def _dated(table: Table, key: str, kind: type, column: str) -> Any:
    if not table.holds_table(key):
        raise ValueError(f"{key} must be written {{ times = [...], {column} = [...] }}.")
    schedule = table.table(key)
    schedule.allow(("times", column))
    with _prefixed(f"[{schedule.name}]"):
        return kind(times=schedule.numbers("times"), **{column: schedule.numbers(column)})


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
        found = warning.message
        if not isinstance(found, PercentageWarning):
            warn(found)
        elif table.largest_bare(found.name) >= found.limit:
            spelt = f'"{100 * found.value:g}%"'
            raise ValueError(f"{found} If it is so high, write it with a sign: {spelt}.")


@contextlib.contextmanager
def _prefixed(prefix: str) -> Iterator[None]:
    """Says where in the file an error arose."""
    try:
        yield
    except ValueError as error:
        located = str(error).startswith(prefix.rstrip("]"))
        raise ValueError(str(error) if located else f"{prefix} {error}") from None
