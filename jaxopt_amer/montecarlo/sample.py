"""Whole paths, for a user's own loop."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxopt_amer.contracts.option import Option
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo import paths as blocks_of_paths
from jaxopt_amer.montecarlo.blocks import block_size, gathered
from jaxopt_amer.montecarlo.bounds import require_finite
from jaxopt_amer.montecarlo.draws import Draws
from jaxopt_amer.montecarlo.memory import require_memory
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.support.formatting import Readable
from jaxopt_amer.support.inputs import count
from jaxopt_amer.support.settings import entry_point


class Sample(Readable):
    """Simulated paths, as the chaos functions and `fit_paths` take them. Date 0 is today.

    Attributes:
        normals: the independent standard normals that drove each step.
        payoffs: what stopping on each date pays, with any flows up to it, discounted to today.
            It is negated where the issuer exercises. A date that allows no exercise has zero, or
            -inf if the payoffs are `signed`.
    """

    times: Float[Array, " dates"]
    normals: Float[Array, "paths steps factors"]
    prices: Float[Array, "paths dates assets"]
    payoffs: Float[Array, "paths dates"]
    signed: bool = eqx.field(static=True, default=False)


@entry_point
def simulate(
    option: Option,
    model: Model,
    *,
    key: PRNGKeyArray,
    paths: int = 10_000,
    dates: int | None = None,
) -> Sample:
    """Paths on the option's dates. No built-in fit or bound uses them, even under the same key.

    Args:
        dates: the grid of an American option, 50 by default.
    """
    problem, paths = Problem.of(option, model, dates=dates), count("paths", paths)
    numbers = blocks_of_paths.numbers_per_path(problem)
    require_memory(
        3 * paths * numbers * problem.times.dtype.itemsize,
        f"A sample of {paths:,} paths on {problem.steps:,} dates",
        "Draw smaller samples under different keys.",
    )
    arrays = gathered(_arrays, problem, key=key, paths=paths, block=block_size(numbers))
    require_finite(arrays[1])
    return Sample(problem.times, *arrays, option.payoff.is_signed)


def _arrays(problem: Problem, draws: Draws) -> tuple[Array, Array, Array]:
    block = blocks_of_paths.simulate(problem, draws)
    # A traced bad input has made the discounts NaN.
    prices = jax.vmap(problem.prices)(block.states) + 0 * problem.discounts[0]
    normals = jnp.asarray(block.normals, prices.dtype)
    return normals, prices, blocks_of_paths.stop_table(problem, block)
