"""Files and flags that could be misread in silence."""

import pytest

HEADER = "type,S,K,T,r,vol"
ROW = "put,100,105,0.5,0.05,0.25"
MARKET = "--as-of 2026-12-18 --spot 100 --rate 5%"
SYMBOL = "XYZ270618P00105000"
GERMAN = "type;K;T;vol / put;1,085;0,5;0,25"


@pytest.fixture
def book(read):
    """Reads lines that are joined by " / "."""
    return lambda lines, flags="": read(lines.replace(" / ", "\n"), *flags.split())


READ = [
    (GERMAN, "--spot 1 --rate 3,125%", "rate", 0.03125),
    (GERMAN, "--spot 1,092 --rate 0.03", "spot", 1.092),
    (GERMAN, "--spot 1.092 --rate 0.03 --decimal comma", "spot", 1092),
    ("type,K,T,vol / put,1300,0.5,0.25", "--spot 1,250 --rate 3.125%", "spot", 1250),
    *[
        (f"type,S,K,{heading},r,vol / put,100,105,6,0.05,0.25", flags, "maturity", years)
        for heading, flags, years in [
            ("Maturity (mo)", "", 0.5),
            ("T [d]", "", 6 / 365),
            ("T (business days)", "", 6 / 252),
            ("Laufzeit (Wochen)", "--column maturity=4", 42 / 365),
        ]
    ],
    *[
        (f"{HEADER} / put,100,105,{cell},0.05,0.25", MARKET, "maturity", 182 / 365)
        for cell in ["182/365", "182 days 00:00:00", "1813276800"]
    ],
    ("type,K,Expiry (DD/MM/YYYY),vol / put,105,03/04/2027,0.25", MARKET, "maturity", 106 / 365),
    (f"{HEADER} / ,USD,USD,months,%,% / put,100,105,6,0.25,25", "", "maturity", 0.5),
    (f"{HEADER} / ,USD,USD,months,%,% / put,100,105,6,0.25,25", "", "rate", 0.0025),
    (f"{HEADER},Style (A/E) / {ROW},European", "", "exercise", "european"),
    (f"{HEADER},american / {ROW},False", "", "exercise", "european"),
    (f"{HEADER},Yield USD / {ROW},0.03", "", "dividend_yield", 0.03),
    (f"{HEADER},Underlying Value / {ROW},10000", "", "spot", 100),
    (f"symbol,Term,vol / {SYMBOL},0.25,0.25", MARKET, "maturity", 0.25),
    ("is_call,S,K,T,r,vol / True,100,105,0.5,0.05,0.25", "", "type", "call"),
    ("type,K,T,bid,ask,Vol,IV / put,105,0.5,9,9.2,2,0.25", MARKET, "vol", 0.25),
    (f"symbol,Time,vol / {SYMBOL},9.30,0.25", MARKET, "maturity", 182 / 365),
    ("symbol,vol / -XYZ270618P102.5,0.25", MARKET, "strike", 102.5),
    (f"{HEADER} / put,100,105.-,0.5,0.05,0.25", "", "strike", 105),
    (f"# {HEADER} are inputs / # Friday / {HEADER} / {ROW}", "", "vol", 0.25),
    (f"Spot,Rate,Vol,T / 1,2,3,4 /  / {HEADER} / {ROW}", "", "spot", 100),
    (f"{HEADER} / {HEADER.upper()} / {ROW} / {HEADER.lower()}", "", "strike", 105),
]


@pytest.mark.parametrize(("lines", "flags", "field", "value"), READ)
def test_what_is_plain_is_read(book, lines, flags, field, value):
    found = book(lines, flags)
    assert (getattr(found, field), found.faults) == (pytest.approx([value]), {})


def test_a_column_of_european_prices_is_not_the_exercise_style(book):
    found = book(f"{HEADER},european / {ROW},8.4 / {ROW},1")
    assert (found.exercise, found.faults) == (["american"] * 2, {})


