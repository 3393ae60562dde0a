"""Checks a book's columns, and keeps a reason for each bad row."""

from typing import Any

import numpy as np

from jaxopt_amer.models.schedules import INSTANT, falls_within
from jaxopt_amer.support.cautions import (
    SUSPECT_RATE,
    SUSPECT_VOL,
    warn_if_dates_are_days,
    warn_if_days,
    warn_if_dividends_are_days,
    warn_if_percentage,
)
from jaxopt_amer.support.inputs import FINITE, NON_NEGATIVE, POSITIVE
from jaxopt_amer.support.numerics import float_type
from jaxopt_amer.support.tracing import is_traced

_RULES = {"spot": POSITIVE, "strike": NON_NEGATIVE, "maturity": NON_NEGATIVE, "vol": NON_NEGATIVE}
_SUSPECT = {"rate": SUSPECT_RATE, "dividend_yield": SUSPECT_RATE, "vol": SUSPECT_VOL}
_LEAST_WIDTH = 16


class Faults:
    """The first thing found wrong with each row."""

    def __init__(self, size: int) -> None:
        self.bad = np.zeros(size, bool)
        self.messages = np.full(size, "", object)

    def add(self, rows: np.ndarray, message: str, values: np.ndarray | None = None) -> None:
        rows = rows[~self.bad[rows]]
        self.bad[rows] = True
        if values is None:
            self.messages[rows] = message
        else:
            shown = (repr(str(x)) if isinstance(x, str) else str(x) for x in values[rows])
            self.messages[rows] = [f"{message}, but got {x}." for x in shown]

    def raise_first(self) -> None:
        if len(rows := np.flatnonzero(self.bad)):
            raise ValueError(
                f"Row {rows[0]}: {self.messages[rows[0]]} Bad rows: {len(rows):,} of "
                f"{len(self.bad):,}. Pass errors='report' to price the others."
            )


def read_columns(
    kind: Any, exercise: Any, numbers: dict[str, Any], dividends: tuple[Any, Any]
) -> tuple[dict[str, np.ndarray], Faults]:
    """Equal-length vectors: the numbers that were given, "sign" and "european".

    With `dividends`, also a row of "dividend_times" and of "dividend_amounts" for each option.
    """
    numbers = {name: value for name, value in numbers.items() if value is not None}
    if is_traced(
        [value for value in (*numbers.values(), *dividends) if not isinstance(value, list)]
    ):
        raise ValueError(
            "price_book sorts its rows on the host, so it cannot be traced. Under jit, vmap or "
            "grad, use jax.vmap over price."
        )
    given = {"type": np.asarray(kind), "exercise": np.asarray(exercise)}
    given |= {name: _floats(name, value) for name, value in numbers.items()}
    schedule = _schedule(*dividends)
    size = _common_length(given | {name: x[:, 0] for name, x in schedule.items() if x.ndim == 2})
    faults = Faults(size)
    is_call = _is_second("type", given["type"], ("put", "call"), faults)
    columns = {
        "sign": np.where(is_call, 1, -1).astype(float_type()),
        "european": _is_second("exercise", given["exercise"], ("american", "european"), faults),
    }
    for name in numbers:
        column = columns[name] = np.broadcast_to(given[name], size)
        rule = _RULES.get(name, FINITE)
        faults.add(np.flatnonzero(~rule.holds(column)), f"{name} must be {rule.wording}", column)
    for name, limit in _SUSPECT.items():
        if name in columns and not faults.bad.all():
            warn_if_percentage(name, columns[name][~faults.bad], limit)
    if not faults.bad.all():
        warn_if_days(columns["maturity"][~faults.bad])
    if schedule:
        columns |= _due(schedule["dividend_times"], schedule["dividend_amounts"], columns, faults)
    return columns, faults


def _schedule(times: Any, amounts: Any) -> dict[str, np.ndarray]:
    if (times is None) != (amounts is None):
        raise ValueError("Give both dividend_times and dividend_amounts, or neither.")
    if times is None:
        return {}
    given = {"dividend_times": times, "dividend_amounts": amounts}
    arrays = {name: np.atleast_1d(_floats(name, value)) for name, value in given.items()}
    shapes = [array.shape for array in arrays.values()]
    if max(map(len, shapes)) > 2 or shapes[0][-1] != shapes[1][-1]:
        raise ValueError(
            f"dividend_times has shape {shapes[0]} and dividend_amounts {shapes[1]}. Each must be "
            "(dividends,), for all rows, or (rows, dividends), padded with zero amounts."
        )
    return arrays if shapes[0][-1] else {}


