"""The inputs of a model that sensitivities move, and how."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxopt_amer.models.base import Model
from jaxopt_amer.models.black_scholes import BlackScholes
from jaxopt_amer.models.correlation import is_singular
from jaxopt_amer.models.heston import Heston
from jaxopt_amer.models.schedules import raised

Movable = BlackScholes | Heston


class Shifts(NamedTuple):
    """Amounts added to a model's inputs. Sensitivities are derivatives in these, at zero."""

    spot: Array
    vol: Array
    rate: Array
    correlation: Array


def movable(model: Model) -> Movable:
    if not isinstance(model, Movable):
        raise ValueError(
            f"A {type(model).__name__} model names no spot, vol, rate and correlation to move. "
            "Use jax.grad of lower_bound for derivatives in its own parameters."
        )
    return model


def zero_shifts(model: Movable) -> Shifts:
    each = jnp.zeros(() if model.assets == 1 and model.spot.ndim == 0 else model.assets)
    return Shifts(each, each, jnp.zeros(()), jnp.zeros_like(model.correlation))


def shifted(model: Movable, shifts: Shifts) -> Movable:
    """A schedule moves in parallel. Heston's vol is today's, the square root of `variance`."""
    pairs = shifts.correlation
    if pairs.ndim == 2:
        pairs = (pairs + pairs.T) * (1 - jnp.eye(model.assets))
    moved = {
        "spot": model.spot + shifts.spot,
        "rate": raised(model.rate, shifts.rate),
        "correlation": model.correlation + pairs,
    }
    if isinstance(model, Heston):
        rise = shifts.vol * (2 * jnp.sqrt(model.variance) + shifts.vol)
        moved["variance"] = model.variance + rise
    else:
        moved["vol"] = raised(model.vol, shifts.vol)
    return eqx.tree_at(lambda old: [getattr(old, name) for name in moved], model, [*moved.values()])


def on_edge(model: Movable) -> Array:
    """Whether the correlation is singular, so that it cannot move both ways."""
    if isinstance(model, Heston):
        return jnp.abs(model.correlation) >= 1
    return is_singular(model.correlation, model.assets)
