"""Warnings about what is valid, but was probably not meant."""

import inspect
import warnings
from typing import Any

import numpy as np

from jaxopt_amer.support.tracing import is_traced

# From these sizes on, a percentage is the likelier reading.
SUSPECT_VOL = 4.0
SUSPECT_RATE = 1.0
_LONGEST_LIFE = 100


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


def warn_if_days(maturity: Any) -> None:
    if not is_traced(maturity) and (longest := np.max(maturity)) > _LONGEST_LIFE:
        warn(f"maturity = {longest:g} is in years. For {longest:g} days, pass {longest:g} / 365.")


def warn_if_percentage(name: str, value: Any, limit: float, *, is_variance: bool = False) -> None:
    """Warns where a concrete `value` reaches `limit` in size."""
    if is_traced(value):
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
