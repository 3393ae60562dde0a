"""Time and peak memory of `jaxopt-amer book` as its file grows tenfold."""

import dataclasses
import datetime
import tempfile
from pathlib import Path
from typing import Literal

import _processes
import numpy as np
from _harness import BaseConfig, configure, write_table

AS_OF = datetime.date(2027, 1, 4)
BLOCK = 1000


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    rows: int = 10_000
    """The smallest file, in whole thousands."""
    growths: int = 2
    exercise: Literal["american", "european"] = "american"
    quotes: bool = False
    """Give market prices in place of vols, so that each row needs an implied vol."""
    peer: Path | None = None
    """Another checkout, such as a release, to run on the same files."""


def write_book(path: Path, rows: int, config: Config) -> None:
    random = np.random.default_rng(config.seed)
    low, high = (0, 70, 7, 0.0, 0.0, 10), (1, 130, 730, 0.08, 0.05, 60)
    last = "mid" if config.quotes else "vol"
    with path.open("w", encoding="utf-8") as file:
        file.write(f"id,type,spot,strike,expiry,rate,dividend_yield,{last}\n")
        for start in range(0, rows, BLOCK):
            draws = random.uniform(low, high, (BLOCK, 6)).tolist()
            for row, (side, spot, days, rate, dividend, vol) in enumerate(draws, start):
                kind, expiry = "PC"[side < 0.5], AS_OF + datetime.timedelta(int(days))
                payoff = max(spot - 100 if kind == "C" else 100 - spot, 0)
                # Above the payoff and the most that carry can add, a price has an implied vol.
                quote = payoff + 10 * days / 365 + 0.1 * vol * (days / 365) ** 0.5
                figure = f"{quote:.2f}" if config.quotes else f"{vol:.1f}%"
                market = f"{rate:.4f},{dividend:.4f},{figure}"
                file.write(f"T{row},{kind},{spot:.2f},100,{expiry},{market}\n")


def measure(config: Config, rows: int) -> list[dict[str, object]]:
    table = []
    with tempfile.TemporaryDirectory() as folder:
        book, output = Path(folder, "book.csv"), Path(folder, "priced.csv")
        write_book(book, rows, config)
        flags = [book, "--output", output, "--as-of", AS_OF, "--exercise", config.exercise]
        for name, checkout in _processes.checkouts(config.peer).items():
            command = ["-m", "jaxopt_amer", "book", *map(str, flags)]
            seconds, megabytes, _ = _processes.run(command, checkout=checkout)
            with output.open(encoding="utf-8") as lines:
                priced = sum(line.endswith(",ok\n") for line in lines)
            cost = {"seconds": round(seconds, 1), "peak MB": megabytes}
            table.append({"rows": f"{rows:,}", "code": name, "rows ok": f"{priced:,}", **cost})
    return table


def main(config: Config) -> None:
    sizes = [config.rows * 10**power for power in range(config.growths + 1)]
    write_table(config, "book_scaling", [row for rows in sizes for row in measure(config, rows)])


if __name__ == "__main__":
    main(configure(Config, rows=1000, growths=0, exercise="european"))
