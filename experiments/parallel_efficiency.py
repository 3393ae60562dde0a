"""Two pinned processes against one, on a chaos pass and on a bound, and a projection to 512.

The chaos pass is Lelong's (2016) scaling test: a 40-asset geometric put, degree 2, 200,000 paths.
"""

import dataclasses
import json
import math
import sys
from pathlib import Path

import _cluster
from _harness import BaseConfig, configure, write_table


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    row: int = 5
    """Of bermudan_geometric_put.csv."""
    paths: int = 200_000
    bound_paths: int = 500_000
    workers: int = 512
    """The projection's size."""


def run(config: Config, processes: int) -> dict[str, float]:
    def arguments(address: str, number: int) -> list[str]:
        sizes = (processes, number, config.row, config.paths, config.bound_paths)
        return [str(Path(__file__).with_name("_parallel_worker.py")), address, *map(str, sizes)]

    with _cluster.launched(processes, arguments) as workers:
        outputs = [worker.communicate() for worker in workers]
    if not outputs[0][0]:
        sys.exit(outputs[0][1])
    return json.loads(outputs[0][0])


def projection(alone: dict[str, float], pair: dict[str, float], workers: int) -> dict[str, object]:
    """Each worker takes its share of whole blocks, then log₂(workers) exchanges like the pair's."""
    blocks = math.ceil(math.ceil(alone["paths"] / 256) / workers)
    compute = alone["chaos"] * 256 * blocks / alone["paths"]
    exchange = pair["exchange"] * math.log2(workers)
    return {
        "workers (a projection)": workers,
        "compute ms": round(1e3 * compute, 2),
        "exchange ms": round(1e3 * exchange, 2),
        "efficiency": round(alone["chaos"] / workers / (compute + exchange), 2),
    }


def main(config: Config) -> None:
    alone = run(config, 1)
    if not _cluster.is_private():
        print("The host's name does not resolve to loopback, so no ports are opened.")
        write_table(config, "parallel_efficiency", [alone])
        return
    pair = run(config, 2)
    rows = [
        {
            "task": name,
            "one core, s": round(alone[task], 3),
            "two processes, s": round(pair[task], 3),
            "efficiency": round(alone[task] / (2 * pair[task]), 2),
            "bytes summed in each exchange": pair[f"{task} bytes"],
        }
        for task, name in (("chaos", "one chaos pass"), ("bound", "one lower bound"))
    ]
    write_table(config, "parallel_efficiency", rows)
    write_table(config, "parallel_projection", [projection(alone, pair, config.workers)])


if __name__ == "__main__":
    main(configure(Config, row=1, paths=4096, bound_paths=4096))
