"""Books as exchanges, brokers and vendors lay them out, each from CSV and from a workbook."""

import csv
import datetime
import io
import re
from pathlib import Path

import openpyxl
import pytest

from jaxopt_amer.cli.main import run

DESKS = Path(__file__).parent / "desks"
TODAY = "--as-of 2026-12-22"
CHAIN = f"--spot 100 --rate 4% {TODAY}"


def typed(cell):
    """As a spreadsheet would take it."""
    for read in (float, datetime.datetime.fromisoformat):
        try:
            return read(cell)
        except ValueError:
            pass
    is_date = re.fullmatch(r"\d+/\d+/\d{4}", cell)
    return datetime.datetime.strptime(cell, "%m/%d/%Y") if is_date else cell or None


@pytest.fixture(params=["csv", "xlsx"])
def priced(request, tmp_path, capsys):
    def priced(name, flags=""):
        path = DESKS / f"{name}.csv"
        if request.param == "xlsx":
            workbook = openpyxl.Workbook()
            for row in csv.reader(io.StringIO(path.read_text())):
                workbook.active.append([*map(typed, row)])
            workbook.save(path := tmp_path / "book.xlsx")
        status = run(["book", str(path), *flags.split()])
        out, err = capsys.readouterr()
        return status, list(csv.DictReader(io.StringIO(out))), err

    return priced


RIGHT = [
    ("side_by_side", CHAIN, "implied_vol", [0.3028, 0.3001]),
    ("side_by_side", f"{CHAIN} --type put", "implied_vol", [0.3001]),
    ("prefixed_sides", "", "implied_vol", [0.3028, 0.3001]),
    ("fx_rd_rf", "", "price", [0.06018]),
    ("carry_column", "", "price", [8.0293]),
    ("futures_row", "", "price", [8.0293]),
    ("futures_row", "", "rho", [-5.8399]),
    ("borrow_column", "", "price", [15.9180]),
    ("barrier_column", "--ignore barrier", "price", [10.4506]),
    ("cash_dividend_column", "--unit dividend_yield=decimal", "price", [5.3624]),
    ("coin_quoted", f"--rate 0 {TODAY} --unit quote=underlying", "implied_vol", [0.5033]),
    ("index_is_european", TODAY, "implied_vol", [0.2430]),
    ("index_is_european", f"{TODAY} --exercise american", "implied_vol", [0.1954]),
    ("same_day_expiry", "", "price", [1.0591, 2.3131]),
    ("trade_date", "", "implied_vol", [0.2993]),
    ("unpadded_symbol", "", "price", [1.1755]),
    ("positions", "--spot 100 --rate 4%", "implied_vol", [0.3001, 0.3001]),
    ("dated_dividend", "", "price", [3.1122]),
    ("footer", "", "price", [10.2285]),
    ("high_vol_row", "", "price", [10.2285, 40.5715]),
    ("unix_microseconds", TODAY, "price", [7.5009]),
]


@pytest.mark.parametrize(("name", "flags", "column", "values"), RIGHT)
def test_the_right_value(priced, name, flags, column, values):
    status, rows, _ = priced(name, flags)
    assert status == 0
    assert [float(row[column]) for row in rows] == pytest.approx(values, rel=3e-5, abs=6e-5)


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("barrier_column", "", "'barrier' .* --ignore 'barrier'"),
        ("cash_dividend_column", "", "'dividend' could be a yield or cash"),
        ("coin_quoted", f"--rate 0 {TODAY}", "--unit quote=underlying"),
        (
            "side_by_side",
            f"{CHAIN} --type put --column bid=3 --column ask=4 --column vol=6",
            "belongs to the calls",
        ),
    ],
)
def test_the_refusal(priced, name, flags, message):
    status, rows, err = priced(name, flags)
    assert (status, rows) == (2, [])
    assert re.search(message, err)


def test_a_run_says_how_it_read_the_file(priced):
    _, rows, err = priced("positions", "--spot 100 --rate 4%")
    assert [row["status"][:20] for row in rows] == ["ok", "ok (XYZ1 is an adjus"]
    assert "rate 0.04 from --rate; quote from 'MarkPrice'" in err
    assert "The valuation date is the column 'ReportDate'" in err
    assert "Columns not used: 'AssetClass', 'Quantity'." in err
    assert "2 of the lines (4, 5)" in err
