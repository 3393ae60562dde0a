"""The one loop behind every fit and every average."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxopt_amer.support.compiling import WIDE, compiled
from jaxopt_amer.support.progress import Progress
from jaxopt_amer.support.tracing import is_traced

Carry = TypeVar("Carry")


def scan(
    body: Callable[[Any, Carry, Any], tuple[Carry, PyTree]],
    fixed: PyTree,
    carry: Carry,
    items: PyTree,
    *,
    reverse: bool = False,
    is_compiled: bool = False,
    progress: Progress | None = None,
    stage: str = "",
) -> tuple[Carry, PyTree]:
    """Runs `carry, output = body(fixed, carry, item)` for each item, and stacks the outputs.

    Under a JAX transformation this is `lax.scan`. Otherwise it is a Python loop over the compiled
    body, so that Ctrl-C and progress work, and a new number of items compiles nothing; the outputs
    are then NumPy's. `body` must be defined at module level, or it is compiled again at each call.
    A body that `is_compiled` already, in one part or several, is called as it is.
    """
    if is_traced((fixed, carry, items)):
        # Recomputing each round keeps the memory of a gradient to that of one round.
        one_round = eqx.filter_checkpoint(body, prevent_cse=False)
        return jax.lax.scan(functools.partial(one_round, fixed), carry, items, reverse=reverse)
    total, outputs = len(jax.tree.leaves(items)[0]), []
    run = body if is_compiled else functools.partial(_round, body)
    for done in range(total):
        if progress is not None:
            progress(stage, done, total)
        item = jax.tree.map(operator.itemgetter(total - 1 - done if reverse else done), items)
        # One round is queued behind the running one: no idle time, and no growing backlog.
        previous, (carry, output) = carry, run(fixed, carry, item)
        jax.block_until_ready(previous)
        outputs.append(output)
    if progress is not None:
        progress(stage, total, total)
    # A function that closes over a tracer makes the outputs traced, though no input is.
    stack = jnp.stack if is_traced(outputs[-1:]) else np.stack
    ordered = outputs[::-1] if reverse else outputs
    return carry, jax.tree.map(lambda *rows: stack(rows), *ordered) if outputs else None


def repeat(
    body: Callable[[Any, Carry, Array], Carry],
    fixed: PyTree,
    carry: Carry,
    times: int,
    *,
    progress: Progress | None = None,
    stage: str = "",
) -> Carry:
    """`scan` of `carry = body(fixed, carry, index)` for each index below `times`."""
    indices = np.arange(times, dtype=np.int32)
    return scan(_without_output, (body, fixed), carry, indices, progress=progress, stage=stage)[0]


def _without_output(
    fixed: tuple[Callable[..., Carry], PyTree], carry: Carry, index: Array
) -> tuple[Carry, None]:
    return fixed[0](fixed[1], carry, index), None


@compiled(WIDE)
def _round(body: Callable[..., Any], fixed: PyTree, carry: Any, item: Any) -> Any:
    return body(fixed, carry, item)
