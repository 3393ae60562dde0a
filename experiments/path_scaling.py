"""Time and peak memory of both bounds as the paths grow tenfold."""

import dataclasses
import functools

import _reference
import jax
from _harness import BaseConfig, configure, peak_megabytes, timed, write_table

import jaxopt_amer as ja


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    paths: int = 4096
    """The upper bound's smallest sample. The lower bound's is 25 times this."""
    growths: int = 2


def main(config: Config) -> None:
    contract, key = _reference.max_call(2, 100), jax.random.key(config.seed)
    policy = ja.ValueNetwork().fit(*contract, key=key)
    martingale = ja.ValueMartingale(policy).fit(*contract, key=key)
    bounds = {
        "lower": (functools.partial(ja.lower_bound, policy, *contract), 25 * config.paths),
        "upper": (functools.partial(ja.upper_bound, martingale, *contract), config.paths),
    }
    for bound, paths in bounds.values():
        bound(key=key, paths=paths)  # Compiling takes more memory than running.
    rows = []
    for name, (bound, fewest) in bounds.items():
        for paths in (fewest * 10**power for power in range(config.growths + 1)):
            seconds = timed(functools.partial(bound, key=key, paths=paths))[1]
            cost = {"seconds": round(seconds, 3), "peak MB so far": peak_megabytes()}
            rows.append({"bound": name, "paths": paths} | cost)
    write_table(config, "path_scaling", rows)


if __name__ == "__main__":
    main(configure(Config, paths=256, growths=1))