def _due(
    times: np.ndarray, amounts: np.ndarray, columns: dict[str, np.ndarray], faults: Faults
) -> dict[str, np.ndarray]:
    """Each row's dividends within its life, in order, and then zero amounts at its maturity."""
    life = columns["maturity"][:, None]
    times, amounts = np.broadcast_arrays(times, amounts, life)[:2]
    for name, values, is_bad in (
        ("dividend_amounts must be zero or more", amounts, ~NON_NEGATIVE.holds(amounts)),
        ("dividend_times must be finite", times, ~np.isfinite(times) & (amounts > 0)),
    ):
        first = np.take_along_axis(values, is_bad.argmax(axis=1)[:, None], 1)[:, 0]
        faults.add(np.flatnonzero(is_bad.any(axis=1)), name, first)
    is_paid = (amounts > 0) & ~faults.bad[:, None]
    is_due = is_paid & (times >= -INSTANT) & falls_within(np.maximum(times, INSTANT), 0, life)
    if is_paid.any() and not is_due.any():
        warn_if_dates_are_days("dividend_times", times[is_paid])
        warn_if_dividends_are_days(np.unique(times[is_paid]), life[~faults.bad].max())
    order = np.argsort(np.where(is_due, times, np.inf), axis=1, kind="stable")
    # Few widths mean few programs.
    most = int(is_due.sum(axis=1).max(initial=0))
    width = max(_LEAST_WIDTH, 1 << (most - 1).bit_length())
    order, is_real = order.take(np.arange(width), 1, mode="clip"), np.arange(width) < order.shape[1]
    times, amounts, is_due = (np.take_along_axis(x, order, 1) for x in (times, amounts, is_due))
    return {
        "dividend_times": np.where(is_due & is_real, np.clip(times, INSTANT, life), life),
        "dividend_amounts": np.where(is_due & is_real, amounts, 0),
    }


def _floats(name: str, value: Any) -> np.ndarray:
    if _holds_times(value):
        raise ValueError(
            f"{name} holds dates or time spans, but times are in years. With pandas, pass "
            "(expiry - today).dt.days / 365."
        )
    try:
        with np.errstate(over="ignore"):
            return np.asarray(value, float_type())
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers, with NaN for a missing one: {error}") from None


def _holds_times(value: Any) -> bool:
    """NumPy and pandas would cast them to a count of days or of nanoseconds."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    return getattr(getattr(first, "dtype", None), "kind", "") in ("m", "M")


def _common_length(columns: dict[str, np.ndarray]) -> int:
    for name, column in columns.items():
        if column.ndim > 1:
            raise ValueError(f"{name} must be a vector, but it has shape {column.shape}.")
    sized = [(name, len(column)) for name, column in columns.items() if column.ndim]
    for name, size in sized[1:]:
        if size != sized[0][1]:
            raise ValueError(
                f"{name} has {size:,} rows, but {sized[0][0]} has {sized[0][1]:,}. "
                "Give one value for each row, or one for all."
            )
    return sized[0][1] if sized else 1


def _is_second(name: str, column: np.ndarray, words: tuple[str, str], faults: Faults) -> np.ndarray:
    """Where a column holds the second of two words. An initial will do, in any case."""
    text = np.atleast_1d(column).astype(str, copy=False)
    first, second = (text == word for word in words)
    # Tidying strings is slow, so it is kept for those that need it.
    untidy = ~(first | second)
    tidied = np.strings.lower(np.strings.strip(text[untidy]))
    first[untidy], second[untidy] = ((tidied == word) | (tidied == word[0]) for word in words)
    first, second, text = (np.broadcast_to(x, faults.bad.shape) for x in (first, second, text))
    faults.add(np.flatnonzero(~(first | second)), f"{name} must be {' or '.join(words)}", text)
    return second
