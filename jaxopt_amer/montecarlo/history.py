"""The record of a fit."""

from jaxtyping import Array, Float

from jaxopt_amer.support.formatting import Readable


class History(Readable):
    """What each pass of a fit found on its own paths, rejected trials included.

    `objective` is the smooth figure that was being improved, and `value` its hard counterpart.
    """

    value: Float[Array, " passes"]
    objective: Float[Array, " passes"]
    gradient_norm: Float[Array, " passes"]
