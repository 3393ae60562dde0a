"""Whether a bracket met its tolerance and, if not, what stood in the way."""

import enum

from jaxopt_amer.bracketing.sizing import allowance, gap, middle, noise, scale
from jaxopt_amer.bracketing.stepping_bias import Bias
from jaxopt_amer.montecarlo.bounds import Bounds
from jaxopt_amer.montecarlo.caveats import FEWEST_PAYING

# Where the gap is under this share of the tolerance, more paths can reach it.
_ROOMY = 0.9


class Status(enum.StrEnum):
    """Each equals its own name in lower case, such as "met"."""

    MET = enum.auto()
    GAP = enum.auto()
    """The bounds lie too far apart."""
    DATES = enum.auto()
    """Covering exercise between the grid's dates takes most of the width."""
    PATHS = enum.auto()
    """The sample was limited by `paths` or by its budget."""
    NOISE = enum.auto()
    """The pilot sample understated the noise."""
    BIAS = enum.auto()
    """The bias of the model's steps takes much of the width."""
    NO_ORDER = enum.auto()
    """That bias does not shrink as the steps do, so what the interval allows for it is a guess."""
    FEW_PAID = enum.auto()
    """Too few paths paid anything for the width to have a meaning."""
    UNCHECKED = enum.auto()
    """Under `jit`, `vmap` or `grad`, the width is not known in time."""


_REMEDIES = {
    Status.DATES: "Most of it covers exercise between the grid's dates, which needs more dates.",
    Status.GAP: "Most of it is the gap between the bounds, which needs a better primal or dual.",
    Status.BIAS: "Much of it allows for the bias of stepping; raise steps or max_paths.",
    Status.PATHS: "The budget of {paths:,} paths ran out; raise max_paths.",
    Status.NOISE: "The pilot sample understated the noise; ask for a little less than you need.",
}


def status_of(final: Bounds, tolerance: float, is_capped: bool, bias: Bias | None = None) -> Status:
    """`final` has been widened by the `bias`."""
    width = gap(final) + noise(final)
    if bias is not None and not bias.has_order:
        return Status.NO_ORDER
    if round(float(final.paying_paths)) < FEWEST_PAYING:
        return Status.FEW_PAID
    if width <= tolerance * scale(final):
        return Status.MET
    if bias is not None and abs(bias.value) + 2 * bias.stderr > width / 3:
        return Status.BIAS
    if allowance(final) > width / 2:
        return Status.DATES
    has_room = is_capped and gap(final) < _ROOMY * tolerance * scale(final)
    if gap(final) > noise(final) and not has_room:
        return Status.GAP
    return Status.PATHS if is_capped else Status.NOISE


def shortfall(status: Status, final: Bounds, tolerance: float, paths: int) -> tuple[str, ...]:
    """The caveat, with its remedy, for a tolerance that was to be met and was not."""
    if status is Status.UNCHECKED:
        return (f"Under tracing the sample is fixed at {paths:,} paths, whatever the tolerance.",)
    if status is Status.NO_ORDER:
        return (
            "The bias of stepping does not shrink steadily as the steps do, so the interval may "
            "allow too little for it. Give the model more steps, or a better scheme.",
        )
    if status not in _REMEDIES:
        return ()
    price, width = scale(final), gap(final) + noise(final)
    whole = "the price" if price == abs(middle(final)) else f"{price:.3g}, the reward's scale"
    return (
        f"The tolerance of {100 * tolerance:.3g}% was not reached: the 95% interval is "
        f"{100 * width / price:.3g}% of {whole}. {_REMEDIES[status].format(paths=paths)}",
    )
