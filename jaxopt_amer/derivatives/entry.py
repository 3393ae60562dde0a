"""A policy's Greeks: pathwise where that is valid, and from bumps where it is not."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxopt_amer.contracts.contract import Contract
from jaxopt_amer.contracts.option import Option
from jaxopt_amer.contracts.tree import Party
from jaxopt_amer.derivatives import first_period
from jaxopt_amer.derivatives.bounds import guarded_bound
from jaxopt_amer.derivatives.choice import chosen
from jaxopt_amer.derivatives.differences import (
    Bumped,
    Differences,
    Figure,
    bump_sizes,
    differences_of,
    stencils,
)
from jaxopt_amer.derivatives.likelihood import scores_for, weighted
from jaxopt_amer.derivatives.pathwise import (
    GAMMA,
    GROUP,
    PAYING,
    VALUE,
    Pathwise,
    control_for,
    group_gradients,
)
from jaxopt_amer.derivatives.probes import Probes, gammas, slopes
from jaxopt_amer.derivatives.refinement import DELTA_AIM, GAMMA_AIM, grown, growth_for, refined
from jaxopt_amer.derivatives.refitted import needs_refits, refitted_gammas
from jaxopt_amer.derivatives.report import Sensitivities, assembled, with_caveats
from jaxopt_amer.derivatives.shifts import Shifts, edges, levels, room_below
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo.blocks import Differentiating, average, block_size, checked_paths
from jaxopt_amer.montecarlo.bounds import checked_block, require_finite, value_bounds
from jaxopt_amer.montecarlo.caveats import caveats_of, few_paid
from jaxopt_amer.montecarlo.domain import problem_for
from jaxopt_amer.montecarlo.draws import CHUNK, Draws, Purpose
from jaxopt_amer.montecarlo.estimate import Estimate
from jaxopt_amer.montecarlo.interfaces import Policy, check_policy, require_fitted
from jaxopt_amer.montecarlo.moments import Moments
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.support.cautions import warn_if_unused
from jaxopt_amer.support.foreign import with_float_leaves
from jaxopt_amer.support.inputs import switch
from jaxopt_amer.support.progress import Progress, progress_reporter
from jaxopt_amer.support.settings import entry_point
from jaxopt_amer.support.tracing import is_traced

_PATHS, _FEWEST_PATHS = 100_000, 32 * GROUP
# What each pass may take where `paths` is not given, in steps of one path and one factor.
_BUDGET = 400_000_000
_MOST_CROSSED = 4
# A control takes four states for each path, and a longer block would leave the cache.
_PATHWISE_BLOCK = 4096
# Gamma's four bumps share this many times the paths among the assets.
_GAMMA_SHARE = 0.75


Derivatives = tuple[dict[str, Figure], Figure | None]
"""The first in each input by name, and the matrix of gammas."""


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
    option: Option | Contract,
    model: Model,
    *,
    key: PRNGKeyArray,
    paths: int | None = None,
    dates: int | None = None,
    block: int | None = None,
    progress: Progress | bool | None = None,
    cross: bool | None = None,
    max_paths: int | None = None,
) -> Sensitivities:
    """Delta, gamma, vega, rho and the derivative in each of the model's inputs, on fresh paths.

    Args:
        policy: the exercise rule to follow, such as a bracket's `policy`.
        option: an `Option` or a `Contract`.
        model: the market, such as `BlackScholes(...)`.
        key: a JAX key, such as `jax.random.key(0)`.
        paths: at least 2,048 are taken. By default 100,000, and more where delta or gamma is noisy.
        dates: the grid of an American option; by default the one that was fitted on.
        block: the paths held in memory at once. The result does not depend on it.
        progress: `True` for a bar on standard error, or a function of (stage, done, total).
        cross: whether to give `cross_gamma`. By default it is given for up to four assets.
        max_paths: the most that a sample may grow to; by default 400,000,000 over the number of
            dates times one more than the number of factors.

    Returns:
        The `price`, `delta`, `gamma`, `vega`, `rho`, `correlation` and `parameters`, each with a
        `value` and a `stderr`. They are per unit of the input: a vega of 40 is 0.40 a point.

    Examples:
        >>> put = ja.Option(ja.Put(strike=100), ja.Bermudan(maturity=1, dates=4))
        >>> stock = ja.BlackScholes(spot=100, rate=0.07, vol=0.3)
        >>> key = jax.random.key(0)
        >>> policy = ja.ValueNetwork().fit(put, stock, key=key)
        >>> print(f"{ja.sensitivities(policy, put, stock, key=key).delta.value:.2f}")
        -0.39
    """
    require_fitted("policy", policy, Policy)
    problem = problem_for(option, model, dates, policy=policy)
    check_policy(policy, problem)
    model = with_float_leaves(model)
    cross = model.assets <= _MOST_CROSSED if cross is None else switch("cross", cross)
    size, most = _sample_sizes(problem, paths, max_paths)
    walked = checked_block(problem, block, hedged=False, whole_paths=False)
    is_pathwise, is_poor = chosen(problem, model, policy, key, size, walked)
    is_free, block = (
        block is None,
        checked_block(problem, block, hedged=False, whole_paths=is_pathwise),
    )
    block = min(block, _PATHWISE_BLOCK) if is_free and is_pathwise else block
    inputs = (problem, model, policy, _levels(model))

    with progress_reporter(progress) as report:
        run = _Run(key, size, most, block, report)
        price, first = _pathwise(inputs, run) if is_pathwise else (None, None)
        is_pathwise, refits = first is not None, needs_refits(problem, policy)
        if price is not None and first is not None:
            direct = first.pop(GAMMA, None)
            second = None if refits else _gammas(direct, Bumped(*inputs, of_delta=True), run)
            first |= _at_edges(first, Bumped(*inputs, of_delta=False), run)
        else:
            given = {"key": key, "paths": size, "block": block, "progress": report}
            price = value_bounds(problem, policy, None, **given).followed
            first, second = _with_rule_free(Bumped(*inputs, of_delta=False), cross, run)
        if refits:
            deltas = functools.partial(_deltas, is_pathwise, run)
            second = refitted_gammas(deltas, problem, model, policy, key)
    bare = Estimate(price.value, price.stderr)
    bare = guarded_bound(
        bare, Party.NOBODY, (option, model), problem, policy, None, key=key, paths=size
    )
    # Under tracing there is no caveat to give, so the Greeks of a poor fit are NaN.
    found = assembled(bare, first, second, model, cross, is_traced(is_poor) and is_poor)
    return with_caveats(found, price.caveats, problem, not is_traced(is_poor) and is_poor)


def _sample_sizes(problem: Problem, paths: int | None, max_paths: int | None) -> tuple[int, int]:
    """The first sample's size, and the most that it may grow to, which is 0 for a fixed one."""
    if paths is not None:
        warn_if_unused("paths fixes the sample", max_paths=max_paths)
        return max(checked_paths("paths", paths), _FEWEST_PATHS), 0
    if max_paths is None:
        return _PATHS, _BUDGET // (problem.steps * (problem.factors + 1))
    most = max(checked_paths("max_paths", max_paths), _FEWEST_PATHS)
    return min(_PATHS, most), most


