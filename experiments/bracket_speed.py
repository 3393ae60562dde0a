"""The five-asset max-call from a cold start, beside QuantLib's `MCAmericanBasketEngine`.

Each run is a whole new process, so imports and compilation count.
"""

import compileall
import dataclasses
import statistics
import tempfile
from typing import Any

from _harness import BaseConfig, configure, write_table
from _processes import HERE, QUANTLIB, run


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    repeats: int = 3
    quantlib_paths: int = 200_000
    cached: bool = True
    """Also time a second run, which finds its compiled code in the cache."""


def main(config: Config) -> None:
    contract = str(HERE.parent / "examples" / "max_call.toml")
    ours = ["-m", "jaxopt_amer", "bracket", contract, "--json", "--seed", str(config.seed)]
    # pip does this for an installed package, such as QuantLib, but not for a checkout.
    compileall.compile_dir(HERE.parent / "jaxopt_amer", quiet=1)
    entrants = {
        "QuantLib": ["-c", QUANTLIB, str(config.quantlib_paths)],
        "jaxopt-amer, first run": ours,
    }
    if config.cached:
        entrants["jaxopt-amer, later runs"] = ours

    def one_round() -> list[tuple[float, float, dict[str, Any]]]:
        with tempfile.TemporaryDirectory() as empty_cache:
            return [run(entrant, empty_cache) for entrant in entrants.values()]

    # Interleaved, so that a drift in the machine's speed touches all alike.
    rounds = [one_round() for _ in range(config.repeats)]
    results = list(zip(*rounds, strict=True))
    seconds = [statistics.median(result[0] for result in runs) for runs in results]
    rows = [
        {
            "program": name,
            "95% interval": "[{:.3f}, {:.3f}]".format(*runs[0][2]["interval"]),
            "seconds": round(median, 2),
            "times QuantLib": round(median / seconds[0], 2),
            "peak MB": round(max(result[1] for result in runs)),
        }
        for name, runs, median in zip(entrants, results, seconds, strict=True)
    ]
    write_table(config, "bracket_speed", rows)


if __name__ == "__main__":
    main(configure(Config, repeats=1, quantlib_paths=2_000, cached=False))
