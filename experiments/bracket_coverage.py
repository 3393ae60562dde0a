"""How often the 95% interval holds a known price, with a new fit for each seed."""

import dataclasses

import _reference
import jax
import numpy as np
from _harness import BaseConfig, configure, write_table

import jaxopt_amer as ja


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    seeds: int = 200
    american: bool = False
    """Take the one-year American put in place of the two-asset max-call."""
    tolerance: float = 1e-3


def main(config: Config) -> None:
    row = _reference.rows("bermudan_two_assets")[1]
    contract, price = _reference.two_assets(row), row["price"]
    if config.american:
        contract, price, _ = _reference.any_time_contracts()["put at 100"]
    keys = jax.random.split(jax.random.key(config.seed), config.seeds)
    results = (ja.bracket(*contract, key=key, tolerance=config.tolerance) for key in keys)
    low, high = np.array([result.interval(0.95) for result in results]).T
    summary = {
        "seeds": config.seeds,
        "covered": int(np.sum((low <= price) & (price <= high))),
        "above the price": int(np.sum(low > price)),
        "below the price": int(np.sum(high < price)),
        "within the tolerance": int(np.sum(high - low <= config.tolerance * price)),
    }
    write_table(config, "bracket_coverage", [summary])


if __name__ == "__main__":
    main(configure(Config, seeds=1, tolerance=0.05))
