"""The arithmetic of the walk and of the fit, as a share of this machine's matrix product.

Both are warm, on the five-asset max-call. JAX's profiler says where the walk's time goes, and
Python's where the fit's does.
"""

import collections
import cProfile
import dataclasses
import functools
import gzip
import json
import pstats
import tempfile
from collections.abc import Callable
from pathlib import Path

import _reference
import jax
import numpy as np
from _harness import BaseConfig, configure, timed_warm, write_table

import jaxopt_amer as ja

# A kernel's kind is that of the first of these words in its name.
KERNELS = {
    "the hidden layer, with its activation": ("add_multiply", "tanh"),
    "the output layer": ("dot", "ynn"),
    "features and their logarithms": ("concatenate", "reduce"),
    "normals": ("xor", "add_divide"),
    "exponentials": ("exponential",),
    "other arithmetic and copies": ("",),
}
FUNCTIONS = {
    "the normal equations": "products",
    "solves": "_solve",
    "trial steps": "residuals_of",
}


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    paths: int = 32_768
    side: int = 2048
    """Of the matrices."""


def kernel_shares(job: Callable[[], object]) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, create_perfetto_trace=True):
            jax.block_until_ready(job())
        trace = gzip.decompress(next(Path(folder).rglob("perfetto_trace.json.gz")).read_bytes())
    spent = collections.Counter()
    for event in json.loads(trace)["traceEvents"]:
        name = event.get("args", {}).get("hlo_op", "while")
        if not name.startswith(("while", "cond", "call")):  # Those only hold other kernels.
            kind = next(kind for kind, words in KERNELS.items() if any(x in name for x in words))
            spent[kind] += event.get("dur", 0)
    return {kind: spent[kind] / spent.total() for kind in KERNELS}


def function_shares(job: Callable[[], object]) -> tuple[dict[str, float], int]:
    """Of the calling thread's time; and how many steps the fit took."""
    with cProfile.Profile() as profile:
        jax.block_until_ready(job())
    found = pstats.Stats(profile).get_stats_profile()
    calls = found.func_profiles
    spent = {kind: calls[name].cumtime / found.total_tt for kind, name in FUNCTIONS.items()}
    return spent | {"targets, and the rest": 1 - sum(spent.values())}, int(calls["improve"].ncalls)


def main(config: Config) -> None:
    contract, key = _reference.max_call(5, 100), jax.random.key(config.seed)
    method, draws, dates = ja.ValueNetwork(), 128, 9
    policy = method.fit(*contract, key=key)
    martingale = ja.ValueMartingale(policy, inner_draws=draws).fit(*contract, key=key)
    width, inputs = policy.networks.layers.inner.shape[-2:]
    weights = (width + 1) * (inputs + 1) - 1
    matrix = jax.numpy.ones((config.side, config.side), np.float32)
    walk = functools.partial(ja.upper_bound, martingale, *contract, key=key, paths=config.paths)
    fit = functools.partial(method.fit, *contract, key=key)
    walk()
    in_fit, steps = function_shares(fit)
    # A pass of the network, and a step of the fit, whose normal equations are symmetric.
    a_draw, a_step = 2 * weights, weights**2
    jobs = {
        "matrix product": (lambda: matrix @ matrix, 2 * config.side**3, {}),
        "walk": (walk, config.paths * dates * draws * a_draw, kernel_shares(walk)),
        "fit": (fit, method.paths * (dates * method.inner_draws * a_draw + steps * a_step), in_fit),
    }
    rates = {name: work / timed_warm(job, 7)[1] / 1e9 for name, (job, work, _) in jobs.items()}
    rows = [
        {
            "job": name,
            "GFLOP/s": round(rate),
            "share": f"{rate / rates['matrix product']:.0%}",
            "its time": "; ".join(f"{kind} {x:.0%}" for kind, x in jobs[name][2].items()),
        }
        for name, rate in rates.items()
    ]
    write_table(config, "machine_shares", rows)


if __name__ == "__main__":
    main(configure(Config, paths=512, side=64))
