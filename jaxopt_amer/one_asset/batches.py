"""Runs an engine over many rows, in blocks of one size and on several threads."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxopt_amer.one_asset.engine import Engine
from jaxopt_amer.one_asset.integral.engine import IntegralEquation
from jaxopt_amer.one_asset.pricing import greeks_by
from jaxopt_amer.support.compiling import PER_CORE, SHORT, WIDE, options_for
from jaxopt_amer.support.threads import in_order

# A block is one call from Python.
FORMULA_BLOCK = 1024
DIVIDEND_BLOCK = 128
LATTICE_BLOCK = 64


class Batches(NamedTuple):
    """An engine, and how its rows are split up."""

    engine: Engine
    block: int
    threads: int

    def map(self, task: Callable[..., Any], *inputs: PyTree) -> Any:
        leaves, structure = jax.tree.flatten(inputs)
        size, kernel = len(leaves[0]), _kernel(task, self.engine, structure)

        def one_block(start: int) -> PyTree:
            rows = slice(start, start + self.block)
            if rows.stop > size:
                rows = np.minimum(np.arange(start, rows.stop), size - 1)
            result = kernel(np.int32(size - start), *(leaf[rows] for leaf in leaves))
            return jax.tree.map(np.asarray, result)

        # The first block compiles, which must happen only once.
        blocks = [one_block(0)]
        blocks += in_order(one_block, range(self.block, size, self.block), self.threads)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *blocks)


def take_rows(tree: PyTree, rows: np.ndarray | int) -> PyTree:
    """`rows` is one number, or several with no repeats."""
    leaves = jax.tree.leaves(tree)
    if np.shape(rows) == (len(leaves[0]),) and np.all(np.diff(rows) > 0):
        return tree
    return jax.tree.map(lambda column: column[rows], tree)


@functools.lru_cache(maxsize=64)
def _kernel(task: Callable[..., Any], engine: Engine, structure: Any) -> Callable[..., Any]:
    def kernel(wanted: jax.Array, *leaves: jax.Array) -> PyTree:
        inputs = jax.tree.unflatten(structure, leaves)
        if engine.elementwise:
            return _in_parts(functools.partial(task, engine), inputs, engine.rows_at_once, wanted)
        if len(leaves[0]) == 1:
            return jax.tree.map(lambda x: x[None], task(engine, *take_rows(inputs, 0)))
        return jax.vmap(functools.partial(task, engine))(*inputs)

    kind = WIDE
    if isinstance(engine, IntegralEquation):
        # The Greeks run as fast from the older generator, which needs 240 MB less for them.
        kind = SHORT | PER_CORE if task is greeks_by else PER_CORE
    return jax.jit(kernel, compiler_options=options_for(kind))


def _in_parts(task: Callable[..., Any], inputs: PyTree, rows: int, wanted: jax.Array) -> PyTree:
    """`task` on `rows` at a time. Past the `wanted` rows it is not run, and gives zeros."""
    parts, run = jax.tree.map(lambda x: x.reshape(-1, rows, *x.shape[1:]), inputs), jax.jit(task)
    count, shapes = len(jax.tree.leaves(parts)[0]), run.eval_shape(*take_rows(parts, 0))

    def fill(index: jax.Array, results: PyTree) -> PyTree:
        found = run(*jax.tree.map(lambda x: x[index], parts))
        return jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_index_in_dim(whole, part, index, 0),
            results,
            found,
        )

    zeros = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), shapes)
    filled = jax.lax.fori_loop(0, jnp.minimum(-(-wanted // rows), count), fill, zeros)
    return jax.tree.map(jnp.ravel, filled)
