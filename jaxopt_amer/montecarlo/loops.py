"""The one loop behind every fit and every average."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxopt_amer.support.progress import Progress
from jaxopt_amer.support.tracing import is_traced

Carry = TypeVar("Carry")


def repeat(
    body: Callable[[Any, Carry, Array], Carry],
    fixed: PyTree,
    carry: Carry,
    times: int,
    *,
    progress: Progress | None = None,
    stage: str = "",
) -> Carry:
    """Runs `carry = body(fixed, carry, index)` for each index below `times`.

    Under a JAX transformation this is a scan. Otherwise it is a Python loop over the compiled
    body, so that Ctrl-C and progress work, and a new `times` compiles nothing. `body` must be
    defined at module level, or it is compiled again at each call.
    """
    if is_traced((fixed, carry)):
        # Recomputing each round keeps the memory of a gradient to that of one round.
        one_round = eqx.filter_checkpoint(body, prevent_cse=False)
        indices = jnp.arange(times, dtype=jnp.int32)
        return jax.lax.scan(lambda c, i: (one_round(fixed, c, i), None), carry, indices)[0]
    for index in range(times):
        if progress is not None:
            progress(stage, index, times)
        # One round is queued behind the running one: no idle time, and no growing backlog.
        previous, carry = carry, _compiled(body, fixed, carry, np.int32(index))
        jax.block_until_ready(previous)
    if progress is not None:
        progress(stage, times, times)
    return carry


@eqx.filter_jit
def _compiled(body: Callable[..., Carry], fixed: PyTree, carry: Carry, index: Any) -> Carry:
    return body(fixed, carry, index)
