"""Exercise rules from regression (Longstaff and Schwartz 2001; Tsitsiklis and Van Roy 2001)."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxopt_amer.contracts.option import Option
from jaxopt_amer.contracts.payoffs import checked_payoff_table, worth_taking
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo.blocks import block_size, checked_paths
from jaxopt_amer.montecarlo.caveats import with_few_paid
from jaxopt_amer.montecarlo.domain import Domain
from jaxopt_amer.montecarlo.draws import Draws, Purpose
from jaxopt_amer.montecarlo.estimate import IN_SAMPLE, Estimate
from jaxopt_amer.montecarlo.interfaces import Policy
from jaxopt_amer.montecarlo.loops import repeat
from jaxopt_amer.montecarlo.memory import require_memory
from jaxopt_amer.montecarlo.moments import Moments
from jaxopt_amer.montecarlo.paths import numbers_per_path, simulate, stop_table
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.montecarlo.rights import ByState, Choices, Rights
from jaxopt_amer.primal.polynomial import Polynomial, Variables, term_count
from jaxopt_amer.support.cautions import warn
from jaxopt_amer.support.formatting import Readable
from jaxopt_amer.support.inputs import Numbers, as_tree, choice, count, real, switch
from jaxopt_amer.support.numerics import single_precision
from jaxopt_amer.support.progress import Progress
from jaxopt_amer.support.settings import entry_point, fitting
from jaxopt_amer.support.shapes import PerDate, State
from jaxopt_amer.support.tracing import frozen

Basis = Callable[[Array], Array]

_DEGREE, _PATHS = 3, 100_000


class RegressionPolicy(Policy):
    """Stops when the payoff reaches a regression's estimate of the continuation value.

    `in_sample` is the rule's value on its own training paths. That is no bound. A `signed` rule
    was fitted on rewards that cannot lapse, and may stop for a loss.
    """

    polynomials: Polynomial = eqx.field(repr=False)
    informed: Bool[Array, " steps"] = eqx.field(repr=False)
    basis: Basis | None
    in_sample: Estimate
    domain: Domain | None
    signed: bool = eqx.field(static=True, default=False)

    def exercises(self, problem: Problem, date: Array, state: State) -> Bool[Array, " paths"]:
        if self.domain is None:
            raise ValueError(
                "This policy was fitted on your own paths, whose dates and discounting it does "
                "not know. Value it on fresh ones with its value_paths method."
            )
        variables = _variables(self.basis, problem, date, state)
        problem.rights.require_shape(self.polynomials.coefficients.shape[1:-1])
        return self._stops(date, variables, problem.payoff(date, state), problem.rights)

    @entry_point
    def value_paths(
        self, states: Numbers, payoffs: Numbers, *, signed: bool | None = None
    ) -> Estimate:
        """The rule's value on paths shaped as for `fit_paths`: a lower bound if they are new.

        By default the payoffs are `signed` if those of the fit were.
        """
        signed = self.signed if signed is None else switch("signed", signed)
        variables, amounts = _from_user(self.basis, states, payoffs, signed)
        fitted = (len(self.informed) + 1, self.polynomials.centre.shape[1])
        if variables.shape[:2] != fitted:
            raise ValueError(
                f"states has (dates, variables) = {variables.shape[:2]}, but the policy was "
                f"fitted on {fitted}."
            )
        return with_few_paid(*_follow(self, variables, amounts), amounts.shape[1])

    def _stops(self, date: Any, variables: Variables, payoff: Array, rights: Rights) -> Choices:
        continuation = jax.tree.map(lambda leaf: leaf[date], self.polynomials)(variables)
        price = rights.prices(date, continuation)
        return _worth_stopping(payoff, price, self.informed[date], self.signed)


class _Sample(NamedTuple):
    variables: Float[Array, "dates variables paths"]
    payoffs: PerDate
    flows: PerDate | None
    rights: Rights
    signed: bool

    def values(self, date: Any, held: ByState, uses: Choices | bool) -> ByState:
        values = self.rights.values(date, self.payoffs[date], held, uses)
        return values if self.flows is None else values + self.flows[date]


class LongstaffSchwartz(Readable):
    """Regresses, backward in time, what continuing earns on functions of the state.

    Args:
        degree: of a polynomial in the option's features, 3 by default. With one asset that is the
            price; with several, the statistic and its companions, such as a maximum's leaders.
        basis: in place of the polynomial, a function from one path's vector of prices (then any
            other state) to a vector of regressors. A constant is always added.
        paths: the sample that `fit` trains on, which is held in memory.
        target: "cash_flows" regresses what the rule goes on to earn, on paths in the money.
            "values" regresses the next date's fitted value on all paths (Tsitsiklis-Van Roy).
    """

    degree: int = eqx.field(static=True)
    basis: Basis | None
    paths: int = eqx.field(static=True)
    target: str = eqx.field(static=True)

    def __init__(
        self,
        *,
        degree: int | None = None,
        basis: Basis | None = None,
        paths: int = _PATHS,
        target: Literal["cash_flows", "values"] = "cash_flows",
    ) -> None:
        if basis is not None and degree not in (None, 1):
            warn(f"degree = {degree} has no effect beside basis. Put the powers in the basis.")
        degree = _DEGREE if degree is None else degree
        self.degree = count("degree", degree, most=20) if basis is None else 1
        self.basis = None if basis is None else as_tree("basis", basis)
        self.paths = checked_paths("paths", paths)
        self.target = choice("target", target, ["cash_flows", "values"])

    @fitting
    def fit(
        self,
        option: Option,
        model: Model,
        *,
        key: PRNGKeyArray,
        dates: int | None = None,
        progress: Progress | None = None,
    ) -> RegressionPolicy:
        """Fits the policy on simulated paths. `dates` is the grid of an American option."""
        problem = frozen(Problem.of(option, model, dates=dates))
        draws = Draws.of(key, Purpose.FIT, block_size(numbers_per_path(problem)))
        shape = eqx.filter_eval_shape(_training_block, self.basis, problem, draws)[0].shape
        self._require_memory(self.paths, shape[0], shape[1], math.prod(problem.rights.shape))
        found = _training_set(self.basis, problem, draws, self.paths)
        sample = _Sample(*found, problem.rights, option.payoff.is_signed)
        return self._regress(sample, Domain.of(problem), progress, option.sign)

    @entry_point
    def fit_paths(
        self, states: Numbers, payoffs: Numbers, *, signed: bool = False
    ) -> RegressionPolicy:
        """Fits the policy on your own paths.

        Args:
            states: shape (paths, dates), or (paths, dates, variables), at the exercise dates.
            payoffs: shape (paths, dates): what exercise pays, already discounted to today.
            signed: the payoffs are rewards of either sign, taken at the last date if not before,
                and -inf forbids stopping. Otherwise they are floored at zero.
        """
        signed = switch("signed", signed)
        variables, amounts = frozen(_from_user(self.basis, states, payoffs, signed))
        if self.paths not in (_PATHS, given := amounts.shape[1]):
            warn(f"paths = {self.paths:,} has no effect: fit_paths uses all {given:,} of yours.")
        self._require_memory(amounts.shape[1], *variables.shape[:2])
        return self._regress(_Sample(variables, amounts, None, Rights(), signed), None, None, 1)

    def _require_memory(self, paths: int, dates: int, variables: int, states: int = 1) -> None:
        per_path = 2 * dates * (variables + 1) + 6 * states + 3 * term_count(variables, self.degree)
        require_memory(
            paths * per_path * jnp.result_type(float).itemsize,
            f"A regression on {paths:,} paths and {dates:,} dates",
            "Use fewer paths; a rule gains little from more than a few hundred thousand.",
        )

    def _regress(
        self, sample: _Sample, domain: Domain | None, progress: Progress | None, sign: int
    ) -> RegressionPolicy:
        start, steps = _at_maturity(self, sample), len(sample.payoffs) - 1
        polynomials, informed, _, earned = repeat(
            _regress_date, (self, sample), start, steps, progress=progress, stage="Fitting"
        )
        in_sample = _in_sample(earned, sign)
        return RegressionPolicy(polynomials, informed, self.basis, in_sample, domain, sample.signed)


# The fits so far, which of them had data, the next regression's targets, and each path's earnings.
_Backward = tuple[Polynomial, Array, ByState, ByState]


@eqx.filter_jit
def _at_maturity(method: LongstaffSchwartz, sample: _Sample) -> _Backward:
    (dates, size, paths), dtype = sample.variables.shape, sample.payoffs.dtype
    terms, states = term_count(size, method.degree), sample.rights.shape
    scaling = jnp.zeros((dates - 1, size), dtype)
    blank = Polynomial(
        jnp.zeros((dates - 1, *states, terms), dtype), scaling, scaling, method.degree
    )
    final = sample.values(dates - 1, jnp.zeros((*states, paths), dtype), True)
    return blank, jnp.zeros(dates - 1, bool), final, final


def _regress_date(
    fixed: tuple[LongstaffSchwartz, _Sample], carry: _Backward, done: Array
) -> _Backward:
    (method, sample), (polynomials, informed, targets, earned) = fixed, carry
    date, rights = len(sample.payoffs) - 2 - done, sample.rights
    variables, payoff = sample.variables[date], sample.payoffs[date]
    included = worth_taking(payoff, sample.signed) | (method.target == "values")
    polynomial = Polynomial.fit(variables, targets, included, method.degree)
    # Where all states coincide, as today, they give a value but no shape. Borrowing the next
    # date's keeps the rule sensible when it is used at another spot.
    following = jax.tree.map(lambda leaf: leaf[date + 1], polynomials)
    borrowed = following.through(variables[:, :1], polynomial.coefficients[..., 0])
    is_flat = (date == 0) & ~polynomial.gain.any()
    polynomial = jax.tree.map(functools.partial(jnp.where, is_flat), borrowed, polynomial)
    continuation = polynomial(variables)
    uses = _worth_stopping(payoff, rights.prices(date, continuation), included.any(), sample.signed)
    uses |= rights.are_due(date)
    earned = sample.values(date, earned, uses)
    return (
        jax.tree.map(lambda old, new: old.at[date].set(new), polynomials, polynomial),
        informed.at[date].set(included.any()),
        sample.values(date, continuation, uses) if method.target == "values" else earned,
        earned,
    )


def _worth_stopping(payoff: Array, continuation: Array, informed: Array, signed: bool) -> Array:
    """With no training path in the money at a date, the rule waits."""
    return informed & worth_taking(payoff, signed) & (payoff >= continuation)


@eqx.filter_jit
def _in_sample(earned: ByState, sign: int) -> Estimate:
    return Moments.of(sign * (earned[-1, 0] if earned.ndim > 1 else earned)).estimate((IN_SAMPLE,))


@eqx.filter_jit
def _follow(policy: RegressionPolicy, variables: Array, payoffs: PerDate) -> tuple[Estimate, Array]:
    """The rule's value, and the share of paths that it paid."""

    def earlier(earned: Array, date: Array) -> tuple[Array, None]:
        stop = policy._stops(date, variables[date], payoffs[date], Rights())
        return jnp.where(stop, payoffs[date], earned), None

    earned, _ = jax.lax.scan(earlier, payoffs[-1], jnp.arange(len(payoffs) - 1), reverse=True)
    return Moments.of(earned).estimate(), jnp.mean(earned != 0)


