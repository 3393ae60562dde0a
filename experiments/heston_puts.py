"""Brackets under Heston, with and without the Feller condition, and the scheme's stepping bias."""

import dataclasses
from typing import Any

import _quantlib
import _reference
import jax
from _harness import BaseConfig, configure, write_table

import jaxopt_amer as ja

# 2 · reversion · long_variance = 0.08, against vol_of_vol² = 0.64.
FELLER_BROKEN = {
    **{"spot": 100, "strike": 100, "maturity": 1, "dates": 10, "rate": 0.05, "variance": 0.04},
    **{"reversion": 1, "long_variance": 0.04, "vol_of_vol": 0.8, "correlation": -0.7},
}


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    most: int | None = None
    """Stop after this many rows of the table."""
    tolerance: float = 1e-3
    grid: int = 200
    """QuantLib's finite differences."""
    substeps: tuple[int, ...] = (1, 2, 4, 8)
    bias_paths: int = 100_000


def bracketed(name: str, row: dict[str, Any], config: Config) -> dict[str, Any]:
    result = ja.bracket(
        *_reference.heston_put(row), key=jax.random.key(config.seed), tolerance=config.tolerance
    )
    (low, high), (wide_low, wide_high) = result.interval(0.95), result.interval(0.999)
    return {
        "case": name,
        "price": row["price"],
        "95% interval": f"[{low:.5f}, {high:.5f}]",
        "width": f"{(high - low) / row['price']:.2%}",
        "outside the 99.9% interval by": max(
            0.0, wide_low - row["price"], row["price"] - wide_high
        ),
    }


def bias(name: str, row: dict[str, Any], config: Config) -> list[dict[str, Any]]:
    """One good policy and martingale, valued under ever finer steps."""
    key, rows = jax.random.key(config.seed), []
    policy = ja.ValueNetwork().fit(*_reference.heston_put(row), key=key)
    for steps in (int(row["dates"]) * substeps for substeps in config.substeps):
        contract = _reference.heston_put(row, steps=steps)
        hedge = ja.ValueMartingale(policy, inner_draws=16).fit(*contract, key=key)
        bound = ja.lower_bound(
            policy, *contract, key=key, martingale=hedge, paths=config.bias_paths
        )
        error = {"lower bound less price": round(float(bound.value) - row["price"], 5)}
        rows.append(
            {"case": name, "steps": steps} | error | {"stderr": round(float(bound.stderr), 5)}
        )
    return rows


def main(config: Config) -> None:
    table = _reference.rows("bermudan_heston_put")
    cases = {f"spot {row['spot']:g}": row for row in table[: config.most]}
    price = _quantlib.heston_bermudan_put(FELLER_BROKEN, config.grid)
    cases["Feller broken"] = FELLER_BROKEN | {"price": price}
    write_table(config, "heston_puts", [bracketed(*case, config) for case in cases.items()])
    if config.substeps:
        studied = [name for name in ("spot 10", "Feller broken") if name in cases]
        rows = [line for name in studied for line in bias(name, cases[name], config)]
        write_table(config, "heston_bias", rows)


if __name__ == "__main__":
    main(configure(Config, most=0, tolerance=0.1, grid=50, substeps=()))
