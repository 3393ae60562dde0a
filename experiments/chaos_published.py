"""Lelong's two tables: his in-sample figures beside ours, and the bounds on fresh paths."""

import dataclasses
import json
import warnings
from typing import Any

import _reference
import jax
import numpy as np
from _harness import BaseConfig, configure, timed, write_table

import jaxopt_amer as ja


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    rows: tuple[int, ...] = tuple(range(1, 17))
    """Which rows to run, counted from 1."""
    fresh_paths: int = 200_000
    steps: int | None = None
    """Of the default fit."""
    tolerance: float | None = None
    """Of the published descent."""
    resume: bool = False
    """Keep the rows that an earlier run with the same settings finished."""


def contract_of(row: dict[str, Any]) -> _reference.Contract:
    if row["contract"] == "basket put":
        return _reference.basket_put(row["dates"], row["spot"])
    return _reference.max_call(row["assets"], row["spot"])


def published_objective(fitted: ja.ChaosMartingale, normals: Any, payoffs: Any) -> ja.Estimate:
    """The source's own maximum, over every date from the first that pays."""
    hedge = ja.chaos_martingale(fitted.coefficients, normals, payoffs, degree=fitted.degree)
    has_started = np.cumsum(np.asarray(payoffs), axis=1) > 0
    has_started[:, -1] = True
    maxima = np.where(has_started, payoffs - hedge, -np.inf).max(axis=1)
    return ja.Estimate(maxima.mean(), maxima.std() / len(maxima) ** 0.5)


def measure(config: Config, number: int, row: dict[str, Any]) -> dict[str, Any]:
    contract, key, paths = contract_of(row), jax.random.key(config.seed), config.fresh_paths
    polyak = ja.WienerChaos(
        row["degree"], descent="polyak", paths=row["paths"], tolerance=config.tolerance
    )
    smooth = ja.WienerChaos(row["degree"], steps=config.steps)
    published, published_seconds = timed(lambda: polyak.fit(*contract, key=key))
    default, default_seconds = timed(lambda: smooth.fit(*contract, key=key))
    sample = ja.simulate(*contract, key=key, paths=paths)
    arrays = (sample.normals, sample.payoffs)
    fresh = published_objective(published, *arrays)
    its_bound, bound = published.value_paths(*arrays), default.value_paths(*arrays)
    return {
        "row": number,
        "contract": f"{row['contract']}, {row['assets']:g}, {row['dates']:g}, {row['spot']:g}",
        "degree": row["degree"],
        "price": row["price"],
        "source": f"{row['published_in_sample']:g} ± {row['published_stdev']:g}",
        "source s": row["published_seconds"],
        "in-sample": shown(published.in_sample),
        "off by": f"{published.in_sample.value / row['published_in_sample'] - 1:+.1%}",
        "passes": len(published.history.value),
        "pass 10": f"{published.history.value[:10].min():.3f}",
        "fit s": f"{published_seconds:.1f}",
        "fresh": shown(fresh),
        "its bound": shown(its_bound),
        "default bound": shown(bound),
        "default fit s": f"{default_seconds:.1f}",
    }


def shown(estimate: ja.Estimate) -> str:
    return f"{estimate:.3f}"


def main(config: Config) -> None:
    warnings.simplefilter("ignore", ja.SmallSampleWarning)  # The sample sizes are the source's.
    table = _reference.rows("chaos_published")
    if not config.rows or not set(config.rows) <= set(range(1, len(table) + 1)):
        raise SystemExit(f"--rows takes numbers from 1 to {len(table)}, but got {config.rows}.")
    saved = config.output / "chaos_published_rows.json"
    done = json.loads(saved.read_text()) if config.resume and saved.exists() else {}
    settings = (config.seed, config.fresh_paths, config.steps, config.tolerance)
    names = {number: str((number, *settings)) for number in config.rows}
    for number, name in names.items():
        if name not in done:
            done[name] = measure(config, number, table[number - 1])
            saved.write_text(json.dumps(done))
    write_table(config, "chaos_published", [done[name] for name in names.values()])


if __name__ == "__main__":
    main(configure(Config, rows=(1,), fresh_paths=4096, steps=20))
