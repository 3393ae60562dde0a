"""Brackets many contracts, with one compilation for each shape and all cores at work."""

import contextlib
import inspect
import itertools
from collections.abc import Sequence
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from jaxopt_amer.bracketing.controller import TOLERANCE
from jaxopt_amer.bracketing.entry import bracket
from jaxopt_amer.bracketing.result import Bracket
from jaxopt_amer.bracketing.sizing import checked_tolerance
from jaxopt_amer.contracts.contract import Contract
from jaxopt_amer.contracts.option import Option
from jaxopt_amer.models.base import Model
from jaxopt_amer.support.blas import limit_until_closed, loaded_blas
from jaxopt_amer.support.cautions import warn
from jaxopt_amer.support.progress import Progress, progress_reporter
from jaxopt_amer.support.settings import entry_point
from jaxopt_amer.support.threads import core_count, in_order
from jaxopt_amer.support.tracing import is_transformed

# A bracket values its paths on all cores already. Two more fill the time that it spends in Python
# and in its fit, and further ones would only add their memory.
_AT_ONCE = 3


@entry_point
def bracket_book(
    options: Sequence[Option | Contract],
    models: Model | Sequence[Model],
    *,
    key: PRNGKeyArray,
    tolerance: float = TOLERANCE,
    progress: Progress | bool | None = None,
    **settings: Any,
) -> list[Bracket | Exception]:
    """Brackets each contract of a book. One that fails does not lose the others.

    Each result is the one that `bracket` gives for that contract with the same key.

    Args:
        options: the contracts. Those that differ only in their numbers share one compilation.
        models: one model for all, or one for each contract.
        key: a JAX key, such as `jax.random.key(0)`.
        tolerance: the wanted width of each 95% interval, as a fraction of its price.
        progress: `True` for a bar on standard error, or a function of (stage, done, total).
        **settings: any other keywords of `bracket`.

    Returns:
        A `Bracket` for each contract or, with a warning, the exception that it raised.

    Examples:
        >>> quarterly = ja.Bermudan(maturity=1, dates=4)
        >>> puts = [ja.Option(ja.Put(strike=k), quarterly) for k in (90, 100, 110)]
        >>> stock = ja.BlackScholes(spot=100, rate=0.07, vol=0.3)
        >>> results = ja.bracket_book(puts, stock, key=jax.random.key(0))
        >>> print(*(f"{result.price:.1f}" for result in results))
        5.0 9.0 14.6
    """
    if isinstance(options, Option | Contract):
        raise ValueError("options must be a list of contracts, but got one. Use bracket for that.")
    if is_transformed():
        raise ValueError("bracket_book cannot run under jit, vmap or grad. Use vmap of bracket.")
    options = list(options)
    models = [models] * len(options) if isinstance(models, Model) else list(models)
    if len(models) != len(options):
        raise ValueError(
            f"models must be one model, or one for each of the {len(options)} options, "
            f"but got {len(models)}."
        )
    settings |= {"key": key, "tolerance": checked_tolerance(tolerance)}
    inspect.signature(bracket).bind(None, None, **settings)

    def one(index: int) -> Bracket | Exception:
        try:
            return bracket(options[index], models[index], **settings)
        except Exception as error:  # A user's own terms may raise anything.
            return error

    # Processes that share paths must make their calls in one order.
    threads = min(2 * core_count() - 1, _AT_ONCE) if jax.device_count() == 1 else 1
    # The first runs alone, so that its programs are not compiled twice.
    first, rest = range(len(options))[:1], range(1, len(options))
    results: list[Bracket | Exception] = []
    with progress_reporter(progress) as report, contextlib.ExitStack() as whole_book:
        # Left to the fits, the limit would lapse as it changes hands, and change their rounding.
        limit_until_closed(loaded_blas(False), whole_book)
        for result in itertools.chain(map(one, first), in_order(one, rest, threads)):
            results.append(result)
            if report is not None:
                report("Bracketing", len(results), len(options))
    if failed := [index for index, x in enumerate(results) if isinstance(x, Exception)]:
        warn(
            f"{len(failed)} of {len(options)} contracts have an exception in place of a result. "
            f"The first is at index {failed[0]}: {results[failed[0]]}"
        )
    return results
