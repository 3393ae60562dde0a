"""Sensitivities of a ten-asset geometric put against its one-asset reduction, and their cost."""

import dataclasses

import _reference
import jax
import jax.numpy as jnp
import numpy as np
from _harness import BaseConfig, configure, timed_warm, write_table

import jaxopt_amer as ja
from jaxopt_amer.derivatives.pathwise import DERIVATIVES


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    paths: int = 500_000
    row: int = 2
    """Of bermudan_geometric_put.csv."""


def main(config: Config) -> None:
    row, key = _reference.rows("bermudan_geometric_put")[config.row], jax.random.key(config.seed)
    option, model = _reference.geometric_put(row)
    policy = ja.ValueNetwork().fit(option, model, key=key)
    given = {"key": key, "paths": config.paths}
    found, seconds = timed_warm(lambda: ja.sensitivities(policy, option, model, **given))
    bound_seconds = timed_warm(lambda: ja.lower_bound(policy, option, model, **given))[1]

    each = jnp.ones(int(row["assets"]))
    market = (row["spot"] * each, row["vol"] * each, row["rate"], row["correlation"])
    exact = jax.jit(jax.grad(lambda inputs: _reference.geometric_reduction(row, *inputs)))(market)
    rows = [
        {
            "sensitivity": name,
            "exact": float(np.mean(truth)),
            "mean over assets": float(np.mean(estimate.value)),
            "worst error": f"{np.abs(estimate.value / truth - 1).max():.2%}",
            "worst, in stderrs": round(
                float(np.max(abs(estimate.value - truth) / estimate.stderr)), 1
            ),
        }
        for name, truth in zip(DERIVATIVES, exact, strict=True)
        for estimate in [getattr(found, name)]
    ]
    write_table(config, "sensitivities", rows)
    cost = {"seconds": round(seconds, 2), "in lower bounds": round(seconds / bound_seconds, 2)}
    write_table(config, "sensitivities_cost", [{"paths": config.paths} | cost])


if __name__ == "__main__":
    main(configure(Config, paths=4096, row=1))
