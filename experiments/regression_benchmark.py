"""Longstaff-Schwartz against exact Bermudan prices, and its speed beside QuantLib."""

import dataclasses
import statistics

import _quantlib
import _reference
import jax
import QuantLib as ql
from _harness import BaseConfig, configure, timed, timed_warm, write_table

import jaxopt_amer as ja


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    paths: int = 100_000
    """For the fit, and again for the valuation, in the speed test."""
    accuracy_paths: int = 1_000_000
    degree: int = 3
    rounds: int = 3
    most: int | None = None
    """Stop after this many rows of the table."""


def fit_and_value(config: Config, contract: _reference.Contract, paths: int) -> ja.Estimate:
    key = jax.random.key(config.seed)
    policy = ja.LongstaffSchwartz(degree=config.degree, paths=config.paths).fit(*contract, key=key)
    return ja.lower_bound(policy, *contract, key=key, paths=paths)


def accuracy(config: Config) -> None:
    rows = []
    for row in _reference.rows("bermudan_put")[: config.most]:
        bound = fit_and_value(config, _reference.bermudan_put(row), config.accuracy_paths)
        error, stderr = float(bound.value) - row["price"], float(bound.stderr)
        terms = {name: row[name] for name in ("spot", "maturity", "vol", "price")}
        found = {"error": round(error, 4), "stderr": round(stderr, 4)}
        rows.append(terms | found | {"within 0.01 + 3 stderr": abs(error) <= 0.01 + 3 * stderr})
    write_table(config, "regression_accuracy", rows)


def speed(config: Config) -> None:
    row = _reference.rows("bermudan_put")[0]
    option = _quantlib.american("put", row["strike"], row["maturity"])
    engine = ql.MCAmericanEngine(
        _quantlib.process(row["spot"], row["rate"], row["vol"]),
        "pseudorandom",
        timeSteps=int(row["dates"]),
        polynomOrder=config.degree,
        nCalibrationSamples=config.paths,
        requiredSamples=config.paths,
        seed=1,
    )
    contract, rounds = _reference.bermudan_put(row), []
    # Taking turns exposes both to the same drift in the machine's speed.
    for _ in range(config.rounds):
        option.setPricingEngine(engine)  # This drops QuantLib's cached result.
        theirs, their_seconds = timed(option.NPV)
        ours, our_seconds = timed_warm(lambda: fit_and_value(config, contract, config.paths))
        rounds.append((their_seconds, our_seconds))
    their_seconds, our_seconds = map(statistics.median, zip(*rounds, strict=True))
    entrants = [("QuantLib", theirs, their_seconds), ("jaxopt_amer", ours.value, our_seconds)]
    rows = [
        {
            "program": name,
            "value": round(float(value), 4),
            "seconds": round(seconds, 3),
            "speed-up": round(their_seconds / seconds, 1),
        }
        for name, value, seconds in entrants
    ]
    write_table(config, "regression_speed", rows)


if __name__ == "__main__":
    chosen = configure(Config, paths=4096, accuracy_paths=4096, rounds=1, most=1)
    speed(chosen)
    accuracy(chosen)
