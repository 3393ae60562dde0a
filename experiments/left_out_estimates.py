"""What `bracket` says that a grid leaves out, where there is no proof, beside the truth."""

import dataclasses
import re

import _reference
import jax
from _harness import BaseConfig, configure, write_table

import jaxopt_amer as ja


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    dates: tuple[int | None, ...] = (50, None)
    """None leaves the choice to `bracket`."""


def main(config: Config) -> None:
    (put, stock), price, _ = _reference.any_time_contracts()["put at 100"]
    # The one-touch has a closed form, from the first passage of Brownian motion.
    calm = ja.BlackScholes(spot=90, rate=0.04, vol=0.2)
    cases = {
        "one-touch": (lambda prices: 1.0 * (prices[0] >= 100), calm, 0.6213),
        "put, as a function": (lambda prices: 100 - prices[0], stock, price),
    }
    rows, key = [], jax.random.key(config.seed)
    for name, (payoff, model, truth) in list(cases.items())[: 1 if config.quick else None]:
        for dates in config.dates:
            result = ja.bracket(ja.Option(payoff, put.exercise), model, key=key, dates=dates)
            order = re.search(r"power (\S+)\.", result.caveats[0])
            rows.append(
                {
                    "contract": name,
                    "dates": len(result.times) - 1,
                    "on the grid": round(float(result.price), 4),
                    "measured order": order[1] if order else "none",
                    "said to be left out": result.caveats[0].split()[-1].rstrip("."),
                    "truly left out": round(truth - float(result.price), 4),
                }
            )
    write_table(config, "left_out_estimates", rows)


if __name__ == "__main__":
    main(configure(Config, dates=(2,)))
