"""The callable notes of Becker, Cheridito and Jentzen (2019), each from a cold start."""

import dataclasses
import json

import _processes
import _reference
import _stopping
import jax
from _harness import BaseConfig, configure, write_table

import jaxopt_amer as ja


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    rows: tuple[int, ...] = tuple(range(12))
    share: float = 0.5
    """The tolerance is this share of the published width."""
    child: bool = False
    """Bracket the one row in this process, and print JSON."""


def main(config: Config) -> None:
    published, table = _reference.rows("callable_note_published"), []
    for number in config.rows:
        row = published[number]
        width = row["high"] - row["low"]
        tolerance = config.share * width / row["high"]
        if config.child:
            key, contract = jax.random.key(config.seed), _stopping.published_note(row)
            interval = ja.bracket(*contract, key=key, tolerance=tolerance).interval()
            return print(json.dumps({"interval": [float(end) for end in interval]}))
        given = {"rows": number, "share": config.share, "seed": config.seed}
        flags = [f"--{name}={value}" for name, value in given.items()]
        seconds, megabytes, found = _processes.run([__file__, "--child", *flags])
        low, high = found["interval"]
        table.append(
            {
                "assets": int(row["assets"]),
                "correlation": row["correlation"],
                "published": f"[{row['low']:.3f}, {row['high']:.3f}]",
                "95% interval": f"[{low:.3f}, {high:.3f}]",
                "overlap": "yes" if low <= row["high"] and row["low"] <= high else "no",
                "width ratio": round((high - low) / width, 2),
                "seconds": round(seconds),
                "their GPU seconds": int(row["gpu_seconds"]),
                "peak MB": megabytes,
            }
        )
        print(table[-1], flush=True)
    write_table(config, "callable_notes", table)


if __name__ == "__main__":
    main(configure(Config, rows=(0,), share=20))