def test_rows_that_r_has_numbered(book):
    assert book(f'{HEADER} / "1",{ROW} / "2",{ROW}').spot == [100, 100]


BAD = [
    (f"{HEADER} / cp,spot,strike,tau,rate,sigma / {ROW}", "", [2], "is not put or call"),
    ("id,S,K,T,r,vol / 1,1,250,9,1,0,.2 / 2,1,250,9,1,0,.2", "--type put", [2, 3], "left over"),
    ("Type,S,K,T,r,vol / 1,100,105,.5,.05,.25", "--type put", [2], "--column type= ignores"),
    (f"{HEADER},style / {ROW},Bermuda", "", [2], "is not American or European"),
    (f"{HEADER} / {ROW} / type,K,S,T,r,vol / {ROW} / {HEADER} / {ROW}", "", [3, 4], "line 3"),
    (f'{HEADER},note / {ROW}," / {ROW}," / {ROW},x', "", [2, 3], "never closed"),
    (f"{HEADER} / {ROW} / {ROW} / put,100,105,0.5,5,0.25", "", [4], "--unit rate=decimal"),
    (f"symbol,strike,vol / {SYMBOL},105,.25 / {SYMBOL},110,.25", MARKET, [3], "contradicts"),
    (f"symbol,expiry,vol / {SYMBOL},2028-06-18,.25", MARKET, [2], "contradicts the symbol"),
]


@pytest.mark.parametrize(("lines", "flags", "bad", "reason"), BAD)
def test_what_cannot_be_trusted_is_a_bad_row(book, lines, flags, bad, reason):
    faults = book(lines, flags).faults
    assert list(faults) == bad
    assert all(reason in fault for fault in faults.values())


@pytest.mark.parametrize(
    ("lines", "flags", "message"),
    [
        (GERMAN, "--spot 1.092 --rate 5%", "Write 1092 or 1,092"),
        (f"{HEADER},Dividend ($) / {ROW},0.24", "", "may hold dividends"),
        ("type,K,T,bid,ask,Vol / put,105,0.5,9,9.2,2", MARKET, "If it is a volume"),
        ("K,T,bid,ask,bid,ask / 105,0.5,1,2,9,9.2", MARKET, "could be the bid"),
    ],
)
def test_what_is_in_doubt_is_refused(book, lines, flags, message):
    with pytest.raises(ValueError, match=message):
        book(lines, flags)


@pytest.mark.parametrize(
    ("lines", "flags", "note"),
    [
        (f"{HEADER} / {ROW} / {ROW} / put,100,105,30,0.05,0.25", "", "Line 4: the maturity '30'"),
        ("type;S;K;T;r;vol / put;18.000;18.500;1;5%;25.5%", "", "with a decimal point"),
        (f"{HEADER},kind of / {ROW},European", "", "--column exercise=7"),
        (f"symbol,vol / {SYMBOL},.25 / A{SYMBOL},.25", MARKET, "several underlyings"),
    ],
)
def test_what_was_assumed_is_said(book, lines, flags, note):
    assert note in book(lines, flags).notes
    assert note not in book(f"{HEADER} / {ROW}").notes


@pytest.mark.parametrize(
    ("flags", "note"),
    [
        ("--exercise american", "--exercise fills only the blanks"),
        ("--as-of 2026-12-18", "--as-of is not used"),
        ("--date-order dmy", "--date-order is not used"),
        ("--unit dividend_yield=percent", "--unit dividend_yield=percent is not used"),
        ("--column spot=K --column spot=S", "--column spot=K is not used"),
        ("--column quote=a --column bid=b --column ask=c", "bid= and ask= are not used"),
    ],
)
def test_a_flag_that_does_nothing_is_named(read, flags, note):
    book = "type,style,S,K,T,r,vol,a,b,c\nput,european,100,90,0.5,0.05,0.2,2,1,3\n"
    assert note in read(book, *flags.split()).notes
    assert note not in read(book).notes
