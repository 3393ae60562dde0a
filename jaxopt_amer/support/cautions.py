"""Warnings about what is valid, but was probably not meant."""

import inspect
import warnings
from typing import Any

import numpy as np

from jaxopt_amer.support.tracing import is_traced, known

# From these sizes on, a percentage is the likelier reading.
SUSPECT_VOL = 4.0
SUSPECT_RATE = 1.0
_LONGEST_LIFE = 100
_LONGEST_WAIT = 25


class PercentageWarning(UserWarning):
    """A vol or a rate is so large that it was probably given in percent."""

    def __init__(self, message: str, name: str = "", limit: float = 0, value: float = 0) -> None:
        super().__init__(message)
        self.name, self.limit, self.value = name, limit, value


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Warns at the user's own line, however deep in the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("jaxopt_amer.", "equinox.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_if_unused(reason: str, **settings: Any) -> None:
    """Names each of `settings` that was given."""
    for name, value in settings.items():
        if value is not None:
            warn(f"{name} = {value} has no effect, as {reason}. Leave it out.")


def warn_if_days(maturity: Any) -> None:
    if isinstance(maturity, float | int) and maturity <= _LONGEST_LIFE:
        return
    if not is_traced(maturity) and (longest := np.max(np.asarray(maturity))) > _LONGEST_LIFE:
        warn(_in_years("maturity", longest))


def warn_if_dates_are_days(name: str, times: Any) -> None:
    """Warns where a schedule runs too long, or has too long a wait, to be meant in years."""
    if is_traced(times):
        return
    dates = np.union1d(0, times)
    if dates[-1] > _LONGEST_LIFE or np.diff(dates).max(initial=0) > _LONGEST_WAIT:
        warn(_in_years(name, dates[np.abs(dates).argmax()]))


def warn_if_dividends_are_days(times: Any, maturity: Any) -> None:
    """Warns of small whole numbers that all miss the option's life, but would not as days."""
    times, maturity = known(times), known(maturity)
    if times is None or maturity is None:
        return
    times = times[times.round(9) > 0]
    if not times.size or (times % 1).any():
        return
    # A longer wait has had its warning, and a dividend in just one year is likely enough.
    if 1 < (first := times[0]) <= _LONGEST_WAIT and first / 365 <= maturity < first:
        warn(f"No dividend falls before maturity: {_in_years('the first time', first)}")


def _in_years(name: str, time: float) -> str:
    return f"{name} = {time:g} is in years. For {time:g} days, pass {time:g} / 365."


def warn_if_percentage(name: str, value: Any, limit: float, *, is_variance: bool = False) -> None:
    """Warns where a concrete `value` reaches `limit` in size."""
    if (isinstance(value, float | int) and abs(value) < limit) or is_traced(value):
        return
    host = np.ravel(np.asarray(value, float))
    largest = host[np.argmax(np.abs(host))]
    if abs(largest) >= limit:
        message = (
            f"{name} = {largest:g} means {100 * largest:g}% a year. "
            f"If you meant {largest:g}%, pass {largest / 100:g}."
        )
        if is_variance:
            message += f" For a vol of {largest:g}%, pass its square, {(largest / 100) ** 2:g}."
        warn(PercentageWarning(message, name, limit, largest))
