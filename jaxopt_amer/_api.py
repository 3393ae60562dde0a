"""The public namespace. Every name here is promised to keep working."""

from jaxopt_amer import one_asset, optim
from jaxopt_amer.bracketing import Bracket, bracket
from jaxopt_amer.continuation.value_network import ValueNetwork
from jaxopt_amer.contracts.exercise import American, Bermudan, European
from jaxopt_amer.contracts.option import Option
from jaxopt_amer.contracts.payoffs import Call, Put
from jaxopt_amer.contracts.running import (
    KnockOut,
    RunningAverage,
    RunningMaximum,
    RunningMinimum,
    RunningState,
)
from jaxopt_amer.contracts.statistics import GeometricMean, Maximum, Mean, Minimum, Spread
from jaxopt_amer.dual import chaos
from jaxopt_amer.dual.bound import upper_bound
from jaxopt_amer.dual.chaos import *
from jaxopt_amer.dual.value_martingale import ValueMartingale
from jaxopt_amer.models.base import Model
from jaxopt_amer.models.black_scholes import BlackScholes
from jaxopt_amer.models.diffusion import Diffusion
from jaxopt_amer.models.heston import Heston
from jaxopt_amer.models.schedules import CashDividends, PiecewiseConstant
from jaxopt_amer.montecarlo.estimate import Estimate
from jaxopt_amer.montecarlo.interfaces import Martingale, Policy
from jaxopt_amer.one_asset import *
from jaxopt_amer.optim import *
from jaxopt_amer.primal import boundaries
from jaxopt_amer.primal.bound import lower_bound
from jaxopt_amer.primal.boundaries import *
from jaxopt_amer.primal.longstaff_schwartz import LongstaffSchwartz
from jaxopt_amer.primal.pathwise import sensitivities
from jaxopt_amer.storage import load, save

__all__ = [
    "American",
    "Bermudan",
    "BlackScholes",
    "Bracket",
    "Call",
    "CashDividends",
    "Diffusion",
    "Estimate",
    "European",
    "GeometricMean",
    "Heston",
    "KnockOut",
    "LongstaffSchwartz",
    "Martingale",
    "Maximum",
    "Mean",
    "Minimum",
    "Model",
    "Option",
    "PiecewiseConstant",
    "Policy",
    "Put",
    "RunningAverage",
    "RunningMaximum",
    "RunningMinimum",
    "RunningState",
    "Spread",
    "ValueMartingale",
    "ValueNetwork",
    "bracket",
    "load",
    "lower_bound",
    "save",
    "sensitivities",
    "upper_bound",
]
__all__ += boundaries.__all__
__all__ += chaos.__all__
__all__ += one_asset.__all__
__all__ += optim.__all__
