"""How the splash's bias, variance and work depend on its distance ε and its time step."""

import dataclasses
from typing import Any

import _boundaries
import _harness
import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array

import jaxopt_amer as ja
from jaxopt_amer.primal.boundaries.stopping import Stopping
from jaxopt_amer.primal.boundaries.value import european_control

Rows = list[dict[str, Any]]


@dataclasses.dataclass(frozen=True)
class Config(_harness.BaseConfig):
    splashes: int = 2**18
    inverse_distances: tuple[int, ...] = (4, 8, 16, 32, 64)
    inverse_steps: tuple[int, ...] = (8, 16, 32, 64, 128)
    dimensions: tuple[int, ...] = (1, 3)


class Stepped(ja.ExponentialBoundary):
    """The same boundary, but stepped like any other, so that the work counts every step."""


def order(sizes: Any, values: Any, errors: Any = None) -> float:
    """The slope on logarithmic axes, weighted by the relative errors if there are any."""
    weights = None if errors is None else np.abs(values) / np.asarray(errors)
    return float(np.polyfit(np.log(sizes), np.log(np.abs(values)), 1, w=weights)[0])


def against_distance(config: Config, key: Array) -> Rows:
    """The mean of 1/ε splashes, at today's point of the boundary 80 exp(0.1 t)."""
    put, stock = _boundaries.source_put()
    boundary, spot = ja.ExponentialBoundary(level=80, growth=0.1), 80 * (1 + 1e-7)
    value = ja.exponential_boundary_value(
        boundary, put, ja.BlackScholes(spot=spot, rate=0.07, vol=0.3)
    )
    exact = (float(value) - (100 - spot)) / 1e-7
    stopping = Stopping(
        Stepped(level=80, growth=0.1), put, stock, european_control(put, stock), 100
    )
    rows = []
    for count in config.inverse_distances:
        part = jax.random.fold_in(key, count)
        slopes, work = _boundaries.splashes_at(
            stopping, [np.log(0.8)], part, config.splashes, 1 / count
        )
        means = slopes.reshape(-1, count).mean(axis=1)
        noise = {"stderr": means.std() / len(means) ** 0.5, "variance": means.var()}
        rows.append({"ε": 1 / count, "bias": means.mean() - exact, **noise})
        rows[-1]["steps"] = work.mean() * count
    return rows


def against_step(config: Config, key: Array, assets: int, lift: float) -> Rows:
    """The exact limit, on the ball, where ∂(u - V)/∂h is -lift."""
    ball, rows = _boundaries.KnownSolution.of(assets, lift, 1.0), []
    for count in config.inverse_steps:
        ball = eqx.tree_at(lambda b: b.length, ball, ball.length * 0 + 1 / count)
        part = jax.random.fold_in(key, count)
        slopes, work = _boundaries.splashes_at(
            ball, ball.point_on_boundary(), part, config.splashes
        )
        noise = {"stderr": slopes.std() / len(slopes) ** 0.5, "variance": slopes.var()}
        rows.append({"Δt": 1 / count, "bias": slopes.mean() + lift, **noise, "steps": work.mean()})
    return rows


def main() -> None:
    quick = {"inverse_distances": (4, 8), "inverse_steps": (4, 8), "dimensions": (3,)}
    config = _harness.configure(Config, splashes=1, **quick)
    key = jax.random.key(config.seed)
    studies = {"put, against ε": against_distance(config, key)}
    for assets in config.dimensions:
        for lift, reward in enumerate(["V = u", "V = u + (T - t) h"]):
            part = jax.random.fold_in(key, 1000 + 2 * assets + lift)
            studies[f"d = {assets}, {reward}"] = against_step(config, part, assets, float(lift))

    details, orders = [], []
    figure, axis = plt.subplots(figsize=(6, 4), layout="constrained")
    for name, rows in studies.items():
        size, bias, stderr, variance, work = np.array([list(row.values()) for row in rows]).T
        for row in rows:
            details.append({"study": name, "ε or Δt": row.pop(next(iter(row))), **row})
        slopes = (order(size, bias, stderr), order(size, variance), order(size, work))
        columns = ("order of bias", "of variance", "of work")
        orders.append(
            {"study": name} | {c: f"{s:.2f}" for c, s in zip(columns, slopes, strict=True)}
        )
        axis.errorbar(size, np.abs(bias), stderr, marker="o", label=name)
    axis.set(xscale="log", yscale="log", xlabel="ε or Δt", ylabel="size of the bias")
    axis.legend()
    figure.savefig(config.output / "splash_orders.png", dpi=90)
    plt.close(figure)
    _harness.write_table(config, "splash_orders_details", details)
    _harness.write_table(config, "splash_orders", orders)


if __name__ == "__main__":
    main()
