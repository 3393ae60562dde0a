"""All the max-calls of Becker, Cheridito and Jentzen (2019), beside their 95% intervals.

Each row is saved as it ends, and a second run goes on from there. Delete max_call_table.jsonl in
the output folder to start afresh.
"""

import dataclasses
import json
from pathlib import Path
from typing import Any

import _reference
import jax
from _harness import BaseConfig, configure, peak_megabytes, timed, write_table

import jaxopt_amer as ja


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    most: int | None = None
    """Stop after this many rows."""


def allowed_width(row: dict[str, Any]) -> float:
    share = 1 / 3 if row["vols"] == "equal" and row["assets"] >= 20 else 1
    return share * (row["interval_high"] - row["interval_low"])


def measure(row: dict[str, Any], seed: int) -> dict[str, Any]:
    tolerance = 0.9 * allowed_width(row) / row["interval_high"]
    contract = _reference.max_call(row["assets"], row["spot"], row["vols"])
    key = jax.random.key(seed)
    result, seconds = timed(lambda: ja.bracket(*contract, key=key, tolerance=tolerance))
    low, high = map(float, result.interval())
    return {"low": low, "high": high, "seconds": seconds, "megabytes": peak_megabytes()}


def finished_rows(journal: Path) -> dict[str, dict[str, Any]]:
    lines = journal.read_text().splitlines() if journal.exists() else []
    # A line cut short by an interruption is measured again.
    records = [json.loads(line) for line in lines if line.endswith("}")]
    return {record["name"]: record for record in records}


def report(row: dict[str, Any], found: dict[str, Any]) -> dict[str, Any]:
    low, high, theirs = found["low"], found["high"], (row["interval_low"], row["interval_high"])
    return {
        "vols": row["vols"],
        "assets": row["assets"],
        "spot": row["spot"],
        "ours": f"[{low:.3f}, {high:.3f}]",
        "published": "[{:.3f}, {:.3f}]".format(*theirs),
        "width ratio": round((high - low) / (theirs[1] - theirs[0]), 2),
        "narrow enough": high - low < allowed_width(row),
        "overlaps": low <= theirs[1] and high >= theirs[0],
        "seconds": round(found["seconds"], 1),
        "their GPU seconds": row["gpu_seconds"] or "",
        "peak MB so far": found["megabytes"],
    }


def main(config: Config) -> None:
    journal = config.output / "max_call_table.jsonl"
    done, rows = finished_rows(journal), []
    for row in _reference.rows("max_call_published")[: config.most]:
        name = f"{row['vols']} {row['assets']:g} {row['spot']:g}, seed {config.seed}"
        if name not in done:
            done[name] = {"name": name} | measure(row, config.seed)
            with journal.open("a") as file:
                file.write("\n" + json.dumps(done[name]))
        rows.append(report(row, done[name]))
    write_table(config, "max_call_table", rows)


if __name__ == "__main__":
    main(configure(Config, most=1))
