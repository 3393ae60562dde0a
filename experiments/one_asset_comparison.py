"""Every method on a put with spot 100, strike 110 and a year to run, over vols and rates."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import _one_asset as books
import _reference
import jax
import matplotlib.pyplot as plt
import numpy as np
from _harness import BaseConfig, configure, timed, write_table

import jaxopt_amer as ja

PAYOFF_TODAY = 10.0
VARIANTS = {
    "plain": {},
    "antithetic": {"antithetic": True},
    "controlled": {"control": True},
    "both": {"antithetic": True, "control": True},
}


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    cases: int = 9
    paths: int = 50_000
    dates: int = 50
    """Exercise dates for Longstaff-Schwartz, and time steps for the boundary."""
    iterations: int = 150


def methods(config: Config, option: Any, model: Any, boundary: Any) -> dict[str, Callable[[], Any]]:
    key, sample = jax.random.key(config.seed), {"paths": config.paths}

    def regression() -> ja.Estimate:
        policy = ja.LongstaffSchwartz(**sample).fit(option, model, key=key, dates=config.dates)
        return ja.lower_bound(policy, option, model, key=key, **sample)

    engines = {
        "tree": ja.BinomialTree(),
        "Barone-Adesi-Whaley": ja.BaroneAdesiWhaley(),
        "Brennan-Schwartz": ja.FiniteDifference(),
        "projected SOR": ja.FiniteDifference(solver="psor"),
    }
    table: dict[str, Callable[[], Any]] = {"Longstaff-Schwartz": regression}
    table |= {name: lambda e=e: ja.price(option, model, e) for name, e in engines.items()}
    for name, variant in VARIANTS.items():
        table[f"boundary, {name}"] = lambda variant=variant: ja.boundary_value(
            boundary, option, model, key=key, steps=config.dates, **sample, **variant
        )
    return {name: table[name] for name in ("tree", "boundary, both")} if config.quick else table


def fit_boundary(config: Config, option: Any, model: Any) -> Any:
    if config.quick:
        return ja.CarrBoundary(decay=2.0)
    search = ja.BoundarySearch(continuous=True, iterations=config.iterations, steps=config.dates)
    # The best boundary does not depend on the spot, but paths that stop at once say nothing of it.
    at_strike = ja.BlackScholes(spot=option.payoff.strike, rate=model.rate, vol=model.vol)
    return search.fit(option, at_strike, key=jax.random.key(config.seed)).boundary


def draw(axes: Any, option: Any, model: Any, boundary: Any, colour: str) -> None:
    times = np.linspace(0, 1, 101)
    exact = ja.exercise_boundary(option, model, times).upper
    fitted = jax.vmap(lambda time: boundary.curve(time, option, model))(times)
    axes.plot(times, exact, color=colour, label=f"rate {float(model.rate):g}")
    axes.plot(times, fitted, "--", color=colour)
    axes.set(title=f"vol {float(model.vol):g}", xlabel="time")


def summary(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    table = []
    for name in dict.fromkeys(row["method"] for row in rows):
        price, error, stderr, seconds = (
            np.array([row[column] for row in rows if row["method"] == name])
            for column in ("price", "error", "stderr", "seconds")
        )
        table.append(
            {
                "method": name,
                "worst error": error[np.abs(error).argmax()],
                "largest stderr": stderr.max(),
                "lowest price": price.min(),
                "below 10 by 3 stderr": int((price < PAYOFF_TODAY - 3 * stderr - 1e-9).sum()),
                "median seconds": float(np.median(seconds)),
            }
        )
    return table


def main() -> None:
    config = configure(Config, cases=1, paths=1000, dates=10)
    cases = [
        row for row in _reference.rows("american_hard_cases") if row["case"] == "strike 110 grid"
    ]
    figure, panels = plt.subplots(1, 3, figsize=(9, 3.2), sharey=True, layout="constrained")
    rows, fits = [], []
    for case, (panel, colour) in zip(
        cases[: config.cases], itertools.product(panels, ("C0", "C1", "C2")), strict=False
    ):
        option, model = books.contract(case)
        boundary, seconds = timed(lambda o=option, m=model: fit_boundary(config, o, m))
        fits.append(seconds)
        draw(panel, option, model, boundary, colour)
        for name, method in methods(config, option, model, boundary).items():
            if len(fits) == 1:
                jax.block_until_ready(method())  # Compiles.
            result, seconds = timed(method)
            value, stderr = (
                float(getattr(result, "value", result)),
                float(getattr(result, "stderr", 0)),
            )
            row = {"vol": case["vol"], "rate": case["rate"], "method": name, "price": value}
            rows.append(
                row | {"error": value - case["price"], "stderr": stderr, "seconds": seconds}
            )
    write_table(config, "one_asset_comparison", rows)
    write_table(config, "one_asset_comparison_summary", summary(rows))
    print(f"Fitting a boundary took a median of {np.median(fits):.2f} s.")
    panels[0].set_ylabel("exercise below (dashed: fitted)")
    panels[0].legend()
    figure.savefig(config.output / "one_asset_boundaries.png", dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
