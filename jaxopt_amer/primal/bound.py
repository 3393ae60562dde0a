"""The lower bound of any policy."""

from jaxtyping import PRNGKeyArray

from jaxopt_amer.contracts.option import Option
from jaxopt_amer.derivatives.bounds import guarded_bound
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo.bounds import value_bounds
from jaxopt_amer.montecarlo.domain import problem_for
from jaxopt_amer.montecarlo.estimate import Estimate
from jaxopt_amer.montecarlo.interfaces import Martingale, Policy, require_fitted
from jaxopt_amer.support.settings import entry_point


@entry_point
def lower_bound(
    policy: Policy,
    option: Option,
    model: Model,
    *,
    key: PRNGKeyArray,
    paths: int = 100_000,
    martingale: Martingale | None = None,
    dates: int | None = None,
    block: int | None = None,
) -> Estimate:
    """The value of following `policy`, on paths that no fit has seen, whatever the key.

    Args:
        martingale: a control variate. Stopped with the policy and subtracted, it leaves the mean
            alone and, if it is a good one, removes most of the noise.
        dates: the grid of an American option; by default the one that the policy was fitted on.
        block: the paths held in memory at once. The result does not depend on it.
    """
    require_fitted("policy", policy, Policy)
    if martingale is not None:
        require_fitted("martingale", martingale, Martingale)
    problem = problem_for(option, model, dates, policy=policy, martingale=martingale)
    bounds = value_bounds(problem, policy, martingale, key=key, paths=paths, block=block)
    return guarded_bound(
        bounds.lower, (option, model), problem, policy, martingale, key=key, paths=paths
    )
