"""One bound at a time, of any policy or martingale."""

from jaxtyping import PRNGKeyArray

from jaxopt_amer.contracts.option import Option
from jaxopt_amer.derivatives.bounds import guarded_bound
from jaxopt_amer.models.base import Model, check_types
from jaxopt_amer.montecarlo.bounds import side_of, value_bounds
from jaxopt_amer.montecarlo.domain import problem_for
from jaxopt_amer.montecarlo.estimate import Estimate
from jaxopt_amer.montecarlo.interfaces import Martingale, Policy, require_fitted
from jaxopt_amer.support.settings import entry_point


@entry_point
def lower_bound(
    policy: Policy | Martingale,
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

    Where the issuer exercises, it is a martingale that gives the lower bound. Pass that first.

    Args:
        martingale: a control variate. Stopped with the policy and subtracted, it leaves the mean
            alone and, if it is a good one, removes most of the noise.
        dates: the grid of an American option; by default the one that the policy was fitted on.
        block: the paths held in memory at once. The result does not depend on it.
    """
    return _bound(1, policy, martingale, (option, model), key, paths, dates, block)


@entry_point
def upper_bound(
    martingale: Martingale | Policy,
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

    Where the issuer exercises, it is a policy that gives the upper bound. Pass that first.

    Args:
        dates: the grid of an American option; by default the one that was fitted on.
        block: the paths held in memory at once. The result does not depend on it.
    """
    return _bound(-1, martingale, None, (option, model), key, paths, dates, block)


def _bound(
    side: int,
    fitted: Policy | Martingale,
    control: Martingale | None,
    contract: tuple[Option, Model],
    key: PRNGKeyArray,
    paths: int,
    dates: int | None,
    block: int | None,
) -> Estimate:
    check_types(*contract)
    of_policy = side == contract[0].sign
    kind, other = (Policy, Martingale) if of_policy else (Martingale, Policy)
    if contract[0].sign < 0 and isinstance(fitted, other):
        raise ValueError(
            "The issuer exercises, so the bounds change places: pass the policy to upper_bound, "
            "and the martingale to lower_bound."
        )
    require_fitted(kind.__name__.lower(), fitted, kind)
    if control is not None:
        require_fitted("martingale", control, Martingale)
    if isinstance(fitted, Policy):
        policy, martingale = fitted, control
    elif control is None:
        policy, martingale = None, fitted
    else:
        raise ValueError("martingale is a policy's control variate, but there is no policy.")
    problem = problem_for(*contract, dates, policy=policy, martingale=martingale)
    bounds = value_bounds(problem, policy, martingale, key=key, paths=paths, block=block)
    bound = side_of(bounds, problem, of_policy=of_policy)
    return guarded_bound(bound, contract, problem, policy, martingale, key=key, paths=paths)
