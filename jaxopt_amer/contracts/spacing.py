"""How a wait between exercises, and watches between dates, fall on a schedule.

Each function works on NumPy arrays, to find the shapes, and on JAX arrays, to simulate.
"""

from typing import Any

# Times that agree this closely, as a share of the wait or of the time between watches, are equal.
_SAME_WAIT, SAME_WATCH = 1e-4, 2e-3


def dates_blocked(times: Any, wait: Any) -> Any:
    """For each date, how many later ones come before the wait is over."""
    numbers = times.__array_namespace__()
    free = numbers.searchsorted(times, times + wait * (1 - _SAME_WAIT))
    return numbers.maximum(free - numbers.arange(len(times)) - 1, 0)


def most_uses(times: Any, wait: float) -> int:
    blocked, date, uses = dates_blocked(times, wait), 0, 0
    while date < len(times):
        date, uses = date + 1 + blocked[date], uses + 1
    return uses


def watches_within(times: Any, watches: int) -> tuple[Any, Any]:
    """For each step, the number of the first of `watches` even times inside it, and how many."""
    numbers = times.__array_namespace__()
    places = times * watches / numbers.where(times[-1] > 0, times[-1], 1)
    first = numbers.floor(places[:-1] + SAME_WATCH) + 1
    return first, numbers.maximum(numbers.ceil(places[1:] - SAME_WATCH) - first, 0)
