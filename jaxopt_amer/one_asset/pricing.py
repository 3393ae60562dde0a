"""The price, the Greeks and the exercise boundary of one option."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxopt_amer.contracts.option import Option
from jaxopt_amer.models.base import Model
from jaxopt_amer.one_asset.contract import Contract, contract_of
from jaxopt_amer.one_asset.engine import Engine, ExerciseRegion, Greeks, one_sided, require_result
from jaxopt_amer.one_asset.plain import plain_price
from jaxopt_amer.one_asset.routing import run
from jaxopt_amer.support.inputs import NON_NEGATIVE, Numbers, real
from jaxopt_amer.support.settings import entry_point
from jaxopt_amer.support.shapes import Scalar
from jaxopt_amer.support.tracing import known


def price(option: Option, model: Model, engine: Engine | None = None) -> Scalar:
    """The value of a put or a call on one asset. It works under `jit`, `vmap` and `grad`.

    With no `engine`, a European option gets `BlackScholesFormula`, a plain American one
    `IntegralEquation`, and every other contract `FiniteDifference`. A named engine that cannot
    price the contract raises a ValueError, or gives NaN if the reason lies in traced numbers.
    """
    value = plain_price(option, model) if engine is None else None
    return _price(option, model, engine) if value is None else value


@entry_point
def _price(option: Option, model: Model, engine: Engine | None) -> Scalar:
    contract = contract_of(option, model)
    value = run(value_by, engine, contract)
    require_result(engine, contract, value)
    return value


@entry_point
def greeks(option: Option, model: Model, engine: Engine | None = None) -> Greeks:
    """The price with its delta, gamma, vega, theta, rho and dividend rho.

    Each is a plain derivative: divide vega and the rhos by 100 for a move of one point, and theta
    by 365 for a day. At a kink, such as expiry at the money, delta is the mean of its two sides
    and gamma is zero.
    """
    contract = contract_of(option, model)
    result = run(greeks_by, engine, contract)
    require_result(engine, contract, result.price)
    return result


@entry_point
def exercise_boundary(
    option: Option, model: Model, times: Numbers, engine: Engine | None = None
) -> ExerciseRegion:
    """The prices between which exercise is best at each of `times`, in years from today.

    Both are NaN where exercise never pays or is not allowed. For an American option, the region at
    a dividend's time is that just before the drop, and at maturity it is the limit from before.
    """
    contract = contract_of(option, model)
    checked = real("times", times, NON_NEGATIVE, ranks=(0, 1))
    host_times, maturity = known(checked), known(contract.maturity)
    if host_times is not None and maturity is not None and _too_late(host_times, maturity).any():
        raise ValueError(
            f"times must not pass the maturity, {maturity:g}, but got {host_times.max():g}."
        )
    if engine is not None and known(contract.spot) is not None:
        # A NaN here means "never", so an engine's failure must show by its price.
        price(option, model, engine)
    region = run(_region_by, engine, contract, checked.ravel())
    return jax.tree.map(lambda edge: edge.reshape(checked.shape), region)


def value_by(engine: Engine, contract: Contract) -> Array:
    return engine.value(contract)


def greeks_by(engine: Engine, contract: Contract) -> Greeks:
    return engine.greeks(contract)


def _region_by(engine: Engine, contract: Contract, times: Array) -> ExerciseRegion:
    valid = (times >= 0) & ~_too_late(times, contract.maturity)
    if contract.style == "european":
        valid &= ~_too_late(contract.maturity, times)
        region = one_sided(contract, jnp.broadcast_to(contract.strike, times.shape))
    else:
        region = engine.region(
            contract, jnp.where(times < contract.maturity, times, contract.maturity)
        )
    return jax.tree.map(lambda edge: jnp.where(valid, edge, jnp.nan), region)


def _too_late(times: Array | np.ndarray, limit: Array | np.ndarray) -> Array | np.ndarray:
    return times > limit * (1 + 4 * np.finfo(times.dtype).eps)
