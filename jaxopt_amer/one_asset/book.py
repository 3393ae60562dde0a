"""Many options at once: sorts the rows by engine, and gathers their results."""

from typing import Any, Literal

import jax
import numpy as np

from jaxopt_amer.one_asset import inversion
from jaxopt_amer.one_asset.batches import (
    FORMULA_BLOCK,
    LATTICE_BLOCK,
    Batches,
    take_rows,
)
from jaxopt_amer.one_asset.columns import Faults, read_columns
from jaxopt_amer.one_asset.contract import Contract
from jaxopt_amer.one_asset.engine import Engine, Greeks
from jaxopt_amer.one_asset.european import BlackScholesFormula
from jaxopt_amer.one_asset.grid.engine import FiniteDifference
from jaxopt_amer.one_asset.integral.engine import IntegralEquation, needs_grid
from jaxopt_amer.one_asset.inversion import VolStatus
from jaxopt_amer.one_asset.pricing import greeks_by, value_by
from jaxopt_amer.one_asset.routing import require_support
from jaxopt_amer.support.inputs import Numbers, choice, count
from jaxopt_amer.support.settings import entry_point
from jaxopt_amer.support.threads import core_count

Table = dict[str, np.ndarray]


@entry_point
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
    columns, faults = read_columns(type, exercise, numbers)
    if errors == "raise":
        faults.raise_first()
    workers = core_count() if threads is None else count("threads", threads, most=1024)

    table = {}
    if quote is not None:
        table |= _implied_vols(columns, ~faults.bad, engine, workers)
    if vol is not None or greeks:
        columns.setdefault("vol", table.get("implied_vol", np.empty(0)))
        table = _prices(columns, faults, engine, workers, greeks) | table
    if errors == "raise":
        faults.raise_first()
        return table
    return table | {"error": faults.messages}


def _implied_vols(columns: Table, valid: np.ndarray, engine: Engine | None, threads: int) -> Table:
    quote = columns["quote"]
    vols, status = np.full_like(quote, np.nan), np.full(len(quote), VolStatus.INVALID, np.int32)
    columns = columns | {"vol": np.full_like(quote, inversion.UNKNOWN_VOL)}
    for rows, contract, batches in _groups(columns, valid, engine, threads):
        search = batches.map(_begin, contract, quote[rows])
        # Only unfinished rows go on, so a slow one does not hold up its block.
        while len(running := np.flatnonzero(search.running)):
            moved = batches.map(
                inversion.advance, *take_rows((contract, quote[rows], search), running)
            )
            for column, values in zip(search, moved, strict=True):
                column[running] = values
        vols[rows] = np.where(search.status == VolStatus.SOLVED, search.vol, np.nan)
        status[rows] = search.status
    return {"implied_vol": vols, "status": status}


def _prices(
    columns: Table, faults: Faults, engine: Engine | None, threads: int, greeks: bool
) -> Table:
    names = Greeks._fields if greeks else ("price",)
    table = {name: np.full_like(columns["spot"], np.nan) for name in names}
    valid = ~faults.bad & ~np.isnan(columns["vol"])
    for rows, contract, batches in _groups(columns, valid, engine, threads):
        results = jax.tree.leaves(batches.map(greeks_by if greeks else value_by, contract))
        for name, values in zip(names, results, strict=True):
            table[name][rows] = values
        reason = f"{type(batches.engine).__name__} cannot price it. {batches.engine.failure}"
        faults.add(rows[np.isnan(results[0])], reason)
    return table


def _groups(
    columns: Table, valid: np.ndarray, engine: Engine | None, threads: int
) -> list[tuple[np.ndarray, Contract, Batches]]:
    names = ("sign", "spot", "strike", "maturity", "rate", "dividend_yield", "vol")
    fields: dict[str, Any] = {name: columns[name] for name in names}
    book = Contract(**fields)
    american, european = valid & ~columns["european"], valid & columns["european"]
    if engine is None:
        with np.errstate(all="ignore"):
            hard = needs_grid(book)
        plan = [
            (european, "european", BlackScholesFormula(), FORMULA_BLOCK),
            (american & ~hard, "american", IntegralEquation(), FORMULA_BLOCK),
            # These rows are few, and padding a block with copies of them would be costly.
            (american & hard, "american", FiniteDifference(), 1),
        ]
    else:
        block = FORMULA_BLOCK if getattr(engine, "elementwise", False) else LATTICE_BLOCK
        plan = [(european, "european", engine, block), (american, "american", engine, block)]
    groups = []
    for mask, style, chosen, block in plan:
        if len(rows := np.flatnonzero(mask)):
            contract = take_rows(book.replace(style=style), rows)
            require_support(chosen, contract)
            groups.append((rows, contract, Batches(chosen, block, threads)))
    return groups


def _begin(_: Engine, contract: Contract, quote: jax.Array) -> inversion.Search:
    return inversion.begin(contract, quote)
