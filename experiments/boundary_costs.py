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
from _boundaries import flat
from jaxtyping import Array

import jaxopt_amer as ja


@dataclasses.dataclass(frozen=True)
class Config(_harness.BaseConfig):
    batches: int = 64
    batch: int = 1024
    """Autodiff's variance comes from the spread of `batches` estimates on this many paths."""
    splash_paths: int = 24_576
    steps: int = 100
    splashes: tuple[int, ...] = (8, 50)
    cases: int = 4
    runs: int = 100
    """The runs under `vmap` when one step of the optimizer's experiment is timed."""


def efficiency(config: Config, key: Array, name: str, problem: tuple, control: bool) -> dict:
    """Variance × seconds of the first parameter's gradient: the variance after one second."""
    settings = {"steps": config.steps, "control": control}
    autodiff = functools.partial(
        _boundaries.autodiff_gradient, *problem, paths=config.batch, **settings
    )
    jax.block_until_ready(autodiff(key))
    batches = functools.partial(_boundaries.batch_means, autodiff, key, config.batches)
    (_, error), seconds = _harness.timed(batches)
    row = {"case": name, "autodiff": error[0] ** 2 * seconds}
    for splashes in config.splashes:
        splash = functools.partial(
            ja.splash_gradient, *problem, key=key, splashes=splashes, **settings
        )
        jax.block_until_ready(splash(paths=8192))
        found, seconds = _harness.timed(functools.partial(splash, paths=config.splash_paths))
        row[f"{splashes} splashes"] = flat(found.stderr)[0] ** 2 * seconds
    return row


def step_cost(config: Config, key: Array) -> list[dict[str, Any]]:
    """One gradient of 50 paths × 50 splashes, at the optimum, beside drawing alone."""
    best = _boundaries.exponential(_reference.rows("exponential_boundary")[-1])
    problem, keys = (best, *_boundaries.source_put()), jax.random.split(key, config.runs)
    gradient = jax.jit(jax.vmap(lambda p, k: ja.splash_gradient(*p, key=k, paths=50), (None, 0)))
    step = _harness.timed_warm(lambda: gradient(problem, keys), 21)[1]

    # A path takes two normals and two uniforms, and a splash two more uniforms.
    def draw(key: Array) -> Any:
        normals = jax.random.normal(key, (2, 2550), jnp.float32)
        return normals, jax.random.uniform(key, (4 * 2500 + 2 * 50,), jnp.float32)

    rows = []
    for name in ("philox4x32", "threefry2x32"):
        seeds = jax.random.split(jax.random.key(config.seed, impl=name), config.runs)
        seconds = _harness.timed_warm(functools.partial(jax.jit(jax.vmap(draw)), seeds), 21)[1]
        times = {"step µs": 1e6 * step / config.runs, "drawing µs": 1e6 * seconds / config.runs}
        times = {column: round(value, 1) for column, value in times.items()}
        rows.append({"jax.random with": name, **times, "ratio": round(step / seconds, 2)})
    return rows


def main() -> None:
    config = _harness.configure(
        Config, batches=2, batch=4096, splash_paths=8192, steps=16, splashes=(8,), cases=1, runs=4
    )
    key = jax.random.key(config.seed)
    straight = (ja.ExponentialBoundary(level=80, growth=0.1), *_boundaries.source_put())
    cases = [
        ("exponential", straight, False),
        ("exponential, control", straight, True),
        ("curved, control", _boundaries.curved_case(), True),
        ("three assets", _boundaries.three_asset_case(), False),
    ]
    rows = [efficiency(config, key, *case) for case in cases[: config.cases]]
    table = [{name: x if name == "case" else f"{x:.1e}" for name, x in r.items()} for r in rows]
    _harness.write_table(config, "boundary_costs", table)
    _harness.write_table(config, "boundary_step_cost", step_cost(config, key))

    figure, axis = plt.subplots(figsize=(6, 2.5), layout="constrained")
    for method in list(rows[0])[1:]:
        axis.plot([row[method] for row in rows], [row["case"] for row in rows], "o", label=method)
    axis.set(xscale="log", xlabel="variance × seconds")
    axis.legend()
    figure.savefig(config.output / "boundary_costs.png", dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
