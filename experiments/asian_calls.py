"""American calls on an average, beside the finite differences of Longstaff and Schwartz (2001)."""

import dataclasses

import _reference
import jax
from _harness import BaseConfig, configure, write_table

import jaxopt_amer as ja


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    spots: tuple[int, ...] = (80, 90, 100, 110, 120)
    dates: int | None = None
    """The exercise grid. None is the default of `bracket`."""


def main(config: Config) -> None:
    rows, key = [], jax.random.key(config.seed)
    for spot in config.spots:
        result = ja.bracket(*_reference.asian_call(spot), key=key, dates=config.dates)
        price, lower = _reference.ASIAN_PRICES[spot], result.lower
        rows.append(
            {
                "spot": spot,
                "published": price,
                "lower": round(float(lower.value), 4),
                "dates": len(result.times) - 1,
                "upper, on the grid": round(float(result.upper.value), 4),
                "stderr": round(float(lower.stderr), 4),
                "within 0.06 + 3 stderr": bool(abs(lower.value - price) < 0.06 + 3 * lower.stderr),
            }
        )
    write_table(config, "asian_calls", rows)


if __name__ == "__main__":
    main(configure(Config, spots=(110,), dates=4))
