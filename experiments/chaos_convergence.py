"""A one-asset put's chaos bound, as the degree and the sub-steps grow.

Only the degree can lower it: under Black-Scholes the payoffs ignore the path between dates.
"""

import dataclasses

import jax
import matplotlib.pyplot as plt
import numpy as np
from _harness import BaseConfig, configure, write_table
from scipy.signal import fftconvolve

import jaxopt_amer as ja

SPOT, STRIKE, RATE, VOL, MATURITY, DATES = 90.0, 100.0, 0.07, 0.3, 1.0, 3


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    degrees: tuple[int, ...] = (1, 2, 3, 5)
    substeps: tuple[int, ...] = (1, 2)
    steps: int = 500
    fresh_paths: int = 400_000


def exact_price(nodes: int = 20_000) -> float:
    """Backward induction on a fine grid of log prices."""
    step = MATURITY / DATES
    moves = np.linspace(-3, 3, 2 * nodes + 1)
    density = np.exp(-((moves - (RATE - VOL**2 / 2) * step) ** 2) / (2 * VOL**2 * step))
    kernel = np.exp(-RATE * step) * density[::-1] / density.sum()
    value = payoff = np.maximum(STRIKE - SPOT * np.exp(moves), 0)
    for _ in range(DATES):
        value = np.maximum(payoff, fftconvolve(value, kernel, mode="same"))
    return float(value[nodes])


def bound(config: Config, degree: int, substeps: int) -> ja.Estimate:
    put = ja.Option(ja.Put(strike=STRIKE), ja.Bermudan(maturity=MATURITY, dates=DATES))
    stock, key = ja.BlackScholes(spot=SPOT, rate=RATE, vol=VOL), jax.random.key(config.seed)
    fitted = ja.WienerChaos(degree, substeps=substeps, steps=config.steps).fit(put, stock, key=key)
    return ja.upper_bound(fitted, put, stock, key=key, paths=config.fresh_paths)


def draw(config: Config, bounds: dict[tuple[int, int], ja.Estimate], price: float) -> None:
    figure, axes = plt.subplots(figsize=(5.5, 3.5), layout="constrained")
    for substeps in config.substeps:
        found = [bounds[degree, substeps] for degree in config.degrees]
        values, errors = [item.value for item in found], [2 * item.stderr for item in found]
        axes.errorbar(config.degrees, values, errors, marker=".", label=f"substeps={substeps}")
    axes.axhline(price, color="black", linestyle=":", label="price")
    axes.set(xlabel="degree", ylabel="upper bound", xticks=config.degrees)
    axes.legend()
    figure.savefig(config.output / "chaos_convergence.png", dpi=100)
    plt.close(figure)


def main(config: Config) -> None:
    price = exact_price()
    bounds = {(p, m): bound(config, p, m) for p in config.degrees for m in config.substeps}
    rows = [
        {"degree": degree}
        | {f"substeps={m}": f"{bounds[degree, m]:.3f}" for m in config.substeps}
        | {"price": price}
        for degree in config.degrees
    ]
    write_table(config, "chaos_convergence", rows)
    draw(config, bounds, price)


if __name__ == "__main__":
    main(configure(Config, degrees=(2,), substeps=(2,), steps=20, fresh_paths=4096))
