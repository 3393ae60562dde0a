"""Variance × time for the two gradients, and a splash step's cost beside its random numbers."""

import dataclasses
import functools
from typing import Any

import _boundaries
import _harness
import _reference
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _boundaries import flat
from jaxtyping import Array

import jaxopt_amer as ja
from jaxopt_amer.primal.boundaries.streams import noise

BATCH = 4096


@dataclasses.dataclass(frozen=True)
class Config(_harness.BaseConfig):
    batches: int = 48
    """Of 4,096 paths, from which the variance and the time are measured."""
    steps: int = 100
    splashes: int = 50
    runs: int = 100
    """The runs under `vmap` when one step of the optimizer's experiment is timed."""


def efficiency(config: Config, key: Array, name: str, problem: tuple, control: bool) -> dict:
    """Variance × seconds of the first parameter's gradient: the variance after one second."""
    settings = {"steps": config.steps, "control": control}
    paths = config.batches * BATCH
    splash = functools.partial(ja.splash_gradient, *problem, key=key, splashes=config.splashes)
    autodiff = functools.partial(_boundaries.autodiff_gradient, *problem, paths=BATCH, **settings)
    jax.block_until_ready((splash(paths=2 * BATCH, **settings), autodiff(key)))
    found, splash_time = _harness.timed(lambda: splash(paths=paths, **settings))
    (_, error), time = _harness.timed(
        lambda: _boundaries.batch_means(autodiff, key, config.batches)
    )
    products = flat(found.stderr)[0] ** 2 * splash_time, error[0] ** 2 * time
    return {
        "case": name,
        "splash µs a path": round(1e6 * splash_time / paths, 1),
        "autodiff µs a path": round(1e6 * time / paths, 1),
        "splash variance × s": f"{products[0]:.2g}",
        "autodiff variance × s": f"{products[1]:.2g}",
        "splash's advantage": round(products[1] / products[0], 1),
    }


def step_cost(config: Config, key: Array) -> list[dict[str, Any]]:
    """One gradient of 50 paths × 50 splashes, at the optimum, beside drawing alone."""
    best = _boundaries.exponential(_reference.rows("exponential_boundary")[-1])
    problem, keys = (best, *_boundaries.source_put()), jax.random.split(key, config.runs)
    gradient = jax.jit(jax.vmap(lambda p, k: ja.splash_gradient(*p, key=k, paths=50), (None, 0)))
    step = _harness.timed_warm(lambda: gradient(problem, keys), 21)[1]

    # A path takes two normals and two uniforms, and a splash two more uniforms.
    def own(key: Array) -> Any:
        stream = jax.random.bits(key, (2,), jnp.uint32)
        return noise(stream, 50, normals=2, uniforms=2), noise(~stream, 2500, normals=2, uniforms=4)

    def default(key: Array) -> Any:
        return jax.random.normal(key, (2, 2550)), jax.random.uniform(key, (4 * 2500 + 2 * 50,))

    rows = []
    for name, draw in [("the splash's own generator", own), ("jax.random's default", default)]:
        seconds = _harness.timed_warm(functools.partial(jax.jit(jax.vmap(draw)), keys), 21)[1]
        times = {"step µs": 1e6 * step / config.runs, "drawing µs": 1e6 * seconds / config.runs}
        times = {column: round(value, 1) for column, value in times.items()}
        rows.append({"numbers drawn by": name, **times, "ratio": round(step / seconds, 2)})
    return rows


def main() -> None:
    config = _harness.configure(Config, batches=2, steps=16, splashes=8, runs=4)
    key = jax.random.key(config.seed)
    straight = (ja.ExponentialBoundary(level=80, growth=0.1), *_boundaries.source_put())
    cases = [
        ("exponential, control", straight, True),
        ("curved, control", _boundaries.curved_case(), True),
        ("three assets", _boundaries.three_asset_case(), False),
    ]
    if not config.quick:
        cases.insert(0, ("exponential", straight, False))
    rows = [efficiency(config, key, *case) for case in cases]
    _harness.write_table(config, "boundary_costs", rows)
    _harness.write_table(config, "boundary_step_cost", step_cost(config, key))

    figure, axis = plt.subplots(figsize=(6, 2.5), layout="constrained")
    axis.barh([row["case"] for row in rows], np.array([row["splash's advantage"] for row in rows]))
    axis.set(xscale="log", xlabel="variance × time, autodiff over splash")
    figure.savefig(config.output / "boundary_costs.png", dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
