"""Market tables joined onto a book."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpu_lattice as gl
from tests.books import PRICE_ONLY, PUT, book_of

MARKET = pd.DataFrame(
    {"underlying": ["A", "007"], "spot": [100.0, 50.0], "rate": 0.05, "volatility": 0.3, "dividend_yield": [0.02, None]}
)
SURFACE = pd.DataFrame(
    {"underlying": "A", "maturity": [0.5, 0.5, 2.0], "strike": [90, 110, 100], "volatility": [0.4, 0.2, 0.25]}
)


def prices(book, **options):
    return list(gl.price(book, **PRICE_ONLY, **options)["price"])


def test_the_market_fills_what_the_book_leaves_empty():
    book = book_of({"underlying": "A"}, {"underlying": " 007"}, {"underlying": "B"}).drop(
        columns=["rate", "volatility"]
    )
    results = gl.price(book.assign(spot=[90.0, None, None]), market=MARKET, **PRICE_ONLY)
    assert list(results["price"][:2]) == prices(book_of({"spot": 90.0, "dividend_yield": 0.02}, {"spot": 50.0}))
    assert results["status"][2] == "invalid"
    assert "no market data for underlying 'B'" in results["message"][2]


def test_dividends_within_each_life_are_joined():
    dates = ["2025-12-01", "2026-01-01", "2026-05-27", "2026-03-15", "2027-01-01", "2027-01-02"]
    dividends = pd.DataFrame({"underlying": "A", "date": dates, "amount": [9, 9, 2, 1, 3, 9]})
    own = {"dividend_times": [0.5], "dividend_amounts": [5]}
    book = book_of(
        {"underlying": "A"}, {"underlying": "A", "maturity": 0.3}, {"underlying": "B"}, own | {"underlying": "A"}
    )
    expected = book_of(
        {"dividend_times": [0.2, 0.4, 1], "dividend_amounts": [1, 2, 3]},
        {"maturity": 0.3, "dividend_times": [0.2], "dividend_amounts": [1]},
        {},
        own,
    )
    assert prices(book, dividends=dividends, valuation_date="2026-01-01") == pytest.approx(prices(expected))
    with pytest.raises(gl.BookError, match="valuation date"):
        gl.price(book, dividends=dividends)


def test_a_surface_within_and_beyond_its_edges():
    points = [(0.5, 105), (0.1, 50), (5.0, 300), (1.0, 90)]
    volatilities = [0.25, 0.4, 0.25, np.sqrt(0.08 + (0.125 - 0.08) / 3)]
    book = book_of(*({"underlying": "A", "maturity": maturity, "strike": strike} for maturity, strike in points))
    expected = pytest.approx(prices(book.assign(volatility=volatilities)))
    assert prices(book.drop(columns="volatility"), surface=SURFACE) == expected
    assert (
        prices(book.drop(columns=["volatility", "underlying"]), surface=SURFACE.drop(columns="underlying")) == expected
    )
    assert "no underlying 'B'" in gl.price(book.assign(volatility=None, underlying="B"), surface=SURFACE)["message"][0]


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"market": MARKET.assign(underlying="A")}, "underlying A more than once"),
        ({"market": MARKET.assign(spot=["1", "x"])}, "row 2: spot is 'x'"),
        ({"market": MARKET[["underlying"]]}, "none of the columns"),
        ({"dividends": {"underlying": "A", "time": [0.5, 0.5], "amount": 1}}, "underlying A, time 0.5 more than once"),
        ({"dividends": {"underlying": "A", "time": 0.5, "amount": -1}}, "at least 0"),
        ({"curve": {"maturity": [1, 1], "rate": 0.1}}, "maturity 1 more than once"),
        ({"curve": {"maturity": [1, 2], "rate": [0.1, None]}}, "row 2: rate is empty"),
        ({"surface": SURFACE.assign(strike=90)}, "strike 90.0 more than once"),
        ({"surface": SURFACE.drop(columns="maturity")}, "no column maturity"),
    ],
)
def test_a_faulty_table_refuses_the_run(tables, words):
    with pytest.raises(gl.BookError, match=words):
        gl.price(PUT | {"underlying": "A"}, **tables)


def test_market_files_are_read_like_books(command, tmp_path):
    (tmp_path / "book.csv").write_text("Ticker,Put/Call,Style,K,T\n007,P,A,105,1\n")
    (tmp_path / "market.csv").write_text("Symbol;Last;Rate;IV\n007;100,0;5;30%\n")
    assert "--unit market.rate=percent" in command("price book.csv --market market.csv").err
    assert command("price book.csv --market market.csv --unit market.rate=percent -o out.parquet").code == 0
    assert list(pd.read_parquet("out.parquet")["price"]) == prices(book_of())


def test_names_match_in_any_case_or_form_unless_that_is_ambiguous():
    market = {"underlying": ["Nestle\u0301", "acme", "BACpK", "BACPK"], "spot": [1.0, 2.0, 3.0, 4.0]}
    book = book_of(*({"underlying": name} for name in ["Nestl\u00e9", "ACME", "BACpK", "BACPK", "bacpk", None]))
    results = gl.price(book.drop(columns="spot"), market=market, **PRICE_ONLY)
    np.testing.assert_array_equal(results["used_spot"], [1, 2, 3, 4, np.nan, np.nan])


def test_a_flat_fit_is_a_surface():
    book = book_of({"underlying": "A", "volatility": 0.2}, {"underlying": "B", "volatility": 0.4})
    fits = gl.calibrate(book.assign(market_price=prices(book)), model="flat")
    assert prices(book.drop(columns="volatility"), surface=fits) == pytest.approx(prices(book), abs=2e-3)


def test_the_run_says_what_it_passed_over(command):
    book_of({"underlying": "A"}).to_csv("book.csv", index=False)
    Path("market.csv").write_text("underlying,volatility,dividend_yeild\nA,0.5,0.1\n")
    own = command("price book.csv --market market.csv -o own.parquet")
    assert "not read: 'dividend_yeild'" in own.err
    assert "own volatility comes first" in own.err
    command("price book.csv --market market.csv --column volatility= -o market.parquet")
    assert [pd.read_parquet(f"{name}.parquet")["used_volatility"][0] for name in ("own", "market")] == [0.3, 0.5]


def test_a_bad_cell_in_a_file_is_found_by_its_line(command):
    book_of({"underlying": "A"}).to_csv("book.csv", index=False)
    Path("market.csv").write_text("Positions\n\nunderlying,spot\nA,1\n\nB,x\n")
    assert "market.csv, line 6: spot is 'x'" in command("price book.csv --market market.csv").err


def test_monthly_closes_are_not_taken_for_daily_ones(command):
    Path("closes.csv").write_text("date,close\n2026-01-30,10\n2026-02-27,11\n2026-03-31,10.1\n2026-04-30,10\n")
    assert "--periods-per-year 12" in command("volatility closes.csv").err
    assert command("volatility closes.csv --periods-per-year 12").code == 0
