import numpy as np
import pandas as pd
import pytest

import gpu_lattice as gl
from bench import books
from bench.books import CURVE, standard_book, wide_book
from tests.books import DATA, PRICE_ONLY, book_of, reference


def quoted(book, **options):
    results = gl.price(book, outputs=["price", "vega"], **options)
    return book.assign(market_price=results["price"]).drop(columns="volatility"), results["vega"]


def test_quantlibs_prices_give_back_their_volatilities(backend):
    book = reference("standard_book")[:400]
    results = gl.implied(
        book.assign(market_price=book["expected_price"], volatility=-1.0), backend=backend, **PRICE_ONLY
    )
    telling = gl.price(book, outputs=["vega"])["vega"] > 5
    assert set(results["status"][telling]) == {"ok"}
    np.testing.assert_allclose(results["implied_volatility"][telling], book["volatility"][telling], atol=2e-4)
    assert set(results["status"]) == {"ok", "no_solution"}


@pytest.mark.parametrize("options", [{}, {"method": "crr", "steps": 150}])
def test_round_trips_far_outside_the_standard_book(options):
    book = wide_book(300)
    quotes, vega = quoted(book, **options)
    results = gl.implied(quotes, **options)
    np.testing.assert_allclose(results["implied_volatility"][vega > 1], book["volatility"][vega > 1], atol=1e-4)
    np.testing.assert_allclose(results["vega"][vega > 5], vega[vega > 5], rtol=0.02)
    solved = results["status"] == "ok"
    np.testing.assert_allclose(results["price"][solved], quotes["market_price"][solved], atol=2e-3)


def test_round_trips_with_dates_and_curves():
    plain = standard_book(15)
    kinds = [
        books.with_dividends(plain),
        books.with_dividends(plain, model="escrowed"),
        books.as_bermudan(plain),
        plain.assign(rate=np.nan),
    ]
    book = pd.concat([*kinds, books.as_asian(plain[:3].assign(exercise="european"), 4)], ignore_index=True)
    quotes, vega = quoted(book, curve=CURVE)
    found = gl.implied(quotes, curve=CURVE, **PRICE_ONLY)["implied_volatility"]
    np.testing.assert_allclose(found[vega > 3], book["volatility"][vega > 3], atol=1e-4)


def test_the_apple_call():
    # Fabra Soucheiron 2026
    terms = {
        "type": "call",
        "spot": 277.4,
        "strike": 280.0,
        "maturity": 101 / 365,
        "rate": 0.036,
        "bid": 14.36,
        "ask": 14.56,
    }
    row = gl.implied(book_of(terms)).iloc[0]
    assert row.implied_volatility == pytest.approx(0.247134, abs=1e-6)
    assert (row.ask_volatility - row.bid_volatility) * row.vega == pytest.approx(0.2, abs=1e-4)


@pytest.mark.parametrize(
    ("change", "status", "words"),
    [
        ({"market_price": 4.0}, "no_solution", "below the lower bound 5,"),
        ({"market_price": 5.0}, "no_solution", "at the lower bound 5,"),
        ({"market_price": 105.0}, "no_solution", "upper bound 105"),
        ({"market_price": 104.99}, "no_solution", "where the search ends"),
        ({"market_price": 5.0, "maturity": 0.0}, "no_solution", "expires now"),
        ({"bid": 9.0, "ask": 0.0}, "no_solution", "no offer"),
        ({"market_price": 5.0, "maturity": -1.0}, "expired", "expired"),
        ({"market_price": 5.0, "payoff": "asset_or_nothing"}, "unsupported", "does not rise steadily"),
        ({"market_price": 5.0, "knock": "out", "lower_barrier": 50.0}, "unsupported", "does not rise steadily"),
        ({"bid": 9.0, "ask": 8.0}, "invalid", "bid is 9 and ask is 8"),
        ({}, "invalid", "no quote"),
    ],
)
@pytest.mark.parametrize("options", [{}, PRICE_ONLY])
def test_quotes_that_imply_nothing(change, status, words, options):
    results = gl.implied(book_of(change, {"market_price": 12.570331}), **options)
    assert list(results["status"]) == [status, "ok"]
    assert words in results["message"][0]
    assert list(results["implied_volatility"]) == pytest.approx([np.nan, 0.3], abs=2e-5, nan_ok=True)


def test_no_solution_leaves_the_exit_code_0(command):
    book_of({"market_price": 1.0}).to_parquet("quotes.parquet")
    assert command("implied quotes.parquet -o out.csv").code == 0
    book_of().to_parquet("book.parquet")
    assert "no column market_price" in command("implied book.parquet").err


def test_historical_volatility(command):
    path = DATA / "aapl_closes.txt"
    closes = np.loadtxt(path)[::-1]
    assert gl.historical_volatility(closes) == pytest.approx(0.323648, abs=1e-6)
    assert command(f"volatility {path}").out == "0.323648\n"
    recent = gl.historical_volatility(closes[-21:])
    assert gl.historical_volatility(closes, window=20, periods_per_year=63) == pytest.approx(recent / 2)
    assert "--order" in command(f"volatility {path} --window 20").err
    assert command(f"volatility {path} --window 20 --order newest-first").out == f"{recent:.6f}\n"
    for bad in ([1, 2], [1, 0, 2], [1, np.nan, 2], ["a", "b", "c"]):
        with pytest.raises(gl.BookError):
            gl.historical_volatility(bad)
