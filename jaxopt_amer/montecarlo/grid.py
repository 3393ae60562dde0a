"""The times at which a simulation stops: the option's dates, and the model's steps between them."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxopt_amer.contracts.exercise import MOST_DATES, American, Bermudan, European, even_times
from jaxopt_amer.contracts.option import Option
from jaxopt_amer.models.base import Model
from jaxopt_amer.support.inputs import count

DEFAULT_DATES = 50


def takes_dates(option: Option) -> bool:
    """Whether the grid is ours to choose: exercise or watching would otherwise be continuous."""
    watched = isinstance(option.exercise, European) and option.payoff.on.remembers
    return watched or isinstance(option.exercise, American)


def checked_dates(option: Option, dates: int | None) -> int | None:
    if takes_dates(option):
        return DEFAULT_DATES if dates is None else count("dates", dates, most=MOST_DATES)
    if dates is not None:
        raise ValueError(
            f"dates = {dates!r} sets the grid of an American option, but this one is "
            f"{type(option.exercise).__name__} and has its own dates. Leave it out."
        )
    return None


def option_dates(option: Option, model: Model, dates: int | None) -> tuple[Array, int]:
    """The times from today to maturity, and the index of the first that allows exercise."""
    exercise = option.exercise
    if isinstance(exercise, Bermudan):
        times, today = exercise.exercise_times(), exercise.starts_today
    elif isinstance(exercise, American):
        assert dates is not None
        times, today = even_times(exercise.maturity, dates, exercise.start), exercise.start is None
    else:
        return even_times(exercise.maturity, dates or 1), dates or 1
    if today:
        return times, 0
    # Before the first exercise date, a path is only followed closely if something depends on it.
    follow = option.payoff.on.remembers or not model.exact
    lead = exercise.dates_before_start(len(times) - 1) if follow else 1
    return jnp.concatenate([even_times(times[0], lead)[:-1], times]), lead


def model_steps(
    option: Option, model: Model, times: Array, substeps: int
) -> Float[Array, "steps substeps+1"]:
    """For each step between dates, the times that divide it, both ends included."""
    starts, ends = times[:-1, None], times[1:, None]
    fewest = max(model.fewest_steps, option.payoff.on.fewest_steps)
    if fewest > 1 and isinstance(option.exercise, Bermudan):
        fewest *= option.exercise.unevenness  # So that the longest step is short enough too.
    substeps = max(substeps, -(-fewest // len(starts)))
    inside = starts + (ends - starts) * np.arange(1, substeps, dtype=times.dtype) / substeps
    if (breaks := model.breaks()).size:
        # Breaks outside a step collapse onto its end, where they make steps of no length. Dropping
        # those would make the shapes, and so the paths, depend on whether the times are traced.
        clipped = jnp.where(breaks > starts, jnp.minimum(breaks, ends), ends)
        inside = jnp.sort(jnp.hstack([inside, clipped]))
    return jnp.hstack([starts, inside, ends])
