"""Deterministic engines for one asset."""

from jaxopt_amer.one_asset.book import price_book
from jaxopt_amer.one_asset.closed_form import BaroneAdesiWhaley, BlackScholesFormula
from jaxopt_amer.one_asset.grid.engine import FiniteDifference
from jaxopt_amer.one_asset.integral.engine import IntegralEquation
from jaxopt_amer.one_asset.inversion import VolStatus, implied_vol
from jaxopt_amer.one_asset.pricing import exercise_boundary, greeks, price
from jaxopt_amer.one_asset.tree import BinomialTree

__all__ = [
    "BaroneAdesiWhaley",
    "BinomialTree",
    "BlackScholesFormula",
    "FiniteDifference",
    "IntegralEquation",
    "VolStatus",
    "exercise_boundary",
    "greeks",
    "implied_vol",
    "price",
    "price_book",
]
