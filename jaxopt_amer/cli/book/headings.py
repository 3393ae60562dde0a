"""The usual names of each field, and the unit that a heading states."""

import re
from typing import NamedTuple

from jaxopt_amer.cli.book.cells import CURRENCY, YEARS, tidy

_FRACTIONS = {"decimal": 1.0, "percent": 100.0, "bp": 10_000.0}
UNITS = {
    "vol": _FRACTIONS,
    "rate": _FRACTIONS,
    "dividend_yield": _FRACTIONS,
    "maturity": YEARS | {"trading-days": 252.0},
    "strike": {"currency": 1.0, "thousandths": 1000.0},
}
"""What a bare number is divided by. The first unit is the default."""

# The names after the bar have other meanings too. They count only if the cells fit, and no column
# has a surer name.
_NAMES = {
    "type": "optiontype opttype cpflag cp pc callput putcall callorput putorcall putcallflag "
    "callputflag putcallindicator optiontyp optputcall iscall isput "
    "| type right kind side option flag payoff",
    "exercise": "exercisestyle exercisetype optionstyle exstyle optexertyp americaneuropean "
    "europeanamerican | exercise style type optiontype ameu ameur ae "
    "american european isamerican iseuropean",
    "symbol": "| contractsymbol optionsymbol occsymbol osisymbol symbol contract contractname "
    "ticker option optionticker",
    "spot": "s s0 spot spotprice underlyingprice underlyinglast underlyingspot stockprice "
    "shareprice assetprice underlierprice undprice underlyingpx spotpx optundlpx "
    "| underlying stock underlyingvalue",
    "strike": "k strike strikeprice exerciseprice strikepx strikepr optstrikepx | x",
    "maturity": "t tau ttm tte maturity timetomaturity timetoexpiry timetoexpiration expiry "
    "expiration expirydate expirationdate expiredate expdate exdate maturitydate expires dte "
    "yearstomaturity yearstoexpiry yearstoexpiration daystomaturity daystoexpiry daystoexpiration "
    "monthstomaturity monthstoexpiry expirydt optexpiredt "
    "| years days months tenor term time exp τ",
    "as_of": "asof asofdate valuationdate pricingdate quotedate datadate evaluationdate valdate "
    "snapshotdate | date quotedatetime",
    "rate": "r rate rf rfr riskfree riskfreerate interestrate riskfreeinterestrate | interest ir",
    "dividend_yield": "q dividendyield divyield divyld dividendrate divrate foreignrate "
    "| dividend dividends div yield yld dy",
    "vol": "sigma σ vol volatility iv ivol impliedvol impliedvolatility implvol implvolatility "
    "impvol | v",
    "quote": "quote marketprice mktprice optionprice mid midprice midpoint mark markprice pxmid "
    "| price premium last lastprice lastsale settle settlementprice ltp pxlast",
    "bid": "bid bidprice bestbid bidpx pxbid",
    "ask": "ask askprice bestask offer offerprice bestoffer askpx pxask",
}
FIELDS = tuple(_NAMES)
_SURE = {field: set(names.partition("|")[0].split()) for field, names in _NAMES.items()}
_KNOWN = {field: set(names.replace("|", "").split()) for field, names in _NAMES.items()}

VOL_OR_VOLUME = ("vol", "v")
ANSWERS = {
    "iscall": ("put", "call"),
    "isput": ("call", "put"),
    **dict.fromkeys(["american", "isamerican"], ("european", "american")),
    **dict.fromkeys(["european", "iseuropean"], ("american", "european")),
}
"""What false and true mean under a heading that asks a question."""

# No singulars in full: an "expiry month" of 6 is June.
_UNIT_SPELLINGS = {
    "percent": "% pct perc",
    "bp": "bps",
    "decimal": "",
    "years": "yr yrs jahre ans années años anni",
    "months": "mo mos mth mths monate mois meses mesi",
    "weeks": "wk wks wochen semaines semanas settimane",
    "days": "tage jours días dias giorni",
    "trading-days": "tradingdays",
}
_UNIT_WORDS = {
    word: unit for unit, others in _UNIT_SPELLINGS.items() for word in [unit, *others.split()]
}
_INITIAL = re.compile(r"[(\[] ?([dwmy]) ?[)\]]")
_CHOICES = re.compile(r"(?<=\w) ?[(\[] ?[acep][a-z]*/[acep][a-z]* ?[)\]]$")
_HARMLESS = re.compile(
    rf"{CURRENCY}|in|pa|annual|annuali[sz]ed|cont|continuous|[sktrqσ]|[dmy]{{2,8}}"
)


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
    if key(heading).startswith("div") and any(re.fullmatch(CURRENCY, w) for w in _words(heading)):
        # "Dividend ($)" is cash.
        found = [meaning for meaning in found if meaning != ("dividend_yield", False)]
    return [meaning for meaning in found if not unit or unit in UNITS.get(meaning.field, ())]


def stated_unit(heading: str) -> str | None:
    words = _words(heading)
    units = [_UNIT_WORDS[word] for word in words if word in _UNIT_WORDS]
    name = "".join(words)
    units += [unit for unit in YEARS if name.startswith(unit + "to")] + ["days"] * (name == "dte")
    return units[0] if units else None


def is_unit(cell: str) -> bool:
    """Whether a cell holds only a unit, as in a line of them under the header."""
    is_bare = all(word in _UNIT_WORDS or _HARMLESS.fullmatch(word) for word in _words(cell))
    return is_bare and stated_unit(cell) is not None


def stated_order(heading: str) -> str | None:
    """The order in a heading such as "Expiry (DD/MM/YYYY)"."""
    parts = re.search(r"\b(dd|mm|yy+)\W?(dd|mm)\W?(dd|yy+)\b", tidy(heading[:200]))
    return parts and "".join(part[0] for part in parts.groups())


def _words(heading: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", heading[:200])
    text = _CHOICES.sub("", tidy(spaced).replace("p.a", "pa"))
    text = re.sub(r"(business|trading|working)[ _]days", "tradingdays", text)
    text = _INITIAL.sub(lambda found: next(f" {u}" for u in YEARS if u[0] == found[1]), text)
    return re.findall(r"[^\W_]+|[%$€£¥]", text)
