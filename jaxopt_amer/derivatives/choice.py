"""Asks the paths whether a policy's Greeks may be pathwise, and whether its fit is poor."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxopt_amer.derivatives.audit import NOISY, Doubts, Subject, Values, audit_sample, audited
from jaxopt_amer.derivatives.bounds import is_declared_continuous
from jaxopt_amer.derivatives.differences import with_today
from jaxopt_amer.derivatives.shifts import input_names
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo.draws import Draws
from jaxopt_amer.montecarlo.interfaces import Policy
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.montecarlo.walk import Script, picks_today, rule_of, scripted, walk
from jaxopt_amer.support.foreign import is_built_in
from jaxopt_amer.support.numerics import single_precision
from jaxopt_amer.support.tracing import frozen, is_traced


class Choice(NamedTuple):
    is_pathwise: bool
    is_poor: Any
    """Whether a fit that claims to be near the best is not so here. It may be traced."""


def chosen(
    problem: Problem, model: Model, policy: Policy, key: PRNGKeyArray, paths: int, block: int
) -> Choice:
    # A rule of the user's need not be near the best, so its dates must move with the inputs.
    if problem.has_early_choice and not policy.is_near_best:
        return Choice(False, False)
    doubts = Doubts(not is_declared_continuous(problem), problem.has_early_choice)
    # Under tracing a verdict comes too late to choose by, and bumps are always right.
    is_late = not problem.is_concrete or is_traced((policy, key))
    names = input_names(model)
    if not any(doubts) or not names or (doubts.held and is_late):
        return Choice(not doubts.held, False)
    # The spot carries paths across the boundary most directly, so it alone judges the rule.
    judges = [i for i, name in names.items() if name == "spot"] or list(names)
    moving = tuple(names if doubts.held else judges)
    subject = frozen(_Valued(model, problem, policy))
    draws, blocks = audit_sample(key, paths, block)
    try:
        if doubts.held:
            eqx.filter_eval_shape(_gradient, subject.model, subject, draws)
        elif is_built_in(subject):
            # Only the rule is in doubt, and its slack is far above float32's rounding.
            subject = single_precision(subject)
        wrong = audited(subject, moving, doubts, draws, blocks)
    except (TypeError, ValueError, NotImplementedError):
        if not doubts.held:
            raise
        # JAX cannot differentiate this code, as with a callback. Bumps meet any other fault again.
        return Choice(False, False)
    wrong = wrong if is_traced(wrong) else jax.device_get(wrong)
    is_poor = (wrong.free & ~wrong.held & np.isin(moving, judges)).any()
    return Choice(is_traced(wrong) or not (is_poor or wrong.held.any()), is_poor)


class _Valued(Subject):
    """A policy's value. The model comes first, so that its leaves keep their numbers."""

    model: Model
    like: Problem
    policy: Policy
    # On a steep ramp, bumps give the better Greeks.
    noisiest: ClassVar[float] = NOISY
    # A good fit's own errors stay below this.
    rule_slack: ClassVar[float] = 0.01

    def __call__(self, draws: Draws, stops: Script) -> Values:
        problem = self.like.under(self.model)
        rule = with_today(picks_today(self.like, self.policy), rule_of(self.policy, problem))
        held, free = (walk(problem, own, None, draws).followed for own in (scripted(stops), rule))
        return Values(held.earned, free.earned, free.script)

    def doubts(self, moving: Any) -> Doubts:
        return Doubts(True, True)

    def any_stops(self, paths: int) -> Any:
        return jnp.zeros((len(self.like.times), len(self.like.deciders), paths), np.int16)


@eqx.filter_jit  # It is never run, but this way it is traced once.
@eqx.filter_grad
def _gradient(model: Model, subject: _Valued, draws: Draws) -> Array:
    return walk(subject.like.under(model), None, None, draws).followed.earned.sum()
