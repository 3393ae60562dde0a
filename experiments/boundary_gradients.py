"""The splash, autodiff and differences, against the closed form and against one another."""

import dataclasses
import functools
from typing import Any

import _boundaries
import _harness
import _reference
import jax
import matplotlib.pyplot as plt
import numpy as np
from _boundaries import autodiff_gradient, batch_means, flat
from jaxtyping import Array

import jaxopt_amer as ja

BATCH = 4096
FEWEST_SPLASH_STEPS = 8


@dataclasses.dataclass(frozen=True)
class Config(_harness.BaseConfig):
    batches: int = 64
    """Of 4,096 paths, for each estimate. The splash gets a quarter as many."""
    splashes: int = 8
    steps: tuple[int, ...] = (8, 16, 32, 64, 128)
    """For the boundaries with no formula."""
    table_steps: int = 2
    """For an exponential boundary any number of steps is exact."""
    rows: int = 7
    """Of the table; none skips it."""


def estimates(config: Config, problem: tuple, key: Array, steps: int, differenced: bool) -> dict:
    """Each method's gradient and standard error, from independent samples."""
    settings = {"steps": steps, "control": problem[2].assets == 1}
    keys, paths = jax.random.split(key, 3), config.batches * BATCH
    fine = {"steps": max(steps, FEWEST_SPLASH_STEPS)}
    splash = ja.splash_gradient(
        *problem, key=keys[0], paths=paths // 4, splashes=config.splashes, **settings | fine
    )
    found = {"splash": (flat(splash.value), flat(splash.stderr))}
    smoothed = {"autodiff": autodiff_gradient, "differences": _boundaries.differences}
    for (name, method), part in zip(
        list(smoothed.items())[: 1 + differenced], keys[1:], strict=False
    ):
        estimate = functools.partial(method, *problem, paths=BATCH, **settings)
        found[name] = batch_means(estimate, part, config.batches)
    return found


def cells(found: dict, index: int) -> dict[str, str]:
    return {name: f"{value[index]:.5f} ± {err[index]:.5f}" for name, (value, err) in found.items()}


def against_the_table(config: Config, key: Array) -> None:
    rows, scores = [], []
    table = _reference.rows("exponential_boundary")[: config.rows]
    for row, part in zip(table, jax.random.split(key, len(table)), strict=True):
        problem = (_boundaries.exponential(row), *_boundaries.source_put())
        found = estimates(config, problem, part, config.table_steps, differenced=True)
        wanted = np.array([row["d_level"], row["d_growth"]])
        scores.append([(value - wanted) / stderr for value, stderr in found.values()])
        for index, parameter in enumerate(["level", "growth"]):
            label = {"boundary": f"{row['level']:g}, {row['growth']:g}", "in": parameter}
            worst = {"largest z": f"{np.abs(scores[-1])[:, index].max():.1f}"}
            rows.append(label | {"exact": wanted[index]} | cells(found, index) | worst)
    _harness.write_table(config, "boundary_gradients", rows)

    figure, axis = plt.subplots(figsize=(6, 3), layout="constrained")
    for name, score in zip(found, np.swapaxes(scores, 0, 1), strict=True):
        axis.plot(score.ravel(), "o", label=name)
    axis.set(xlabel="line of the table", ylabel="error in standard errors", ylim=(-4, 4))
    axis.legend(ncols=3)
    figure.savefig(config.output / "boundary_gradients.png", dpi=90)
    plt.close(figure)


def against_each_other(config: Config, key: Array) -> None:
    rows: list[dict[str, Any]] = []
    cases = {"curved": _boundaries.curved_case(), "three assets": _boundaries.three_asset_case()}
    for name, problem in cases.items():
        runs = {
            n: estimates(config, problem, jax.random.fold_in(key, n), n, False)
            for n in config.steps
        }
        shown = {str(n): runs[n] for n in (config.steps[0], config.steps[-1])}
        shown["extrapolated"] = {
            method: _boundaries.extrapolated({n: run[method] for n, run in runs.items()}, order)
            for method, order in _boundaries.bias_orders(problem[2]).items()
        }
        for index, field in enumerate(dataclasses.fields(problem[0])):
            for steps, found in shown.items():
                (splash, splash_error), (autodiff, autodiff_error) = found.values()
                score = (splash - autodiff) / np.hypot(splash_error, autodiff_error)
                label = {"case": name, "in": field.name, "steps": steps}
                rows.append(label | cells(found, index) | {"z": f"{score[index]:.1f}"})
    _harness.write_table(config, "boundary_gradients_curved", rows)


def main() -> None:
    config = _harness.configure(Config, batches=4, steps=(), rows=1)
    first, second = jax.random.split(jax.random.key(config.seed))
    if config.rows:
        against_the_table(config, first)
    if config.steps:
        against_each_other(config, second)


if __name__ == "__main__":
    main()
