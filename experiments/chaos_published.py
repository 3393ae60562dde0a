"""Lelong's two tables: his in-sample figures beside ours, and the bounds on fresh paths."""

import dataclasses
import json
import warnings
from typing import Any

import _reference
import jax
import jax.numpy as jnp
from _harness import BaseConfig, configure, timed, write_table

import jaxopt_amer as ja
from jaxopt_amer.dual.chaos.expansion import Expansion
from jaxopt_amer.dual.chaos.objective import Objective, sweep
from jaxopt_amer.dual.chaos.samples import Simulated
from jaxopt_amer.montecarlo.draws import Draws, Purpose
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.support.formatting import with_error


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


def published_objective(
    fitted: ja.ChaosMartingale, contract: _reference.Contract, key: jax.Array, paths: int
) -> ja.Estimate:
    """The source's own maximum, over every date from the first payoff, on `upper_bound`'s paths."""
    problem = Problem.of(*contract)
    expansion = Expansion(fitted.degree, problem.steps, problem.factors)
    sample = Simulated(problem, Draws.of(key, Purpose.VALUE, expansion.block), paths)
    objective = Objective(expansion, late_start=True, over="started")
    return sweep(objective, fitted.coefficients, jnp.array(jnp.inf), sample)[0].estimate()


def measure(config: Config, number: int, row: dict[str, Any]) -> dict[str, Any]:
    contract, key, paths = contract_of(row), jax.random.key(config.seed), config.fresh_paths
    polyak = ja.WienerChaos(
        row["degree"], descent="polyak", paths=row["paths"], tolerance=config.tolerance
    )
    smooth = ja.WienerChaos(row["degree"], steps=config.steps)
    published, published_seconds = timed(lambda: polyak.fit(*contract, key=key))
    default, default_seconds = timed(lambda: smooth.fit(*contract, key=key))
    fresh = published_objective(published, contract, key, paths)
    its_bound = ja.upper_bound(published, *contract, key=key, paths=paths)
    bound, bound_seconds = timed(lambda: ja.upper_bound(default, *contract, key=key, paths=paths))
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
        "bound s": f"{bound_seconds:.1f}",
    }


def shown(estimate: ja.Estimate) -> str:
    return with_error(estimate.value, estimate.stderr)


def main(config: Config) -> None:
    warnings.simplefilter("ignore", ja.SmallSampleWarning)  # The sample sizes are the source's.
    table = _reference.rows("chaos_published")
    if not config.rows or not set(config.rows) <= set(range(1, len(table) + 1)):
        raise SystemExit(f"--rows takes numbers from 1 to {len(table)}, but got {config.rows}.")
    saved = config.output / "chaos_published.json"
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
