"""The Wiener-chaos dual."""

from jaxopt_amer.dual.chaos.functions import (
    chaos_indices,
    chaos_martingale,
    chaos_objective,
    chaos_size,
    chaos_value_and_grad,
)
from jaxopt_amer.dual.chaos.martingale import ChaosMartingale
from jaxopt_amer.dual.chaos.method import SmallSampleWarning, WienerChaos

__all__ = [
    "ChaosMartingale",
    "SmallSampleWarning",
    "WienerChaos",
    "chaos_indices",
    "chaos_martingale",
    "chaos_objective",
    "chaos_size",
    "chaos_value_and_grad",
]
