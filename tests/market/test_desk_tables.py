"""Curves, surfaces, dividends and scenarios as desks keep them."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import gpu_lattice as gl
from bench.books import LISTED_CURVE, mean_reverting, standard_book
from tests.books import PRICE_ONLY, book_of, mixed_book

TODAY = {"valuation_date": "2026-03-02"}
RATELESS = book_of({"underlying": "A", "maturity": 0.75}).drop(columns="rate")


@pytest.fixture
def file(tmp_path):
    def write(text):
        (path := tmp_path / "table.csv").write_text(text)
        return path

    return write


def test_each_row_is_priced_on_the_curve_of_its_currency(price):
    curves = {"USD": LISTED_CURVE, "CHF": pd.DataFrame({"maturity": [0.3, 1.7], "rate": [-0.004, 0.006]})}
    book = pd.concat([standard_book(8), mixed_book(1)[4:7], mean_reverting(standard_book(1))], ignore_index=True)
    book = book.assign(rate=np.nan, currency=["USD", "chf"] * 6)
    table = pd.concat([curve.assign(currency=name) for name, curve in curves.items()])
    together = price(book, curve=table, outputs=["price", "theta", "rho"])
    for name, curve in curves.items():
        alone = price(book[book["currency"].str.upper() == name], curve=curve, outputs=["price", "theta", "rho"])
        for column in ("price", "theta", "rho", "used_rate"):
            np.testing.assert_allclose(together[column][alone.index], alone[column], atol=1e-5)


def test_a_key_is_used_or_refused():
    table = {"currency": ["USD", "EUR"], "maturity": [1, 2], "rate": [0.04, 0.02]}
    assert "no curve for currency 'JPY'" in gl.price(RATELESS.assign(currency="JPY"), curve=table)["message"][0]
    assert gl.price(RATELESS, curve=table | {"currency": "USD"})["used_rate"][0] == pytest.approx(0.04)
    with pytest.raises(gl.BookError, match="for each currency"):
        gl.price(RATELESS, curve=table)
    with pytest.raises(gl.BookError, match="apart by curve_name"):
        gl.price(RATELESS, curve={"curve_name": ["OIS", "repo"], "maturity": [1, 2], "rate": 0.04})


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        ("maturity,discount_factor\n9M,0.97\n", -np.log(0.97) / 0.75),
        ("Tenor;Rate (%);Compounding\n9 Mo;4,0;simple\n", np.log1p(0.03) / 0.75),
        ("tenor,rate,compounding\n1Y,4%,annual\n", np.log(1.04)),
        ("tenor,rate,compounding\n1Y,4%,semiannual\n", 2 * np.log(1.02)),
        ("date,discount_factor\n2027-03-02,0.97\n", -np.log(0.97)),
        ("maturity,rate,compounding,currency\n1,0.03,ACT/365,US Dollar\n", 0.03),
        ("Maturity,Rate\n2-Mar-2027,0.03\n", 0.03),
        ("Date,1 Mo,1 Yr,2 Yr\n03/13/2026,9%,9%,9%\n03/02/2026,3%,3%,\n02/27/2026,1%,1%,1%\n", 0.03),
        ("date,maturity,rate\n2026-02-26,1,0.01\n2026-02-27,1,0.02\n2026-03-02,1,.\n", 0.02),
        ("date,maturity,rate\n2026-06-01,0.25,0.03\n2027-03-02,1,0.03\n", 0.03),
    ],
)
def test_curves_in_every_form(file, text, rate):
    assert gl.price(RATELESS, curve=file(text), **TODAY)["used_rate"][0] == pytest.approx(rate, abs=1e-12)


def test_par_yields_against_quantlib():
    years, yields = [0.5, 1, 2, 5, 10], [0.04, 0.042, 0.039, 0.045, 0.05]
    ql.Settings.instance().evaluationDate, before = (
        (start := ql.Date(15, 1, 2026)),
        ql.Settings.instance().evaluationDate,
    )
    count, plain = ql.Thirty360(ql.Thirty360.BondBasis), (ql.NullCalendar(), ql.Unadjusted, ql.Unadjusted)
    ends = [start + ql.Period(round(12 * year), ql.Months) for year in years]
    bonds = [
        ql.FixedRateBondHelper(
            ql.QuoteHandle(ql.SimpleQuote(100)),
            *(0, 100, ql.Schedule(start, end, ql.Period(6, ql.Months), *plain, ql.DateGeneration.Backward, False)),
            *([coupon], count),
        )
        for end, coupon in zip(ends, yields, strict=True)
    ]
    theirs = [-np.log(ql.PiecewiseLogLinearDiscount(start, bonds, count).discount(time)) / time for time in (0.75, 7.0)]
    ql.Settings.instance().evaluationDate = before
    book = RATELESS.iloc[[0, 0]].assign(maturity=[0.75, 7.0])
    ours = gl.price(book, curve={"maturity": years, "rate": yields, "compounding": "par"}, **PRICE_ONLY)["used_rate"]
    np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_a_history_serves_each_rows_own_day(caplog):
    history = {"underlying": "A", "valuation_date": ["2026-03-02", "2026-03-03", "2026-03-09"], "spot": [90, 95, 99]}
    book = book_of(*({"underlying": "A", "valuation_date": f"2026-03-0{day}"} for day in (3, 2, 5))).drop(
        columns="spot"
    )
    with caplog.at_level(logging.WARNING):
        assert list(gl.price(book, market=history, **PRICE_ONLY)["used_spot"]) == [95, 90, 95]
    assert "no row for 2026-03-05, so that of 2026-03-03" in caplog.text
    with pytest.raises(gl.BookError, match="starts on 2026-03-02"):
        gl.price(book.assign(valuation_date="2026-01-01"), market=history)
    with pytest.raises(gl.BookError, match="needs a valuation date"):
        gl.price(book.drop(columns="valuation_date"), market=history)


@pytest.mark.parametrize(
    "text",
    [
        "maturity,moneyness,volatility\n1,0.9,0.3\n1,1.1,0.2\n",
        "tenor,strike,iv\n1Y,90%,30%\n1Y,110%,20%\n",
        "strike,2027-03-02,2028-03-02\n90,0.3,0.5\n100,,0.5\n110,0.2,0.5\n",
        ",90,110\n1Y,0.3,0.2\n2Y,0.5,0.5\n",
        "Tenor,90%,ATM,110%\n1Y,0.9,0.25,0.2\n",
        "Tenor,90%,110%\n12M,0.3,0.2\n2Y,0.5,0.5\n",
        "date,expiry,strike,volatility\n2026-03-02,2027-03-02,90,0.3\n2026-03-02,2027-03-02,110,0.2\n"
        "2026-03-03,2027-03-02,90,0.9\n",
    ],
)
def test_surfaces_in_every_form(file, text):
    results = gl.price(book_of().drop(columns="volatility"), surface=file(text), **TODAY)
    assert results["used_volatility"][0] == pytest.approx(0.225)


def test_a_surface_that_would_be_misread():
    book = book_of().drop(columns="volatility")
    with pytest.raises(gl.BookError, match="by delta"):
        gl.price(book, surface={"maturity": 1, "delta": [25, 50], "volatility": 0.3})
    relative = {"maturity": 1, "strike": [0.9, 1.1], "volatility": [0.3, 0.2]}
    assert "surface.strike=relative" in gl.price(book, surface=relative)["message"][0]


HISTORY = {
    "underlying": "A",
    "date": ["2025-04-10", "2025-07-10", "2025-10-10", "2025-10-10", "2025-12-05", "2026-01-10", "2026-02-01"],
    "amount": [0.5, 0.5, 0.5, 3.0, 0.7, 0.6, 5.0],
}


def test_the_regular_dividend_goes_on_or_gets_a_note(caplog):
    book = book_of({"underlying": "A"})
    assert gl.price(book, dividends=HISTORY, project_dividends=True, **TODAY)["used_dividends"][0] == pytest.approx(2.4)
    assert not caplog.text
    assert gl.price(book, dividends=HISTORY, **TODAY)["used_dividends"][0] == 0
    assert "--project-dividends" in caplog.text


@pytest.mark.parametrize(
    ("months", "amounts", "total"),
    [
        ([-13, -10, -7, -4, -1], [1, 1, 1, 0.4, 0.4], 1.6),
        ([-13, -10, -7, -4, -1], [0.1, 0.1, 0.1, 0.5, 0.5], 2),
        ([-10, -7, -4, -1], [1, 1, 1, 0], 0),
        ([-10, -7, -4, -1], [1, 1, 1, 6], 4),
        ([-10, -7, -4, -1, 8.5], [1, 1, 1, 1, 5], 9),
        ([-23, -17, -11, -5], [2, 0.8, 2, 0.8], 2.8),
    ],
)
def test_cuts_raises_and_specials(months, amounts, total):
    table = {"underlying": "A", "time": np.array(months) / 12, "amount": amounts}
    results = gl.price(book_of({"underlying": "A"}), dividends=table, project_dividends=True, **PRICE_ONLY)
    assert results["used_dividends"][0] == pytest.approx(total)


def test_two_payments_on_one_day_add_up():
    book, table = (
        book_of({"underlying": "A", "type": "call"}),
        {"underlying": "A", "time": [0.5, 0.5], "amount": [1, 2]},
    )
    both, one = (gl.price(book, dividends=paid) for paid in (table, table | {"time": 0.5, "amount": 3}))
    assert (both["price"][0], list(both["boundary_times"][0])) == (
        pytest.approx(one["price"][0]),
        list(one["boundary_times"][0]),
    )
    with pytest.raises(gl.BookError, match="both A and a"):
        gl.price(book, dividends=table | {"underlying": ["A", "a"]})


def test_a_table_that_matches_no_row_is_noted_once(command):
    book_of(*[{"underlying": "A"}] * 5, {"underlying": "B"}).to_csv("book.csv", index=False)
    for name, notes in (("A US", 1), ("B", 0)):
        Path("dividends.csv").write_text(f"underlying,time,amount\n{name},0.5,1\n")
        done = command("price book.csv --dividends dividends.csv --part-rows 2 -o out.parquet")
        assert done.err.count("matched no row") == notes


def test_scenarios_by_underlying():
    book = book_of(*({"underlying": name} for name in "ABCA"))
    table = {"scenario": ["x", "x", "y"], "underlying": ["A", None, "b"], "spot_shift": [-0.2, -0.1, 0.1]}
    results = gl.sweep(book, scenarios=table, **PRICE_ONLY)
    shifts = [-0.2, 0, -0.1, 0.1, -0.1, 0, -0.2, 0]
    assert (list(results["scenario"]), list(results["spot_shift"].fillna(0))) == (["x", "y"] * 4, shifts)
    moved = book.loc[results.index].assign(spot=100 * (1 + np.array(shifts)))
    np.testing.assert_allclose(results["price"], gl.price(moved, **PRICE_ONLY)["price"], atol=2e-3)
