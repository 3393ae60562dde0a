"""Many options at once: rows are sorted by engine and priced in cache-sized blocks."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxopt_amer.inputs import Numbers, choice, count
from jaxopt_amer.one_asset import inversion
from jaxopt_amer.one_asset.closed_form import BlackScholesFormula
from jaxopt_amer.one_asset.columns import Problems, read_columns
from jaxopt_amer.one_asset.contract import Contract
from jaxopt_amer.one_asset.engine import Engine, Greeks
from jaxopt_amer.one_asset.grid.engine import FiniteDifference
from jaxopt_amer.one_asset.integral.engine import IntegralEquation, needs_grid
from jaxopt_amer.one_asset.inversion import VolStatus
from jaxopt_amer.one_asset.pricing import greeks_by, value_by
from jaxopt_amer.one_asset.routing import require_support

Table = dict[str, np.ndarray]

# A block is one call from Python. Within it, the formulas take as many rows as fit the cache.
_CACHE_ROWS = 128
_FORMULA_BLOCK = 8 * _CACHE_ROWS
_LATTICE_BLOCK = 64
# XLA uses only half of a processor's 512-bit registers unless it is told otherwise.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}


def price_book(
    *,
    type: Any,
    spot: Numbers,
    strike: Numbers,
    maturity: Numbers,
    rate: Numbers,
    dividend_yield: Numbers = 0.0,
    vol: Numbers | None = None,
    quote: Numbers | None = None,
    exercise: Any = "american",
    greeks: bool = False,
    engine: Engine | None = None,
    errors: Literal["raise", "report"] = "raise",
    threads: int | None = None,
) -> Table:
    """Prices, Greeks and implied vols for a table of options with constant parameters.

    Each column is a vector, or one value for all rows. A new length compiles nothing. This runs on
    the host: inside `jit` or `grad`, use `jax.vmap` over `price`.

    Args:
        type: "put" or "call".
        vol: gives the column "price". Without it, prices and Greeks are taken at the implied vol.
        quote: market prices; gives the columns "implied_vol" and "status", a `VolStatus`.
        exercise: "american" or "european".
        greeks: adds "delta", "gamma", "vega", "theta", "rho" and "dividend_rho".
        engine: for every row; by default each row gets the one that `price` would choose.
        errors: with "report", a bad row gets NaN and its reason in the column "error", which is
            empty for the other rows. With "raise", the first bad row raises a ValueError.
        threads: blocks priced at once; by default one for each core.

    Returns:
        A dict of NumPy vectors.
    """
    choice("errors", errors, ["raise", "report"])
    if vol is None and quote is None:
        raise ValueError("Give vol, for prices, or quote, for implied vols.")
    numbers = {"spot": spot, "strike": strike, "maturity": maturity, "rate": rate}
    numbers |= {"dividend_yield": dividend_yield, "vol": vol, "quote": quote}
    columns, problems = read_columns(type, exercise, numbers)
    if errors == "raise":
        problems.raise_first()
    workers = _cores() if threads is None else count("threads", threads, most=1024)

    table = {}
    if quote is not None:
        table |= _implied_vols(columns, ~problems.bad, engine, workers)
    if vol is not None or greeks:
        columns.setdefault("vol", table.get("implied_vol", np.empty(0)))
        table = _prices(columns, problems, engine, workers, greeks) | table
    if errors == "raise":
        problems.raise_first()
        return table
    return table | {"error": problems.messages}


def _implied_vols(columns: Table, valid: np.ndarray, engine: Engine | None, threads: int) -> Table:
    quote = columns["quote"]
    vols, status = np.full_like(quote, np.nan), np.full(len(quote), VolStatus.INVALID, np.int32)
    columns = columns | {"vol": np.full_like(quote, inversion.UNKNOWN_VOL)}
    for rows, contract, blocks in _groups(columns, valid, engine, threads):
        search = blocks.map(_begin, contract, quote[rows])
        # Only unfinished rows go on, so a slow one does not hold up its block.
        while len(running := np.flatnonzero(search.running)):
            moved = blocks.map(inversion.advance, *_take((contract, quote[rows], search), running))
            for column, values in zip(search, moved, strict=True):
                column[running] = values
        vols[rows] = np.where(search.status == VolStatus.SOLVED, search.vol, np.nan)
        status[rows] = search.status
    return {"implied_vol": vols, "status": status}


def _prices(
    columns: Table, problems: Problems, engine: Engine | None, threads: int, greeks: bool
) -> Table:
    names = Greeks._fields if greeks else ("price",)
    table = {name: np.full_like(columns["spot"], np.nan) for name in names}
    valid = ~problems.bad & ~np.isnan(columns["vol"])
    for rows, contract, blocks in _groups(columns, valid, engine, threads):
        results = jax.tree.leaves(blocks.map(greeks_by if greeks else value_by, contract))
        for name, values in zip(names, results, strict=True):
            table[name][rows] = values
        reason = f"{type(blocks.engine).__name__} cannot price it. {blocks.engine.failure}"
        problems.add(rows[np.isnan(results[0])], reason)
    return table


class _Blocks(NamedTuple):
    """An engine, and how its rows are split up."""

    engine: Engine
    block: int
    threads: int

    def map(self, task: Callable[..., Any], *inputs: PyTree) -> Any:
        leaves, structure = jax.tree.flatten(inputs)
        size, kernel = len(leaves[0]), _kernel(task, self.engine, structure)
        padded = [np.pad(leaf, (0, -size % self.block), mode="edge") for leaf in leaves]
        # A worker thread does not inherit `with jax.enable_x64()`.
        float64 = leaves[0].dtype == np.float64

        def one_block(start: int) -> PyTree:
            with jax.enable_x64(float64):
                result = kernel(*(leaf[start : start + self.block] for leaf in padded))
            return jax.tree.map(np.asarray, result)

        # The first block compiles, which must happen only once.
        blocks = [one_block(0)]
        pool = ThreadPoolExecutor(self.threads)
        try:
            blocks += pool.map(one_block, range(self.block, size, self.block))
        finally:
            pool.shutdown(cancel_futures=True)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *blocks)


def _groups(
    columns: Table, valid: np.ndarray, engine: Engine | None, threads: int
) -> list[tuple[np.ndarray, Contract, _Blocks]]:
    names = ("sign", "spot", "strike", "maturity", "rate", "dividend_yield", "vol")
    fields: dict[str, Any] = {name: columns[name] for name in names}
    book = Contract(**fields)
    american, european = valid & ~columns["european"], valid & columns["european"]
    if engine is None:
        with np.errstate(all="ignore"):
            hard = needs_grid(book)
        plan = [
            (european, "european", BlackScholesFormula(), _FORMULA_BLOCK),
            (american & ~hard, "american", IntegralEquation(), _FORMULA_BLOCK),
            # These rows are few, and padding a block with copies of them would be costly.
            (american & hard, "american", FiniteDifference(), 1),
        ]
    else:
        block = _FORMULA_BLOCK if getattr(engine, "elementwise", False) else _LATTICE_BLOCK
        plan = [(european, "european", engine, block), (american, "american", engine, block)]
    groups = []
    for mask, style, chosen, block in plan:
        if len(rows := np.flatnonzero(mask)):
            contract = _take(book.replace(style=style), rows)
            require_support(chosen, contract)
            groups.append((rows, contract, _Blocks(chosen, block, threads)))
    return groups


@functools.lru_cache(maxsize=64)
def _kernel(task: Callable[..., Any], engine: Engine, structure: Any) -> Callable[..., Any]:
    def kernel(*leaves: jax.Array) -> PyTree:
        inputs = jax.tree.unflatten(structure, leaves)
        if engine.elementwise:
            parts = jax.tree.map(lambda column: column.reshape(-1, _CACHE_ROWS), inputs)
            return jax.tree.map(jnp.ravel, jax.lax.map(lambda part: task(engine, *part), parts))
        if len(leaves[0]) == 1:
            return jax.tree.map(lambda x: x[None], task(engine, *_take(inputs, 0)))
        return jax.vmap(functools.partial(task, engine))(*inputs)

    options = _CPU_OPTIONS if jax.default_backend() == "cpu" else None
    return jax.jit(kernel, compiler_options=options)


def _begin(_: Engine, contract: Contract, quote: jax.Array) -> inversion.Search:
    return inversion.begin(contract, quote)


def _take(tree: PyTree, rows: np.ndarray | int) -> PyTree:
    return jax.tree.map(lambda column: column[rows], tree)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
