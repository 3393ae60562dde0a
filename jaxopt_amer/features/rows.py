"""The rows from which a fit predicts an option's value."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxopt_amer.contracts.payoffs import Payoff, Scene
from jaxopt_amer.features.companions import Rivals, companions, needs_prices
from jaxopt_amer.features.market import is_exchangeable, outlooks
from jaxopt_amer.features.underlyings import MOST_RAW_PRICES
from jaxopt_amer.models.abilities import ScalesWithSpot
from jaxopt_amer.models.base import Model
from jaxopt_amer.support.shapes import Scalar, State


def rivals_under(model: Model) -> Rivals:
    """Two ranks have just one kink, which a network can mend."""
    # A feature need not be exact, so an inherited promise will do.
    if model.assets <= 2 or not isinstance(model, ScalesWithSpot):
        return "ranks"
    return "powers" if is_exchangeable(model) else "powers and outlooks"


def feature_rows(
    payoff: Payoff,
    scene: Scene,
    model: Model,
    market: State,
    horizons: tuple[Scalar, ...],
    rivals: Rivals,
) -> Float[Array, "features paths"]:
    """The level, its companions, the model's hidden state, and the prices where they matter."""
    on, prices = payoff.on, scene.prices
    own = companions(
        on, prices, scene.memory, outlooks(model, market, scene.time, horizons), rivals
    )
    rows = [payoff.level_at(scene), *own, *model.hidden(market)]
    if needs_prices(on, is_exchangeable(model)) and len(prices) <= MOST_RAW_PRICES:
        rows.append(prices)
    return jnp.vstack(rows).astype(market.dtype)
