"""Two pinned processes that share a chaos pass or a bound, against two that each do all of it.

The chaos pass is Lelong's (2016) scaling test: a 40-asset geometric put, degree 2, 200,000 paths.
"""

import dataclasses
import math
import statistics
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from subprocess import Popen
from typing import Any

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


def group(config: Config, joined: int) -> AbstractContextManager[list[Popen[str]]]:
    """Two processes, which are one group or each on its own."""

    def arguments(address: str, number: int) -> list[str]:
        sizes = (joined, number, config.row, config.paths, config.bound_paths)
        return [str(Path(__file__).with_name("_parallel_worker.py")), address, *map(str, sizes)]

    return _cluster.launched(2, arguments)


def ask(workers: Sequence[Any], task: str) -> float:
    """The mean answer of workers that all begin the task now."""
    for worker in workers:
        print(task, file=worker.stdin, flush=True)
    return statistics.mean(
        float(worker.stdout.readline() or sys.exit(worker.stderr.read())) for worker in workers
    )


def compared(config: Config, task: str, apart: Any, pair: Any) -> dict[str, Any]:
    """The groups take turns, so that a drift in the machine's speed touches all alike."""
    groups = (apart, pair, apart[:1])
    rounds = [[ask(workers, task) for workers in groups] for _ in range(config.rounds + 1)][1:]
    both, joined, alone = (statistics.median(seconds) for seconds in zip(*rounds, strict=True))
    ratios = sorted(seconds[0] / (2 * seconds[1]) for seconds in rounds)
    return {
        "task": task,
        "one process, s": round(alone, 3),
        "two apart, s": round(both, 3),
        "two joined, s": round(joined, 3),
        "efficiency": round(statistics.median(ratios), 2),
        "range": f"{ratios[0]:.2f} to {ratios[-1]:.2f}",
    }


def projection(config: Config, one_pass: float, pair: Any) -> dict[str, object]:
    """Each worker takes its share of whole blocks, then log₂(workers) exchanges like the pair's."""
    blocks = math.ceil(math.ceil(config.paths / 256) / config.workers)
    compute = one_pass * 256 * blocks / config.paths
    exchange = ask(pair, "exchange") * math.log2(config.workers)
    return {
        "workers (a projection)": config.workers,
        "bytes exchanged": round(ask(pair, "bytes")),
        "compute ms": round(1e3 * compute, 2),
        "exchange ms": round(1e3 * exchange, 2),
        "efficiency": round(one_pass / config.workers / (compute + exchange), 2),
    }


def main(config: Config) -> None:
    tasks = ("chaos", "bound")
    with group(config, 1) as apart:
        if not _cluster.is_private():
            print("The host's name does not resolve to loopback, so no ports are opened.")
            rows = [{"task": task, "two apart and cold, s": ask(apart, task)} for task in tasks]
            return write_table(config, "parallel_efficiency", rows)
        with group(config, 2) as pair:
            rows = [compared(config, task, apart, pair) for task in tasks]
            projected = projection(config, rows[0]["two apart, s"], pair)
    write_table(config, "parallel_efficiency", rows)
    write_table(config, "parallel_projection", [projected])


if __name__ == "__main__":
    main(configure(Config, row=1, paths=4096, bound_paths=4096, rounds=1))