_levels = eqx.filter_jit(levels)


@eqx.filter_jit
def _edges(model: Model, inputs: Shifts) -> dict[str, Any]:
    """A clamp in the model may hide the slope at any zero that ends a range."""
    return {name: (room_below(name, x) == 0).any() for name, x in inputs.items()} | edges(model)


def _at_edges(first: dict[str, Figure], bumped: Bumped, run: _Run) -> dict[str, Figure]:
    """What replaces the pathwise derivatives in inputs at the bottom of their ranges."""
    flags = {n: flag for n, flag in _edges(bumped.model, bumped.levels).items() if n in first}
    if is_traced(flags):
        return {n: Figure(*(jnp.where(flags[n], jnp.nan, x) for x in first[n])) for n in flags}
    names = {name for name, flag in flags.items() if flag} - {"correlation"}
    return _from_bumps(bumped, names, False, run)[0]


def _pathwise(
    inputs: tuple[Problem, Model, Policy, Shifts], run: _Run
) -> tuple[Estimate, dict[str, Figure] | None]:
    """The price, and every first derivative and any `GAMMA`, unless one is not finite."""
    problem, model, policy, _ = inputs
    zeros = jax.tree.map(lambda level: np.zeros(level.shape, level.dtype), inputs[3])
    scores = None if is_traced(run.key) else scores_for(problem, policy)
    plan = Pathwise(problem, model, policy, zeros, control_for(problem, policy), scores)

    def measured(paths: int) -> Estimate:
        return _estimate(
            run.average(Differentiating(group_gradients), plan, paths, "Differentiating")
        )

    found, paths = grown(measured, {"spot": DELTA_AIM}, run.paths, run.most_paths)
    means, errors, caveats = found.value, found.stderr, caveats_of(inputs[0])
    value, stderr, paying = means[VALUE], errors[VALUE], means[PAYING]
    first = {name: Figure(means[name], errors[name], zeros[name]) for name in zeros}
    if GAMMA in means:
        first[GAMMA] = Figure(means[GAMMA], errors[GAMMA], np.zeros(means[GAMMA].shape))
    if not is_traced(found):
        require_finite((Estimate(value, stderr),))
        caveats += few_paid(round(float(paying) * paths), paths)
        first = first if all(np.isfinite(x).all() for x in jax.device_get(means).values()) else None
    return Estimate(value, stderr, caveats), first


