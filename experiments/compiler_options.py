"""What each compiler option gains: the largest rise in a program's time when it is left out.

The programs are those that a few typical jobs call. Each is compiled and run with all its options
and without one, in turns. An option stays in the package only if some rise is at least a tenth.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any
from unittest import mock

import _one_asset
import _reference
import jax
import numpy as np
from _harness import BaseConfig, configure, timed, write_table

import jaxopt_amer as ja

PASSES = "xla_disable_hlo_passes"
# Shorter times are mostly noise, and matter to nobody.
SHORTEST = {"compiling": 0.01, "running": 2e-4}


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    repeats: int = 3


def run_jobs(config: Config) -> Iterator[str]:
    """Names each job just before it runs."""
    key, (call, stocks) = jax.random.key(config.seed), _reference.max_call(5, 100)
    stock, put = ja.BlackScholes(spot=100, rate=0.07, vol=0.3), ja.Put(strike=100)
    yield "tree"
    ja.price_book(**_one_asset.random_book(64, config.seed), engine=ja.BinomialTree(steps=37))
    if config.quick:
        return
    yield "book"
    ja.price_book(**_one_asset.random_book(1024, config.seed))
    yield "greeks"
    ja.greeks(ja.Option(put, ja.American(maturity=1)), stock)
    yield "grid"
    weeks = np.arange(1, 105) / 52
    ja.price(ja.Convertible(notional=100, ratio=1, times=weeks, coupon=4, coupon_times=[2]), stock)
    yield "max-call"
    ja.bracket(call, stocks, key=key)
    yield "swing"
    ja.bracket(ja.Option(put, ja.Bermudan(maturity=1, dates=12), rights=3), stock, key=key)
    yield "chaos"
    ja.WienerChaos(degree=2, paths=20_000).fit(call, stocks, key=key)


def programs(config: Config) -> dict[str, tuple[Any, dict[str, Any], Any]]:
    """For each that has options: its lowered form, those options, and its arguments."""
    found, job, jit = {}, [""], jax.jit

    def recording(function: Any, *, compiler_options: Any = None, **settings: Any) -> Any:
        plain = jit(function, **settings)

        def call(*given: Any) -> Any:
            static = np.atleast_1d(settings.get("static_argnums", ()))
            moving = [x for place, x in enumerate(given) if place not in static]
            name = f"{job[0]}: {function.__name__}"
            found.setdefault(name, (plain.lower(*given), compiler_options, moving))
            return plain(*given)

        call.lower = plain.lower
        return call if compiler_options else plain

    with mock.patch.object(jax, "jit", lambda *x, **y: recording(*x, **y) if x else jit(**y)):
        for job[0] in run_jobs(config):
            pass
    return found


def each_left_out(options: dict[str, Any]) -> dict[str, dict[str, Any]]:
    passes = [name for name in options.get(PASSES, "").split(",") if name]
    plain = {x: {k: v for k, v in options.items() if k != x} for x in options if x != PASSES}
    return plain | {x: options | {PASSES: ",".join(y for y in passes if y != x)} for x in passes}


def seconds(lowered: Any, options: dict[str, Any], given: Any) -> tuple[float, float]:
    program, compiling = timed(functools.partial(lowered.compile, options))
    first, *later = (timed(lambda: program(*given))[1] for _ in range(8))
    # Some of the machine code is only made at the first call.
    return compiling + first - min(later), min(later)


def main(config: Config) -> None:
    best: dict[str, tuple[float, str, str]] = {}
    for program, (lowered, options, given) in programs(config).items():
        trials = {"nothing": options} | each_left_out(options)
        turns = []
        for _ in range(config.repeats):
            jax.clear_caches()
            turns.append([seconds(lowered, own, given) for own in trials.values()])
        usual, *others = np.maximum(np.min(turns, axis=0), list(SHORTEST.values()))
        for name, times in zip(list(trials)[1:], others, strict=True):
            rises = [(x, program, part) for x, part in zip(times / usual, SHORTEST, strict=True)]
            best[name] = max(best.get(name, (0, "", "")), *rises)
    rows = [
        {"left out": name, "program": program, "part": part, "times": f"{rise:.2f}"}
        for name, (rise, program, part) in sorted(best.items())
    ]
    write_table(config, "compiler_options", rows)


if __name__ == "__main__":
    main(configure(Config, repeats=1))