def _variables(basis: Basis | None, problem: Problem, date: Any, state: State) -> Variables:
    if basis is None:
        return problem.features(date, state)
    return _apply(basis, problem.observables(state))


def _apply(basis: Basis, observed: Variables) -> Variables:
    def regressors(one_path: Array) -> Array:
        return jnp.hstack([jnp.ravel(part) for part in jax.tree.leaves(basis(one_path))])

    return jax.vmap(regressors, in_axes=1, out_axes=1)(observed).astype(observed.dtype)


@eqx.filter_jit
def _training_block(basis: Basis | None, problem: Problem, draws: Draws) -> tuple[Any, ...]:
    # Float32 halves the work, and is ample for standardised features. A user's may need more.
    problem = single_precision(problem) if basis is None else problem
    paths = simulate(problem, draws)
    dated = (jnp.arange(problem.steps + 1), paths.states)
    variables = jax.lax.map(lambda pair: _variables(basis, problem, *pair), dated)
    return variables, stop_table(problem, paths, with_flows=False), paths.flows


@eqx.filter_jit
def _training_set(
    basis: Basis | None, problem: Problem, draws: Draws, paths: int
) -> tuple[Array, PerDate, PerDate | None]:
    blocks = jnp.arange(-(-paths // draws.paths))
    stacked = jax.lax.map(lambda index: _training_block(basis, problem, draws.block(index)), blocks)
    return jax.tree.map(
        lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :paths], stacked
    )


def _from_user(
    basis: Basis | None, states: Numbers, payoffs: Numbers, signed: bool
) -> tuple[Array, PerDate]:
    observed, amounts = real("states", states, ranks=(2, 3)), checked_payoff_table(payoffs, signed)
    if observed.shape[:2] != amounts.shape or min(amounts.shape) < 2:
        raise ValueError(
            f"states has shape {observed.shape} and payoffs {amounts.shape}. Both must begin with "
            "the same (paths, dates), each at least 2."
        )
    observed = jnp.moveaxis(observed.reshape(*amounts.shape, -1), 0, -1)
    variables = observed if basis is None else jax.vmap(lambda x: _apply(basis, x))(observed)
    return variables, amounts.T
