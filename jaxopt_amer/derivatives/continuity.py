"""Reads from a function's operations whether it can jump. Most cannot, and then need no check."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Var, jaxprs_in_params

from jaxopt_amer.contracts.payoffs import Scene
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.support.foreign import is_built_in

# Beside these, any operation that makes a whole number or a truth value of a real one.
_BREAKING = {
    *("floor", "ceil", "round", "sign", "rem", "atan2", "reduce_precision", "stop_gradient"),
    *("custom_jvp_call", "custom_vjp_call", "pure_callback"),
}


def paths_can_jump(problem: Problem, *, times_move: bool = False) -> bool:
    """Whether a path's payoff on a given date may jump as the contract's numbers move."""
    payoff, model = problem.option.payoff, problem.model
    if payoff.on.can_jump:
        return True
    market, normals = jnp.ones((problem.model_size, 1)), jnp.ones((model.factors, 1))
    prices, memory = jnp.ones((model.assets, 1)), jnp.ones((problem.state_size - len(market), 1))
    times = (problem.times[0], problem.times[1])

    def stepped(model: Any, market: Any, normals: Any, moving: Any) -> Any:
        start, end = moving or times
        moved = model.step(market, normals, start, end)
        return model.start(), model.prices(moved), model.discount(end), model.deflator(moved)

    def paid(payoff: Any, prices: Any, memory: Any, moving: Any) -> Any:
        on, (start, end) = payoff.on, moving or times
        later = on.update(on.accrue(memory, prices, prices, start, end), prices, end)
        scene = Scene(prices, memory, end, False, prices, lambda times: times[:, None] * prices[0])
        return on.start(prices), later, payoff.stop_at(scene), payoff.flow_at(scene)

    moving = times if times_move else None
    is_vouched = is_built_in(model) and model.is_continuous
    return (not is_vouched and can_jump(stepped, model, market, normals, moving)) or (
        not is_built_in(payoff) and can_jump(paid, payoff, prices, memory, moving)
    )


def can_jump(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether anything in `arguments` reaches an operation that is not continuous."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    jaxpr = jax.make_jaxpr(lambda arrays: function(*eqx.combine(arrays, rest)))(arrays).jaxpr
    reached = set(jaxpr.invars)
    for equation in jaxpr.eqns:
        if any(isinstance(given, Var) and given in reached for given in equation.invars):
            if _breaks(equation):
                return True
            reached.update(equation.outvars)
    return False


def _breaks(equation: JaxprEqn) -> bool:
    if equation.primitive.name in _BREAKING:
        return True
    inner: list[Jaxpr] = list(jaxprs_in_params(equation.params))
    if inner:
        return any(_breaks(nested) for jaxpr in inner for nested in jaxpr.eqns)
    return any(map(_is_real, equation.invars)) and not all(map(_is_real, equation.outvars))


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.inexact)