def _deltas(is_pathwise: bool, run: _Run, problem: Problem, model: Model, policy: Policy) -> Figure:
    inputs = (problem, model, policy, _levels(model))
    first = _pathwise(inputs, run)[1] if is_pathwise else None
    return (first or _from_bumps(Bumped(*inputs, of_delta=False), {"spot"}, False, run)[0])["spot"]


def _gammas(weighted: Figure | None, bumped: Bumped, run: _Run) -> Figure | None:
    """Those that came with the deltas or, where they are missing or noisy, from bumps."""
    if weighted is not None and growth_for(weighted.value, weighted.stderr, GAMMA_AIM) == 1:
        return weighted
    bumps = _from_bumps(bumped, {"spot"}, False, run)[1]
    if weighted is None or bumps is None:
        return bumps
    return min(bumps, weighted, key=lambda figure: np.diag(figure.stderr).max())


@eqx.filter_jit
def _estimate(moments: Moments) -> Estimate:
    return moments.estimate()


def _with_rule_free(bumped: Bumped, cross: bool, run: _Run) -> Derivatives:
    """Derivatives of the value itself, for which each path may stop on another date."""
    if (scores := scores_for(bumped.problem, bumped.policy)) is None or is_traced(run.key):
        first, second = _from_bumps(bumped, set(bumped.levels), cross, run)
        if run.most_paths and not is_traced(first) and first_period.suits(bumped.problem):
            first["spot"] = _surer(first["spot"], bumped, run)
        return first, second
    inputs = (bumped.problem, bumped.policy, scores, cross)
    short = run._replace(block=min(run.block, block_size(bumped.model.assets ** (1 + cross))))

    def measured(paths: int) -> Estimate:
        return jax.device_get(_estimate(short.average(weighted, inputs, paths, "Weighting")))

    aims = {"delta": DELTA_AIM, "gamma": GAMMA_AIM}
    found = grown(measured, aims, run.paths, run.most_paths)[0]
    delta, gamma = (Figure(found.value[n], found.stderr[n], 0 * found.value[n]) for n in aims)
    delta = Figure(*(part.reshape(bumped.levels["spot"].shape) for part in delta))
    others = _from_bumps(bumped, set(bumped.levels) - {"spot"}, False, run)[0]
    return others | {"spot": delta}, gamma if cross else Figure(*map(np.diag, gamma))


def _surer(deltas: Figure, bumped: Bumped, run: _Run) -> Figure:
    """Those from bumps, or from weights on the first period where that leaves less noise."""
    if growth_for(deltas.value, deltas.stderr, DELTA_AIM) == 1:
        return deltas

    def mean(sampler: Any, inputs: Any, paths: int) -> Estimate:
        return jax.device_get(_estimate(run.average(sampler, inputs, paths, "Weighting")))

    other = first_period.deltas(bumped, mean, run.paths, run.most_paths)
    is_surer = other.stderr < np.asarray(deltas.stderr)
    return Figure(*(np.where(is_surer, new, old) for new, old in zip(other, deltas, strict=True)))


def _from_bumps(bumped: Bumped, names: set[str], cross: bool, run: _Run) -> Derivatives:
    probes = Probes.of(bumped.levels, names, cross)
    if not probes.inputs:
        return {}, None
    sizes = bump_sizes(bumped, np.array(probes.inputs), Draws.of(run.key, Purpose.PILOT))
    moves = probes.moves(sizes if is_traced(sizes) else jax.device_get(sizes), bumped.levels)
    count, growing = len(moves), max(probes.for_gamma.sum(), 1)
    if bumped.of_delta:
        paths = max(int(_GAMMA_SHARE * run.paths / count), 8 * GROUP)
    else:
        paths = min(
            run.paths, max(run.most_paths // count, _FEWEST_PATHS) if run.most_paths else run.paths
        )
    # Several probes run in each block, so a shorter one keeps all cores busy.
    run = run._replace(block=min(run.block, max(CHUNK, 2 ** (paths // 4).bit_length() // 2)))

    def measure(scales: np.ndarray, wanted: np.ndarray, paths: int) -> Differences:
        scales = scales.astype(moves.dtype)
        moments = run.average(stencils, (bumped, moves, scales, wanted), paths, "Bumping")
        return differences_of(moments, scales)

    found = refined(measure, probes, paths, run.most_paths // (4 * growing), bumped.of_delta)
    second = gammas(probes, sizes, found, of_delta=bumped.of_delta) if probes.spots else None
    return {} if bumped.of_delta else slopes(probes, bumped.levels, sizes, found), second
