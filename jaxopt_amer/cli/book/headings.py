"""The usual names of each field, and the unit that a heading states."""

import re
from typing import NamedTuple

from jaxopt_amer.cli.book.cells import CURRENCY, YEARS, tidy

_FRACTIONS = {"decimal": 1.0, "percent": 100.0, "bp": 10_000.0}
UNITS = {
    "vol": _FRACTIONS,
    "rate": _FRACTIONS,
    "dividend_yield": _FRACTIONS,
    "maturity": YEARS,
    "strike": {"currency": 1.0, "thousandths": 1000.0},
}
"""What a bare number is divided by. The first unit is the default."""

# The names after the bar have other meanings too. They count only if the cells fit, and no column
# has a surer name.
_NAMES = {
    "type": "optiontype opttype cpflag cp pc callput putcall callorput putorcall putcallflag "
    "callputflag putcallindicator optiontyp | type right kind side option flag payoff",
    "exercise": "exercisestyle exercisetype optionstyle exstyle | exercise style type optiontype",
    "symbol": "| contractsymbol optionsymbol occsymbol osisymbol symbol contract contractname "
    "ticker option optionticker",
    "spot": "s s0 spot spotprice underlyingprice underlyinglast underlyingspot stockprice "
    "shareprice assetprice underlierprice undprice underlyingpx spotpx | underlying stock",
    "strike": "k strike strikeprice exerciseprice strikepx | x",
    "maturity": "t tau ttm tte maturity timetomaturity timetoexpiry timetoexpiration expiry "
    "expiration expirydate expirationdate expiredate expdate exdate maturitydate expires dte "
    "yearstomaturity yearstoexpiry yearstoexpiration daystomaturity daystoexpiry daystoexpiration "
    "monthstomaturity monthstoexpiry | years days months tenor term time exp",
    "as_of": "asof asofdate valuationdate pricingdate quotedate datadate evaluationdate | date",
    "rate": "r rate rf rfr riskfree riskfreerate interestrate riskfreeinterestrate | interest ir",
    "dividend_yield": "q dividendyield divyield divyld dividendrate divrate "
    "| dividend dividends div yield",
    "vol": "sigma σ vol volatility iv ivol impliedvol impliedvolatility implvol implvolatility "
    "impvol | v",
    "quote": "quote marketprice mktprice optionprice mid midprice midpoint mark markprice "
    "| price premium last lastprice lastsale settle settlementprice",
    "bid": "bid bidprice bestbid bidpx",
    "ask": "ask askprice bestask offer offerprice bestoffer askpx",
}
FIELDS = tuple(_NAMES)
_SURE = {field: set(names.partition("|")[0].split()) for field, names in _NAMES.items()}
_KNOWN = {field: set(names.replace("|", "").split()) for field, names in _NAMES.items()}

_UNIT_WORDS = dict.fromkeys(["%", "pct", "percent", "perc"], "percent")
_UNIT_WORDS |= {"bp": "bp", "bps": "bp", "decimal": "decimal", "yrs": "years", "yr": "years"}
# Only plurals: an "expiry month" of 6 is June.
_UNIT_WORDS |= {unit: unit for unit in YEARS}
_HARMLESS = re.compile(rf"{CURRENCY}|in|pa|annual|annuali[sz]ed|continuous|[sktrqσ]|[dmy]{{2,8}}")


class Meaning(NamedTuple):
    field: str
    is_sure: bool


def key(heading: str) -> str:
    """A heading without its case, spaces and punctuation."""
    return "".join(c for c in tidy(heading) if c.isalnum())


def meanings(heading: str) -> list[Meaning]:
    """The fields that a heading such as "Implied Vol (%)" could name."""
    words, unit = _words(heading), stated_unit(heading)
    found = []
    # Units and symbols may follow the name. Any other word might change its meaning.
    while words and not found:
        name = "".join(words)
        found = [Meaning(f, name in _SURE[f]) for f in FIELDS if name in _KNOWN[f]]
        last = words.pop()
        if last not in _UNIT_WORDS and not _HARMLESS.fullmatch(last):
            break
    return [meaning for meaning in found if not unit or unit in UNITS.get(meaning.field, ())]


def stated_unit(heading: str) -> str | None:
    words = _words(heading)
    units = [_UNIT_WORDS[word] for word in words if word in _UNIT_WORDS]
    name = "".join(words)
    units += [unit for unit in YEARS if name.startswith(unit + "to")] + ["days"] * (name == "dte")
    return units[0] if units else None


def _words(heading: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", heading[:200])
    return re.findall(r"[^\W_]+|[%$€£¥]", tidy(spaced).replace("p.a", "pa"))
