"""A policy's Greeks: pathwise where that is valid, and from bumps where it is not."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxopt_amer.contracts.option import Option
from jaxopt_amer.derivatives.bounds import guarded_bound
from jaxopt_amer.derivatives.continuity import paths_can_jump
from jaxopt_amer.derivatives.differences import (
    Bumped,
    Differences,
    Figure,
    bump_sizes,
    differences_of,
    stencils,
)
from jaxopt_amer.derivatives.pathwise import GROUP, group_gradients
from jaxopt_amer.derivatives.probes import Probes, gammas, slopes
from jaxopt_amer.derivatives.refinement import DELTA_AIM, growth_for, refined
from jaxopt_amer.derivatives.report import Sensitivities, assembled, with_caveats
from jaxopt_amer.derivatives.shifts import Shifts, levels
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo.blocks import average, checked_paths
from jaxopt_amer.montecarlo.bounds import checked_block, require_finite, value_bounds
from jaxopt_amer.montecarlo.caveats import caveats_of, few_paid
from jaxopt_amer.montecarlo.domain import problem_for
from jaxopt_amer.montecarlo.draws import CHUNK, Draws, Purpose
from jaxopt_amer.montecarlo.estimate import Estimate
from jaxopt_amer.montecarlo.interfaces import Policy, check_policy, require_fitted
from jaxopt_amer.montecarlo.moments import Moments
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.support.foreign import is_built_in, with_float_leaves
from jaxopt_amer.support.inputs import switch
from jaxopt_amer.support.progress import Progress, progress_reporter
from jaxopt_amer.support.settings import entry_point
from jaxopt_amer.support.tracing import is_traced

_PATHS, _FEWEST_PATHS = 100_000, 32 * GROUP
# What each pass may take where `paths` is not given, in steps of one path and one factor.
_BUDGET = 400_000_000
_MOST_CROSSED = 4
# Gamma's four bumps share this many times the paths among the assets.
_GAMMA_SHARE = 0.75


class _Run(NamedTuple):
    key: PRNGKeyArray
    paths: int
    most_paths: int
    block: int
    progress: Progress | None

    def average(self, sampler: Any, inputs: Any, paths: int, stage: str) -> Moments:
        paths = -(-paths // GROUP) * GROUP
        given = {"key": self.key, "progress": self.progress, "stage": stage}
        return average(sampler, inputs, paths=paths, block=self.block, **given)


@entry_point
def sensitivities(
    policy: Policy,
    option: Option,
    model: Model,
    *,
    key: PRNGKeyArray,
    paths: int | None = None,
    dates: int | None = None,
    block: int | None = None,
    progress: Progress | bool | None = None,
    cross: bool | None = None,
) -> Sensitivities:
    """Delta, gamma, vega, rho and the derivative in each of the model's inputs, on fresh paths.

    Args:
        paths: at least 2,048 are taken. By default 100,000, and more where delta or gamma is noisy.
        cross: whether to give `cross_gamma`. By default it is given for up to four assets.
    """
    require_fitted("policy", policy, Policy)
    problem = problem_for(option, model, dates, policy=policy)
    check_policy(policy, problem)
    model = model if is_built_in(model) else with_float_leaves(model)
    # A rule of the user's need not be near the best, so its dates must move with the inputs.
    is_near_best = is_built_in(policy) or problem.grid.first_exercise == problem.grid.last
    is_pathwise = is_near_best and not paths_can_jump(problem)
    cross = model.assets <= _MOST_CROSSED if cross is None else switch("cross", cross)
    size = _PATHS if paths is None else max(checked_paths("paths", paths), _FEWEST_PATHS)
    most = _BUDGET // (problem.steps * (problem.factors + 1)) if paths is None else 0
    block = checked_block(problem, block, hedged=False, whole_paths=is_pathwise)
    inputs = (problem, model, policy, _levels(model))

    with progress_reporter(progress) as report:
        run = _Run(key, size, most, block, report)
        price, first = _pathwise(inputs, run) if is_pathwise else (None, None)
        if price is None or first is None:
            price = value_bounds(problem, policy, None, key=key, paths=size, progress=report).lower
        first, second = _from_bumps(Bumped(*inputs, of_delta=first is not None), first, cross, run)
    bare = Estimate(price.value, price.stderr)
    bare = guarded_bound(bare, (option, model), problem, policy, None, key=key, paths=size)
    return with_caveats(assembled(bare, first, second, model, cross), price.caveats, model)


_levels = eqx.filter_jit(levels)


def _pathwise(
    inputs: tuple[Problem, Model, Policy, Shifts], run: _Run
) -> tuple[Estimate, dict[str, Figure] | None]:
    """The price, and every first derivative unless one is not finite."""
    zeros = jax.tree.map(lambda level: np.zeros(level.shape, level.dtype), inputs[3])

    def measured(paths: int) -> Estimate:
        moments = run.average(group_gradients, (*inputs[:3], zeros), paths, "Differentiating")
        return _estimate(moments)

    paths = run.paths
    found, caveats = measured(paths), caveats_of(inputs[0])
    if not is_traced(found) and "spot" in zeros:
        delta = jax.device_get((found.value[2]["spot"], found.stderr[2]["spot"]))
        if (wanted := int(min(paths * growth_for(*delta, DELTA_AIM), run.most_paths))) > 2 * paths:
            paths, found = wanted, measured(wanted)
    (value, paying, means), (stderr, _, errors) = found.value, found.stderr
    first = {name: Figure(means[name], errors[name], zeros[name]) for name in zeros}
    if not is_traced(found):
        require_finite((Estimate(value, stderr),))
        caveats += few_paid(round(float(paying) * paths), paths)
        first = first if all(np.isfinite(x).all() for x in jax.device_get(means).values()) else None
    return Estimate(value, stderr, caveats), first


@eqx.filter_jit
def _estimate(moments: Moments) -> Estimate:
    return moments.estimate()


def _from_bumps(
    bumped: Bumped, first: dict[str, Figure] | None, cross: bool, run: _Run
) -> tuple[dict[str, Figure], Figure | None]:
    """The first derivatives, unless they are given, and the matrix of gammas."""
    probes = Probes.of(bumped.levels, spots_only=bumped.of_delta, cross=cross)
    if not probes.inputs:
        return first or {}, None
    sizes = bump_sizes(bumped, np.array(probes.inputs), Draws.of(run.key, Purpose.PILOT))
    moves = probes.moves(sizes if is_traced(sizes) else np.asarray(sizes), bumped.levels)
    count, growing = len(moves), max(probes.for_gamma.sum(), 1)
    if bumped.of_delta:
        paths = max(int(_GAMMA_SHARE * run.paths / count), 8 * GROUP)
    else:
        paths = (
            min(run.paths, max(run.most_paths // count, _FEWEST_PATHS))
            if run.most_paths
            else run.paths
        )
    # Several probes run in each block, so a shorter one keeps all cores busy.
    run = run._replace(block=min(run.block, max(CHUNK, 2 ** (paths // 4).bit_length() // 2)))

    def measure(scales: np.ndarray, chosen: np.ndarray, paths: int) -> Differences:
        scales = scales.astype(moves.dtype)
        moments = run.average(stencils, (bumped, moves, scales, chosen), paths, "Bumping")
        return differences_of(moments, scales)

    found = refined(measure, probes, paths, run.most_paths // (4 * growing), bumped.of_delta)
    second = gammas(probes, sizes, found, of_delta=bumped.of_delta) if probes.spots else None
    return first or slopes(probes, bumped.levels, sizes, found), second
