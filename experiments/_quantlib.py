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


def heston_bermudan_put(row: dict[str, float], grid: int) -> float:
    """By finite differences, with `grid` prices and times and half as many variances."""
    # Time is stretched so that each exercise date falls on a whole day.
    days = [30 * date for date in range(int(row["dates"]) + 1)]
    pace = row["maturity"] / (days[-1] / 365)
    dynamics = ql.HestonProcess(
        flat_curve(pace * row["rate"]),
        flat_curve(0.0),
        ql.QuoteHandle(ql.SimpleQuote(row["spot"])),
        *(pace * row[name] for name in ("variance", "reversion", "long_variance", "vol_of_vol")),
        row["correlation"],
    )
    exercise = ql.BermudanExercise([TODAY + day for day in days[1:]])
    option = ql.VanillaOption(payoff("put", row["strike"]), exercise)
    engine = ql.FdHestonVanillaEngine(ql.HestonModel(dynamics), grid, grid, grid // 2)
    option.setPricingEngine(engine)
    return option.NPV()
