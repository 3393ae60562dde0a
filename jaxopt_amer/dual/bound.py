"""The upper bound of any martingale."""

from jaxtyping import PRNGKeyArray

from jaxopt_amer.contracts.option import Option
from jaxopt_amer.derivatives.bounds import guarded_bound
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo.bounds import value_bounds
from jaxopt_amer.montecarlo.domain import problem_for
from jaxopt_amer.montecarlo.estimate import Estimate
from jaxopt_amer.montecarlo.interfaces import Martingale, require_fitted
from jaxopt_amer.support.settings import entry_point


@entry_point
def upper_bound(
    martingale: Martingale,
    option: Option,
    model: Model,
    *,
    key: PRNGKeyArray,
    paths: int = 100_000,
    dates: int | None = None,
    block: int | None = None,
) -> Estimate:
    """E[maxₖ (discounted payoff - martingale)], on paths that no fit has seen, whatever the key.

    This is the dual bound of Rogers and of Haugh and Kogan. The maximum runs over maturity and the
    later dates that pay something, and the mean is then compared with exercising today.

    Args:
        dates: the grid of an American option; by default the one that was fitted on.
        block: the paths held in memory at once. The result does not depend on it.
    """
    require_fitted("martingale", martingale, Martingale)
    problem = problem_for(option, model, dates, martingale=martingale)
    bounds = value_bounds(problem, None, martingale, key=key, paths=paths, block=block)
    return guarded_bound(
        bounds.upper, (option, model), problem, None, martingale, key=key, paths=paths
    )
