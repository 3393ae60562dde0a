"""Fitted boundaries on fresh paths: the American put, watched continuously, and max-calls."""

import dataclasses

import _boundaries
import _harness
import _reference
import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxopt_amer as ja


@dataclasses.dataclass(frozen=True)
class Config(_harness.BaseConfig):
    iterations: int = 400
    put_paths: int = 1_500_000
    steps: int = 100
    call_paths: int = 4_000_000
    call_iterations: int = 400
    call_batch: int = 2048
    assets: tuple[int, ...] = (2, 5)
    families: tuple[str, ...] = ("Piecewise",)


def row(name: str, found: ja.Estimate, price: float) -> dict[str, object]:
    value, stderr = float(found.value), float(found.stderr)
    return {
        "boundary": name,
        "value": f"{value:.4f} ± {stderr:.4f}",
        "price": f"{price:.7g}",
        "shortfall": f"{1 - value / price:.3%}",
    }


def main() -> None:
    fits = {"iterations": 20, "call_iterations": 20, "call_batch": 256}
    samples = {"put_paths": 8192, "steps": 16, "call_paths": 8192}
    config = _harness.configure(Config, assets=(2,), families=("Exponential",), **fits, **samples)
    key, (put, stock), rows = jax.random.key(config.seed), _boundaries.source_put(), []
    figure, axis = plt.subplots(figsize=(6, 3.5), layout="constrained")
    for name in config.families:
        family = getattr(ja, f"{name}Boundary")
        search = ja.BoundarySearch(family, gradient="splash", iterations=config.iterations)
        boundary = search.fit(put, stock, key=key).boundary
        sample = {"paths": config.put_paths, "steps": config.steps}
        found = ja.boundary_value(
            boundary, put, stock, key=key, antithetic=True, control=True, **sample
        )
        rows.append(row(f"{name.lower()}, put", found, _boundaries.AMERICAN_PRICE))
        times = 1 - np.linspace(1, 0, 200) ** 2
        curve = jax.jit(jax.vmap(type(boundary).curve, (None, 0, None, None)))
        axis.plot(times, curve(boundary, times, put, stock), label=name.lower())
    axis.plot(times, ja.exercise_boundary(put, stock, times).upper, "k:", label="exact")
    axis.set(xlabel="time", ylabel="exercise at or below")
    axis.legend()
    figure.savefig(config.output / "boundary_prices.png", dpi=90)
    plt.close(figure)

    published = {
        r["assets"]: (r["interval_low"] + r["interval_high"]) / 2
        for r in _reference.rows("max_call_published")
        if (r["vols"], r["spot"]) == ("equal", 100)
    }
    # Two assets have an exact price; for more, the middle of the published interval stands in.
    published[2] = _reference.rows("bermudan_two_assets")[1]["price"]
    for assets in config.assets:
        option, model = _reference.max_call(assets, 100)
        search = ja.BoundarySearch(iterations=config.call_iterations, paths=config.call_batch)
        policy = search.fit(option, model, key=key)
        found = ja.lower_bound(policy, option, model, key=key, paths=config.call_paths)
        rows.append(row(f"neural, max-call on {assets}", found, published[assets]))
    _harness.write_table(config, "boundary_prices", rows)


if __name__ == "__main__":
    main()
