"""The five-asset max-call from a cold start, beside QuantLib's `MCAmericanBasketEngine`.

Each run is a whole new process, so imports and compilation count.
"""

import dataclasses
import statistics
import tempfile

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
    with tempfile.TemporaryDirectory() as cache:
        entrants = {
            "QuantLib": (["-c", QUANTLIB, str(config.quantlib_paths)], "off"),
            "jaxopt-amer, first run": (ours, "off"),
        }
        if config.cached:
            run(ours, cache)
            entrants["jaxopt-amer, later runs"] = (ours, cache)
        # Interleaved, so that a drift in the machine's speed touches all alike.
        rounds = [[run(*entrant) for entrant in entrants.values()] for _ in range(config.repeats)]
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
