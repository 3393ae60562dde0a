"""How the splash's bias, variance and time depend on its distance ε and its time step."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import _boundaries
import _harness
import jax
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array

import jaxopt_amer as ja

BLOCK = 2**16


@dataclasses.dataclass(frozen=True)
class Config(_harness.BaseConfig):
    splashes: int = 2**20
    line_splashes: int = 2**24
    """In one dimension, where the bias is small."""
    inverse_distances: tuple[int, ...] = (4, 8, 16, 32, 64)
    line_steps: tuple[int, ...] = (4, 8, 16, 32)
    ball_steps: tuple[int, ...] = (8, 32, 128, 512)


def order(sizes: Any, values: Any, errors: Any = None) -> str:
    """The slope on logarithmic axes, with its standard error if the values have any."""
    logs = np.log(sizes), np.log(np.abs(values))
    if errors is None:
        return f"{np.polyfit(*logs, 1)[0]:.2f}"
    line, covariance = np.polyfit(*logs, 1, w=np.abs(values) / errors, cov="unscaled")
    return f"{line[0]:.2f} ± {covariance[0, 0] ** 0.5:.2f}"


def put_error(key: Array, **settings: Any) -> ja.Estimate:
    """That of `normal_derivative`, at today's point of the boundary 80 exp(0.1 t)."""
    (put, stock), boundary = _boundaries.source_put(), ja.ExponentialBoundary(level=80, growth=0.1)
    outside = ja.BlackScholes(spot=80 + 1e-6, rate=0.07, vol=0.3)
    exact = (ja.exponential_boundary_value(boundary, put, outside) - 20) / 1e-6
    point = {"prices": [80.0], "time": 0.0, "control": True}
    found = ja.normal_derivative(boundary, put, stock, key=key, **point, **settings)
    return ja.Estimate(found.value - exact, found.stderr)


def measured(error: Callable[..., ja.Estimate], size: float, splashes: int) -> dict[str, float]:
    error(splashes=min(splashes, BLOCK))
    found, seconds = _harness.timed(lambda: error(splashes=splashes))
    bias, stderr = float(found.value), float(found.stderr)
    each = {"variance": splashes * stderr**2, "µs": 1e6 * seconds / splashes}
    return {"ε or Δt": size, "bias": bias, "stderr": stderr} | each


def main(config: Config) -> None:
    keys, studies = iter(jax.random.split(jax.random.key(config.seed), 100)), {}
    studies["put, against ε"] = [
        measured(functools.partial(put_error, next(keys), epsilon=1 / n), 1 / n, config.splashes)
        for n in config.inverse_distances
    ]
    for assets, counts, splashes in [
        (1, config.line_steps, config.line_splashes),
        (3, config.ball_steps, config.splashes),
    ]:
        for lift, reward in enumerate(["V = u", "V = u + (T - t) h"] if counts else []):
            error = _boundaries.KnownSolution.of(assets, lift).error
            studies[f"d = {assets}, {reward}"] = [
                measured(functools.partial(error, next(keys), steps=n), 1 / n, splashes)
                for n in counts
            ]

    details, orders = [], []
    figure, axis = plt.subplots(figsize=(6, 4), layout="constrained")
    for name, rows in studies.items():
        size, bias, stderr, variance, time = np.array([list(row.values()) for row in rows]).T
        details += [{"study": name} | row for row in rows]
        orders.append(
            {
                "study": name,
                "first bias": f"{bias[0]:.4f}",
                "last bias": f"{bias[-1]:.4f} ± {stderr[-1]:.4f}",
                "order of bias": order(size, bias, stderr),
                "of variance": order(size, variance),
                "of time": order(size, time),
            }
        )
        axis.errorbar(size, np.abs(bias), stderr, marker="o", label=name)
    axis.set(xscale="log", yscale="log", xlabel="ε or Δt", ylabel="size of the bias")
    axis.legend()
    figure.savefig(config.output / "splash_orders.png", dpi=90)
    plt.close(figure)
    _harness.write_table(config, "splash_orders_details", details)
    _harness.write_table(config, "splash_orders", orders)


if __name__ == "__main__":
    quick = {"inverse_distances": (4, 8), "line_steps": (), "ball_steps": (4, 8)}
    main(_harness.configure(Config, splashes=4096, **quick))
