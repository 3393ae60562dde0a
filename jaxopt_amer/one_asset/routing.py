"""Chooses the engine for a contract, even when its numbers are traced."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxopt_amer.one_asset.contract import Contract
from jaxopt_amer.one_asset.engine import Engine
from jaxopt_amer.one_asset.european import BlackScholesFormula
from jaxopt_amer.one_asset.grid.engine import FiniteDifference
from jaxopt_amer.one_asset.integral.engine import IntegralEquation, needs_grid
from jaxopt_amer.support.cautions import warn
from jaxopt_amer.support.compiling import tiny
from jaxopt_amer.support.settings import entry_point
from jaxopt_amer.support.tracing import known

_LONG_LIFE = 50

Result = TypeVar("Result")
Task = Callable[..., Result]
"""A module-level function of an engine, a contract and further arrays."""


def run(task: Task[Result], engine: Engine | None, contract: Contract, *arrays: Array) -> Result:
    """`task`, compiled, with the named engine or else the right one."""
    if engine is None:
        engine = default_engine(contract)
    if engine is None:
        return _decided_at_run_time(task, contract, *arrays)
    require_support(engine, contract)
    return (_by_formula if engine.elementwise else _by_lattice)(task, engine, contract, *arrays)


def default_engine(contract: Contract) -> Engine | None:
    """The engine for a contract, or None if that depends on numbers that are being traced."""
    if not BlackScholesFormula().unsupported(contract):
        return BlackScholesFormula()
    if contract.features():
        return FiniteDifference()
    names = ("sign", "maturity", "rate", "dividend_yield", "vol")
    numbers = {name: known(getattr(contract, name)) for name in names}
    if all(number is not None for number in numbers.values()):
        return FiniteDifference() if needs_grid(contract.replace(**numbers)) else IntegralEquation()
    if numbers["sign"] is not None:
        put_yield = numbers["dividend_yield" if numbers["sign"] < 0 else "rate"]
        if put_yield is not None and put_yield >= 0:
            return IntegralEquation()
    return None


def require_support(engine: Any, contract: Contract) -> None:
    if not isinstance(engine, Engine):
        raise ValueError(
            "engine must be an instance such as IntegralEquation() or FiniteDifference(), but got "
            f"{engine!r}. Monte Carlo methods go through bracket."
        )
    if features := engine.unsupported(contract):
        raise ValueError(
            f"{type(engine).__name__} cannot price a contract with {' or '.join(features)}. "
            "Leave the engine out, or use FiniteDifference()."
        )
    lives = known(contract.maturity)
    life = 0 if lives is None else float(lives.max())
    if life > _LONG_LIFE and (doubt := engine.doubt(contract, life)):
        warn(f"{type(engine).__name__} is rough over {life:g} years: {doubt}")


def _applied(task: Task[Result], engine: Engine, contract: Contract, *arrays: Array) -> Result:
    return task(engine, contract, *arrays)


_by_formula, _by_lattice = tiny(_applied), eqx.filter_jit(_applied)


@eqx.filter_jit
def _decided_at_run_time(task: Task[Result], contract: Contract, *arrays: Array) -> Result:
    hard = needs_grid(contract)
    # A stand-in keeps the integral equation's refusal, a NaN, out of the gradients.
    easy = contract.replace(
        rate=jnp.where(hard, 0, contract.today()[0]),
        dividend_yield=jnp.where(hard, 0, contract.today()[1]),
    )
    usual = task(IntegralEquation(), easy, *arrays)
    on_grid = _only_if(lambda inputs: task(FiniteDifference(), *inputs))(hard, (contract, *arrays))
    return jax.tree.map(functools.partial(jnp.where, hard), on_grid, usual)


def _only_if(function: Callable[[PyTree], PyTree]) -> Callable[[Array, PyTree], PyTree]:
    """`function(inputs)` where a flag is set and zeros elsewhere, at no cost elsewhere.

    Under `vmap` a plain `cond` would run the function on every row, so rows are visited in turn.
    JAX cannot transpose such a loop, so the derivative is a Jacobian found in the same way.
    """
    function = jax.jit(function)

    @jax.custom_jvp
    def guarded(flag: Array, inputs: PyTree) -> PyTree:
        def one_row(flag: Array, inputs: PyTree) -> PyTree:
            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, inputs))
            return jax.lax.cond(flag, function, lambda _: zeros, inputs)

        return sequential_vmap(one_row)(flag, inputs)

    def derivative(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        flag, inputs = primals
        structure = jax.tree.structure(inputs)
        changes = jax.tree.leaves(tangents[1])
        moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
        direction, unravel = ravel_pytree([changes[i] for i in moving])

        def with_jacobian(inputs: PyTree) -> tuple[PyTree, PyTree]:
            def moved(shift: Array) -> tuple[PyTree, PyTree]:
                shifted = jax.tree.leaves(inputs)
                for index, amount in zip(moving, unravel(shift), strict=True):
                    shifted[index] += amount
                result = function(jax.tree.unflatten(structure, shifted))
                return eqx.filter(result, eqx.is_inexact_array), result

            return jax.jacfwd(moved, has_aux=True)(jnp.zeros(direction.shape, direction.dtype))

        jacobian, result = _only_if(with_jacobian)(flag, inputs)

        def tangent(value: Array, slopes: Array | None) -> Any:
            return (
                np.zeros(value.shape, jax.dtypes.float0) if slopes is None else slopes @ direction
            )

        return result, jax.tree.map(tangent, result, jacobian)

    guarded.defjvp(entry_point(derivative), symbolic_zeros=True)
    return guarded
