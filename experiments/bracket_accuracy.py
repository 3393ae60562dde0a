"""Default brackets against every tabulated two-asset, geometric and basket price."""

import dataclasses
from collections.abc import Iterator
from functools import partial

import _reference
import jax
from _harness import BaseConfig, configure, timed, write_table

import jaxopt_amer as ja


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    most: int | None = None
    """Stop after this many contracts."""
    tolerance: float = 1e-3


def contracts() -> Iterator[tuple[str, _reference.Contract, float, float]]:
    """Each contract's name, terms, price, and the accuracy of that price."""
    for row in _reference.rows("bermudan_two_assets"):
        name = f"{row['type']} on {row['on']}, spot {row['spot'][0]:g} and {row['spot'][1]:g}"
        yield name, _reference.two_assets(row), row["price"], 2e-4
    for row in _reference.rows("bermudan_geometric_put"):
        name = f"geometric put, {row['assets']:g} assets, {row['dates']:g} dates"
        yield name, _reference.geometric_put(row), row["price"], 2e-5
    for row in _reference.rows("chaos_published"):
        if row["contract"] == "basket put" and row["degree"] == 2:
            name = f"basket put, {row['dates']:g} dates, spot {row['spot']:g}"
            yield name, _reference.basket_put(row["dates"], row["spot"]), row["price"], 2e-3


def main(config: Config) -> None:
    rows, key = [], jax.random.key(config.seed)
    for name, contract, price, accuracy in list(contracts())[: config.most]:
        result, seconds = timed(partial(ja.bracket, *contract, key=key, tolerance=config.tolerance))
        (low, high), (wide_low, wide_high) = result.interval(0.95), result.interval(0.999)
        rows.append(
            {
                "contract": name,
                "price": price,
                "95% interval": f"[{low:.4f}, {high:.4f}]",
                "width": f"{(high - low) / price:.3%}",
                "in the 99.9% interval": bool(wide_low - accuracy <= price <= wide_high + accuracy),
                "seconds": round(seconds, 1),
            }
        )
    write_table(config, "bracket_accuracy", rows)


if __name__ == "__main__":
    main(configure(Config, most=1, tolerance=0.05))
