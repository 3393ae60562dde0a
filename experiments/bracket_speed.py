"""The five-asset max-call from a cold start, beside QuantLib's `MCAmericanBasketEngine`.

Each run is a whole new process, so imports and compilation count.
"""

import dataclasses
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from _harness import BaseConfig, configure, peak_megabytes, write_table

HERE = Path(__file__).parent
QUANTLIB = """
import json, sys
import QuantLib as ql
import _quantlib
option = ql.BasketOption(
    ql.MaxBasketPayoff(_quantlib.payoff("call", 100)),
    ql.AmericanExercise(_quantlib.TODAY, _quantlib.date(3)),
)
identity = [[float(i == j) for j in range(5)] for i in range(5)]
stocks = ql.StochasticProcessArray([_quantlib.process(100, 0.05, 0.2, 0.1)] * 5, identity)
paths = int(sys.argv[1])
option.setPricingEngine(ql.MCAmericanBasketEngine(
    stocks, "pseudorandom", timeSteps=9, polynomOrder=2, seed=1,
    nCalibrationSamples=paths // 10, requiredSamples=paths,
))
reach = 1.96 * option.errorEstimate()
print(json.dumps({"interval": [option.NPV() - reach, option.NPV() + reach]}))
"""


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    repeats: int = 3
    quantlib_paths: int = 200_000
    cached: bool = True
    """Also time a second run, which finds its compiled code in the cache."""


def run(arguments: list[str], cache: str) -> tuple[float, float, list[float]]:
    """A new process's seconds, peak megabytes and printed interval."""
    start = time.perf_counter()
    environment = os.environ | {"JAXOPT_AMER_CACHE": cache}
    command = [sys.executable, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=HERE, env=environment) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        usage = os.wait4(process.pid, 0)[2]
    return time.perf_counter() - start, peak_megabytes(usage), json.loads(output)["interval"]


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
            "95% interval": "[{:.3f}, {:.3f}]".format(*runs[0][2]),
            "seconds": round(median, 2),
            "times QuantLib": round(median / seconds[0], 2),
            "peak MB": round(max(result[1] for result in runs)),
        }
        for name, runs, median in zip(entrants, results, seconds, strict=True)
    ]
    write_table(config, "bracket_speed", rows)


if __name__ == "__main__":
    main(configure(Config, repeats=1, quantlib_paths=2_000, cached=False))
