"""The experiment of Alcalá-Burgos (2016): the affine-invariant optimizer, beside SGD and Adam."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import _boundaries
import _harness
import _reference
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jaxtyping import Array

import jaxopt_amer as ja

LOWER, UPPER = np.array([60, -0.01]), np.array([90, 0.7])
TABLE = _reference.rows("exponential_boundary")
STARTS = np.array([[row["level"], row["growth"]] for row in TABLE[:4]])
BEST = TABLE[-1]["value"]

Maker = Callable[[Array], optax.GradientTransformation]
"""From a rate to an optimizer."""


@dataclasses.dataclass(frozen=True)
class Config(_harness.BaseConfig):
    runs: int = 100
    steps: int = 3000
    paths: int = 50
    splashes: int = 50
    rates: int = 10
    """How many rates to try for SGD and for Adam. They share one batch of `runs` tuning runs."""


def boundary(point: Array) -> ja.ExponentialBoundary:
    return ja.ExponentialBoundary(level=point[0], growth=point[1])


@functools.partial(jax.jit, static_argnums=0)
def descents(config: Config, points: Array, key: Array, step: int) -> Array:
    """Each run's gradient of minus the value."""

    def one_run(point: Array, key: Array) -> Array:
        sizes = {"paths": config.paths, "splashes": config.splashes}
        found = ja.splash_gradient(boundary(point), *_boundaries.source_put(), key=key, **sizes)
        return -jnp.stack([found.value.level, found.value.growth])

    return jax.vmap(one_run)(points, jax.random.split(jax.random.fold_in(key, step), len(points)))


@jax.jit
@jax.vmap
def shortfall(point: Array) -> Array:
    return BEST - ja.exponential_boundary_value(boundary(point), *_boundaries.source_put())


def iterates(config: Config, make: Maker, rates: np.ndarray, key: Array) -> np.ndarray:
    """Shape (steps, runs, 2): one run for each rate, all under `vmap`, inside the source's box.

    For `affine_invariant`, these are its averages.
    """

    @jax.jit
    @jax.vmap
    def advance(rate: Array, point: Array, state: Any, gradient: Array) -> tuple[Array, Any]:
        updates, state = make(rate).update(gradient, state, point)
        return jnp.clip(point + updates, LOWER, UPPER), state

    points = jnp.asarray(np.tile(STARTS[0], (len(rates), 1)))
    state, path = jax.jit(jax.vmap(lambda rate, x: make(rate).init(x)))(rates, points), []
    for step in range(config.steps):
        points, state = advance(rates, points, state, descents(config, points, key, step))
        path.append(np.asarray(ja.averaged_params(state) if hasattr(state, "average") else points))
    return np.array(path)


def later_half_mean(path: np.ndarray) -> np.ndarray:
    sums, ends = np.insert(path.cumsum(axis=0), 0, 0, axis=0), np.arange(1, len(path) + 1)
    return (sums[ends] - sums[ends // 2]) / (ends - ends // 2)[:, None, None]


ANSWERS = {"last iterate": lambda path: path, "mean of later half": later_half_mean}


def tuned(config: Config, make: Maker, grid: np.ndarray, key: Array) -> tuple[float, str]:
    """The rate, and the way to read the answer, with the least median shortfall."""
    rates = np.resize(grid, config.runs)
    path = iterates(config, make, rates, key)
    missed = {name: np.asarray(shortfall(read(path)[-1])) for name, read in ANSWERS.items()}
    scores = {(r, name): np.median(missed[name][rates == r]) for r in grid for name in ANSWERS}
    return min(scores, key=scores.__getitem__)


def main() -> None:
    config = _harness.configure(Config, runs=4, steps=12, rates=2)
    tuning, key = jax.random.split(jax.random.key(config.seed))
    answers = {}
    for name, safeguard in [("affine, default", True), ("affine, as published", False)]:
        optimizer = ja.affine_invariant(STARTS, lower=LOWER, upper=UPPER, safeguard=safeguard)
        answers[name] = iterates(config, lambda _, own=optimizer: own, np.zeros(config.runs), key)
    peers = [
        ("SGD at rate / n", lambda rate: optax.sgd(lambda n: rate / (n + 1)), (0.1, 3000)),
        ("Adam", optax.adam, (1e-3, 1)),
    ]
    for name, make, span in peers:
        rate, reading = tuned(config, make, np.geomspace(*span, config.rates), tuning)
        path = iterates(config, make, np.full(config.runs, rate), key)
        answers[f"{name}, rate {rate:.2g}, {reading}"] = ANSWERS[reading](path)

    rows = []
    for name, path in answers.items():
        missed, (level, growth) = np.asarray(shortfall(path[-1])), path[-1].var(axis=0, ddof=1)
        summary = {"median shortfall": np.median(missed), "worst": missed.max()}
        summary |= {"variance of level": level, "of growth": growth}
        rows.append({"optimizer": name} | {column: f"{x:.1e}" for column, x in summary.items()})
    _harness.write_table(config, "boundary_optimizers", rows)
    draw(config, answers)


def draw(config: Config, answers: dict[str, np.ndarray]) -> None:
    figure, (*axes, missed) = plt.subplots(1, 3, figsize=(11, 4), layout="constrained")
    steps = np.unique(np.geomspace(len(STARTS), config.steps - 1, 150).astype(int))
    for column, (axis, parameter) in enumerate(zip(axes, ["level", "growth"], strict=True)):
        for name, path in answers.items():
            axis.loglog(steps + 1, path[steps, :, column].var(axis=1), label=name)
        # While every run sits on one face of the box, the variance is zero.
        top = axis.dataLim.ymax
        axis.set(xlabel="step", title=f"variance of {parameter}", ylim=(1e-7 * top, 3 * top))
    for path in answers.values():
        missed.loglog(steps + 1, [np.median(shortfall(path[step])) for step in steps])
    missed.set(xlabel="step", title="median shortfall")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(config.output / "boundary_optimizers.png", dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
