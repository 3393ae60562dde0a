"""QuantLib's versions of our contracts, for comparisons. This module does not load JAX."""

import QuantLib as ql

TODAY = ql.Date(1, 1, 2025)
DAY_COUNT = ql.Actual365Fixed()
ql.Settings.instance().evaluationDate = TODAY


def date(years: float) -> ql.Date:
    return TODAY + round(365 * years)


def flat_curve(rate: float) -> ql.YieldTermStructureHandle:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAY_COUNT))


def process(
    spot: float, rate: float, vol: float, dividend_yield: float = 0.0
) -> ql.BlackScholesMertonProcess:
    vols = ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, DAY_COUNT)
    return ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        flat_curve(dividend_yield),
        flat_curve(rate),
        ql.BlackVolTermStructureHandle(vols),
    )


def payoff(kind: str, strike: float) -> ql.PlainVanillaPayoff:
    return ql.PlainVanillaPayoff(ql.Option.Put if kind == "put" else ql.Option.Call, strike)


def american(kind: str, strike: float, maturity: float) -> ql.VanillaOption:
    return ql.VanillaOption(payoff(kind, strike), ql.AmericanExercise(TODAY, date(maturity)))
