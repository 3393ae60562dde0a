"""Two pinned processes that share a chaos pass or a bound, against two that each do all of it.

The chaos pass is Lelong's (2016) scaling test: a 40-asset geometric put, degree 2, 200,000 paths.
"""

import dataclasses
import json
import math
import statistics
import sys
import tempfile
from pathlib import Path

import _cluster
from _harness import BaseConfig, configure, write_table


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    row: int = 5
    """Of bermudan_geometric_put.csv."""
    paths: int = 200_000
    bound_paths: int = 500_000
    rounds: int = 3
    workers: int = 512
    """The projection's size."""


def run(config: Config, present: int, joined: int) -> dict[str, float]:
    """The mean figures of `present` processes, which are one group or each on its own."""
    with tempfile.TemporaryDirectory() as meeting:

        def arguments(address: str, number: int) -> list[str]:
            sizes = (joined, number, config.row, config.paths, config.bound_paths, meeting, present)
            return [str(Path(__file__).with_name("_parallel_worker.py")), address, *map(str, sizes)]

        with _cluster.launched(present, arguments) as workers:
            outputs = [worker.communicate(timeout=600) for worker in workers]
    if not outputs[0][0]:
        sys.exit(outputs[0][1])
    found = [json.loads(output) for output, _ in outputs]
    return {name: statistics.mean(own[name] for own in found) for name in found[0]}


def projection(alone: dict[str, float], pair: dict[str, float], workers: int) -> dict[str, object]:
    """Each worker takes its share of whole blocks, then log₂(workers) exchanges like the pair's."""
    blocks = math.ceil(math.ceil(alone["paths"] / 256) / workers)
    compute = alone["chaos"] * 256 * blocks / alone["paths"]
    exchange = pair["exchange"] * math.log2(workers)
    return {
        "workers (a projection)": workers,
        "bytes exchanged": pair["chaos bytes"],
        "compute ms": round(1e3 * compute, 2),
        "exchange ms": round(1e3 * exchange, 2),
        "efficiency": round(alone["chaos"] / workers / (compute + exchange), 2),
    }


def main(config: Config) -> None:
    if not _cluster.is_private():
        print("The host's name does not resolve to loopback, so no ports are opened.")
        write_table(config, "parallel_efficiency", [run(config, 1, 1)])
        return
    groups = [(1, 1), (2, 1), (2, 2)]
    rounds = [[run(config, *group) for group in groups] for _ in range(config.rounds)]
    alone, apart, pair = (
        {name: statistics.median(found[name] for found in runs) for name in runs[0]}
        for runs in zip(*rounds, strict=True)
    )
    rows = [
        {
            "task": name,
            "one process, s": round(alone[task], 3),
            "two apart, s": round(apart[task], 3),
            "two joined, s": round(pair[task], 3),
            "efficiency": round(
                statistics.median(x[1][task] / (2 * x[2][task]) for x in rounds), 2
            ),
        }
        for task, name in (("chaos", "one chaos pass"), ("bound", "one lower bound"))
    ]
    write_table(config, "parallel_efficiency", rows)
    write_table(config, "parallel_projection", [projection(apart, pair, config.workers)])


if __name__ == "__main__":
    main(configure(Config, row=1, paths=4096, bound_paths=4096, rounds=1))
