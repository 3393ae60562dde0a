"""The two bounds, as subjects for the guard."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray

from jaxopt_amer.contracts.option import Option
from jaxopt_amer.derivatives.audit import Doubts, Values
from jaxopt_amer.derivatives.continuity import can_jump, paths_can_jump
from jaxopt_amer.derivatives.guard import Subject, guarded
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo.bounds import checked_block
from jaxopt_amer.montecarlo.draws import Draws, Purpose
from jaxopt_amer.montecarlo.estimate import Estimate
from jaxopt_amer.montecarlo.interfaces import Martingale, Policy, StepwiseMartingale
from jaxopt_amer.montecarlo.paths import simulate
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.montecarlo.walk import StopDates, walk
from jaxopt_amer.support.foreign import is_built_in
from jaxopt_amer.support.tracing import frozen, is_transformed


def guarded_bound(
    bound: Estimate,
    contract: tuple[Option, Model],
    problem: Problem,
    policy: Policy | None,
    martingale: Martingale | None,
    *,
    key: PRNGKeyArray,
    paths: int,
) -> Estimate:
    """`bound`, with its derivatives guarded. It is the policy's if there is one."""
    if not is_transformed():
        return bound
    subject = _Bound(*contract, policy, martingale, frozen(problem))
    whole_paths = not isinstance(martingale, StepwiseMartingale | None)
    block = checked_block(problem, None, hedged=True, whole_paths=whole_paths)
    return guarded(bound, subject, key=key, paths=int(paths), block=block)


class _Bound(Subject):
    option: Option
    model: Model
    policy: Policy | None
    martingale: Martingale | None
    like: Problem

    def __call__(self, draws: Draws, stops: StopDates) -> Values:
        problem = self.like.rebuilt(self.option, self.model)
        # A built-in hedge may jump, as at a late start, but by nothing on average.
        hedge = None if is_built_in(self.martingale) else self.martingale
        held = walk(problem, stops, hedge, draws)
        free = walk(problem, self.policy, self.martingale, draws)
        kept, own = held.policy.earned - held.policy.hedge, free.policy
        if self.policy is None:
            return Values(kept + held.policy.allowance, *free.hindsight[1:])
        return Values(kept, own.earned - own.hedge, own.dates[0])

    def doubts(self, moving: Any) -> Doubts:
        times_move = bool(jax.tree.leaves(moving.option.exercise))
        held = paths_can_jump(self.like, times_move=times_move) or self._hedge_can_jump()
        if self.like.grid.first_exercise == self.like.grid.last:
            return Doubts(held, False)
        # A built-in fit is taken to be near the best, where moving its dates gains nothing.
        if self.policy is None:
            is_near_best = isinstance(self.martingale, StepwiseMartingale)
        else:
            is_near_best = self.policy.is_near_best and not jax.tree.leaves(moving.policy)
        only_hedge_moves = jax.tree.leaves(moving.martingale) and not jax.tree.leaves(
            (moving.option, moving.model, moving.policy)
        )
        return Doubts(held, not (is_near_best or only_hedge_moves))

    def _hedge_can_jump(self) -> bool:
        if self.martingale is None or is_built_in(self.martingale):
            return False
        draws = Draws.of(jax.random.key(0), Purpose.PILOT)
        paths = jax.tree.map(
            jax.numpy.zeros_like, eqx.filter_eval_shape(simulate, self.like, draws)
        )
        return can_jump(lambda own, paths: own.increments(self.like, paths), self.martingale, paths)
