"""Compiles the valuation of the default methods while their fit compiles and runs."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxopt_amer.bracketing.efforts import Effort
from jaxopt_amer.continuation.value_network import ValueNetwork
from jaxopt_amer.contracts.option import Option
from jaxopt_amer.dual.value_martingale import NestedMartingale, ValueMartingale
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo.bounds import value_bounds
from jaxopt_amer.montecarlo.domain import problem_for
from jaxopt_amer.support.foreign import is_built_in
from jaxopt_amer.support.threads import core_count, for_a_thread
from jaxopt_amer.support.tracing import is_transformed

_REHEARSED: set[object] = set()


@contextlib.contextmanager
def rehearsed(
    option: Option, model: Model, key: PRNGKeyArray, effort: Effort, dates: int | None
) -> Iterator[None]:
    """On leaving, the first valuation of this kind has been compiled on another thread."""
    primal, dual = effort
    is_usual = type(primal) is ValueNetwork and type(dual) is ValueMartingale and not dual.network
    # A user's own code need not be safe on two threads at once.
    is_safe = is_built_in((option, model)) and jax.device_count() == 1 and not is_transformed()
    if not (is_usual and is_safe and core_count() > 1):
        yield
        return
    leaves, tree = jax.tree.flatten((option.payoff, model, dual))
    shapes = tuple((np.shape(leaf), leaf.dtype) for leaf in leaves if eqx.is_array(leaf))
    kind = (tree, shapes, primal.width, option.rights, (dates or 0) // 64)
    if kind in _REHEARSED:
        yield
        return
    _REHEARSED.add(kind)
    policy = primal.stand_in(option, model, dates)
    problem = problem_for(option, model, dates, policy=policy)
    # With no steps to walk, the same program has nothing to do.
    idle = eqx.tree_at(lambda problem: problem.grid.last, problem, 0)
    parts = (idle, policy, NestedMartingale(policy, dual.inner_draws))
    pool = ThreadPoolExecutor(1)
    # Any error is left for the real valuation to raise.
    pool.submit(for_a_thread(lambda _: value_bounds(*parts, key=key, paths=2)), None)
    try:
        yield
        pool.shutdown()
    finally:
        pool.shutdown(wait=False)
