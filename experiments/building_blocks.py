"""A user's own splash gradient and chaos fit beside the built-in ones, and a picture of each."""

import dataclasses
from typing import Any

import _boundaries
import _harness
import _own_loops
import _reference
import jax
import matplotlib.pyplot as plt
import numpy as np
from _boundaries import flat

import jaxopt_amer as ja


@dataclasses.dataclass(frozen=True)
class Config(_harness.BaseConfig):
    paths: int = 40_000
    """For each gradient. A bound has five times as many."""
    steps: int = 500
    """Of each chaos fit."""
    cases: int = 2


def gradients(config: Config, key: Any) -> list[dict[str, Any]]:
    rows, sizes = [], {"paths": config.paths, "splashes": 8, "steps": 16}
    cases = {"curved": _boundaries.curved_case(), "three assets": _boundaries.three_asset_case()}
    for name, problem in list(cases.items())[: config.cases]:
        own = _own_loops.assembled_gradient(*problem, key, **sizes)
        built_in = ja.splash_gradient(*problem, key=key, **sizes)
        for index, field in enumerate(dataclasses.fields(problem[0])):
            pair = [
                ja.Estimate(flat(x.value)[index], flat(x.stderr)[index]) for x in (own, built_in)
            ]
            score = (pair[0].value - pair[1].value) / np.hypot(pair[0].stderr, pair[1].stderr)
            rows.append(row(f"{name}, gradient in {field.name}", *pair, f"{score:+.1f} stderr"))
    return rows


def chaos_bounds(config: Config, key: Any) -> list[dict[str, Any]]:
    rows = []
    cases = [
        ("two-asset max-call", _reference.max_call(2, 100), 3),
        ("basket put on 6 dates", _reference.basket_put(6, 100), 2),
    ]
    for name, contract, degree in cases[: config.cases]:
        own = _own_loops.own_chaos_fit(*contract, key, degree, config.steps)
        built_in = ja.WienerChaos(degree, steps=config.steps).fit(*contract, key=key)
        pair = [
            ja.upper_bound(x, *contract, key=key, paths=5 * config.paths) for x in (own, built_in)
        ]
        excess = f"{pair[0].value / pair[1].value - 1:+.2%}"
        rows.append(row(f"{name}, bound of degree {degree}", *pair, excess))
        if len(rows) == 1:
            draw_hedge(config, built_in, ja.simulate(*contract, key=key, paths=config.paths))
    return rows


def row(name: str, own: ja.Estimate, built_in: ja.Estimate, difference: str) -> dict[str, Any]:
    return {"figure": name, "own": f"{own:.4f}", "built in": f"{built_in:.4f}", "apart": difference}


def draw_hedge(config: Config, fitted: ja.ChaosMartingale, sample: Any) -> None:
    arrays = (sample.normals, sample.payoffs)
    hedge = ja.chaos_martingale(fitted.coefficients, *arrays, degree=fitted.degree)
    figure, (one, many) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    for path, colour in zip(
        np.argsort(sample.payoffs[:20, -1])[-3:], ("C0", "C2", "C4"), strict=True
    ):
        one.plot(sample.times, sample.payoffs[path], "o-", color=colour, markersize=3)
        one.plot(sample.times, hedge[path], "--", color=colour)
    one.legend(["payoff Z", "martingale M"])
    one.set(xlabel="time", ylabel="money of today", title="Three paths")
    for name, values in [("no martingale", sample.payoffs), ("degree 3", sample.payoffs - hedge)]:
        maxima = np.max(values, axis=1)
        label = f"{name}: mean {maxima.mean():.1f}"
        many.hist(maxima, np.linspace(0, 70, 71), density=True, alpha=0.6, label=label)
    many.axvline(13.9018, color="black", linestyle=":", label="price 13.9")
    many.set(xlabel="largest Z − M on a path", yticks=[], title="What hindsight earns")
    many.legend()
    figure.savefig(config.output / "chaos_idea.png", dpi=85)
    plt.close(figure)


def draw_stops(config: Config, key: Any) -> None:
    put, stock = _boundaries.source_put()
    figure, (paths, slopes) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    sample = ja.simulate(put, stock, key=key, paths=14, dates=400)
    times, curve = np.asarray(sample.times), 80 * np.exp(0.1 * np.asarray(sample.times))
    for prices in np.asarray(sample.prices[..., 0]):
        end = np.argmax(np.append(prices[:-1] <= curve[:-1], True))
        colour = "C1" if end < len(times) - 1 else "silver"
        paths.plot(
            times[: end + 1], prices[: end + 1], "-o", color=colour, lw=0.7, markevery=[-1], ms=4
        )
    paths.plot(times, curve, "k")
    paths.fill_between(times, 65, curve, color="C1", alpha=0.15)
    paths.text(0.5, 72, "exercise: h ≤ 0", ha="center")
    paths.set(xlabel="time", ylabel="price", ylim=(65, 150), xlim=(0, 1.01), title="Stopped paths")
    times = np.linspace(0, 0.95, 20)
    for level, growth, verdict in [
        (80, 0.1, "too high"),
        (69.043, 0.2246, "best"),
        (62, 0.1, "too low"),
    ]:
        boundary = ja.ExponentialBoundary(level=level, growth=growth)
        points = {"prices": level * np.exp(growth * times)[:, None], "time": times}
        found = ja.normal_derivative(boundary, put, stock, key=key, control=True, **points)
        slopes.plot(
            times, found.value + np.exp(-0.07 * times), label=f"level {level:.0f}: {verdict}"
        )
    slopes.axhline(0, color="black", linewidth=0.6)
    slopes.set(xlabel="time", ylabel="∂u/∂n − ∂V/∂n", title="What a splash finds on the boundary")
    slopes.legend(loc=(0.02, 0.13))
    figure.savefig(config.output / "boundary_idea.png", dpi=85)
    plt.close(figure)


def main(config: Config) -> None:
    key = jax.random.key(config.seed)
    rows = gradients(config, key) + chaos_bounds(config, key)
    _harness.write_table(config, "building_blocks", rows)
    draw_stops(config, key)


if __name__ == "__main__":
    main(_harness.configure(Config, paths=2048, steps=5, cases=1))
