"""A boundary and polynomial Longstaff-Schwartz on the geometric put, from 1 to 100 assets."""

import dataclasses
import functools
from typing import Any

import _harness
import _reference
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array

import jaxopt_amer as ja


@dataclasses.dataclass(frozen=True)
class Config(_harness.BaseConfig):
    assets: tuple[int, ...] = (1, 2, 10, 40, 100)
    paths: int = 100_000
    """Fresh paths, the same for every method."""
    training_paths: int = 51_200
    iterations: int = 100
    batch: int = 512


class EuropeanHedge(ja.Martingale):
    """A control for the valuation alone. Without it, noise would hide every shortfall."""

    def increments(self, problem: Any, paths: Any) -> Array:
        model, strike = problem.model, problem.option.payoff.strike
        variance = model.vol**2 * (model.correlation + (1 - model.correlation) / model.assets)
        left = jnp.maximum(problem.times[-1] - problem.times, 1e-12)[:, None]
        growth = jnp.exp((model.rate - (model.vol**2 - variance) / 2) * left)
        forward, spread = (
            jax.lax.map(problem.level, paths.states) * growth,
            (variance * left) ** 0.5,
        )
        depth = jnp.log(strike / forward) / spread + spread / 2
        put = strike * norm.cdf(depth) - forward * norm.cdf(depth - spread)
        return jnp.diff(problem.discounts[-1] * put, axis=0)


def quadratics(prices: Array) -> Array:
    """Every price and every product of two, centred so that they are not nearly collinear."""
    moves = prices / 100 - 1
    first, second = np.triu_indices(len(prices))
    return jnp.concatenate([moves, moves[first] * moves[second]])


def methods(config: Config, assets: int) -> dict[str, Any]:
    # The European control would reduce the problem to one asset, so the boundary goes without.
    search = ja.BoundarySearch(iterations=config.iterations, paths=config.batch, control=False)
    chosen = {"boundary": search}
    if not config.quick:
        paths = config.training_paths
        chosen["regression, cubic in the mean"] = ja.LongstaffSchwartz(degree=3, paths=paths)
        if assets <= 40:  # At 100 there are more terms than a regression takes.
            regression = ja.LongstaffSchwartz(basis=quadratics, paths=paths)
            chosen["regression, quadratic in the prices"] = regression
    return chosen


def contract(assets: int) -> dict[str, Any]:
    rows = [row for row in _reference.rows("bermudan_geometric_put") if row["assets"] == assets]
    return rows[-1]


def main() -> None:
    config = _harness.configure(Config, assets=(1,), paths=8192, iterations=20)
    key, rows = jax.random.key(config.seed), []
    for assets in config.assets:
        row = contract(assets)
        option, model = _reference.geometric_put(row)
        for name, method in methods(config, assets).items():
            policy, fitting = _harness.timed(functools.partial(method.fit, option, model, key=key))
            value = functools.partial(ja.lower_bound, policy, option, model, key=key)
            found, valuing = _harness.timed(
                functools.partial(value, paths=config.paths, martingale=EuropeanHedge())
            )
            rows.append(
                {
                    "assets": assets,
                    "method": name,
                    "price": row["price"],
                    "shortfall %": f"{100 * (1 - found.value / row['price']):z.2f}",
                    "stderr %": f"{100 * found.stderr / row['price']:.2f}",
                    "fit seconds": round(fitting, 1),
                    "value seconds": round(valuing, 1),
                }
            )
    _harness.write_table(config, "boundary_dimensions", rows)
    draw(config, rows)


def draw(config: Config, rows: list[dict[str, Any]]) -> None:
    figure, (error, time) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for name in dict.fromkeys(row["method"] for row in rows):
        own = {column: [r[column] for r in rows if r["method"] == name] for column in rows[0]}
        shortfall, stderr = (np.array(own[c], float) for c in ("shortfall %", "stderr %"))
        error.errorbar(own["assets"], shortfall, stderr, marker="o", label=name)
        time.loglog(own["assets"], own["fit seconds"], "o-")
    error.set(xscale="log", xlabel="assets", ylabel="shortfall, % of the price")
    time.set(xlabel="assets", ylabel="seconds to fit")
    for axis in (error.xaxis, time.xaxis, time.yaxis):
        axis.set(major_formatter="{x:g}", minor_formatter="")
    time.set_ylim(min(0.5, time.dataLim.ymin), max(100, time.dataLim.ymax))
    figure.legend(*error.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(config.output / "boundary_dimensions.png", dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
