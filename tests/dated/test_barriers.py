"""Barriers, digitals and forwards."""

import numpy as np
import pandas as pd
import pytest

import gpu_lattice as gl
from bench import books, quantlib
from bench.books import standard_book
from tests.books import PRICE_ONLY, book_of

EUROPEANS = standard_book(16, seed=2).assign(exercise="european")
BARRIER_TERMS = ["knock", "lower_barrier", "upper_barrier", "rebate", "monitoring_times"]


def on_the_lattice(book):
    """The same contracts, in words that no closed form takes."""
    return book.assign(drift_slope=book["rate"] - book["dividend_yield"])


@pytest.mark.parametrize("knock", ["in", "out"])
def test_single_barriers_against_quantlib(knock):
    book = books.with_barriers(EUROPEANS, knock=knock)
    expected = quantlib.prices(
        book, lambda process, row: quantlib.ql.AnalyticBarrierEngine(process), quantlib.barrier_option
    )
    np.testing.assert_allclose(gl.price(book, **PRICE_ONLY)["price"], expected, atol=1e-9)


@pytest.mark.parametrize("sides", ["one", "both"])
@pytest.mark.parametrize("knock", ["in", "out"])
@pytest.mark.parametrize("payoff", ["vanilla", "forward", "asset_or_nothing"])
def test_the_lattice_meets_the_method_of_images(sides, knock, payoff):
    book = books.with_barriers(EUROPEANS, sides=sides, knock=knock).assign(payoff=payoff)
    formula, lattice = (gl.price(kind, outputs=["price", "delta"]) for kind in (book, on_the_lattice(book)))
    assert (set(formula["steps"]), lattice["steps"].min() > 0) == ({0}, True)
    np.testing.assert_allclose(lattice[["price", "delta"]], formula[["price", "delta"]], atol=1.3e-3)


def test_one_touches_on_the_lattice_meet_their_formula(price):
    touches = books.as_digital(standard_book(12))
    book = pd.concat([touches, books.with_barriers(touches)], ignore_index=True)
    np.testing.assert_allclose(
        price(on_the_lattice(book), **PRICE_ONLY)["price"], price(book, **PRICE_ONLY)["price"], atol=1e-4
    )


@pytest.mark.parametrize(
    "dress", [lambda book: book, books.watched_on_dates, books.with_dividends, books.mean_reverting]
)
def test_in_plus_out_is_vanilla(dress):
    book = dress(books.with_barriers(EUROPEANS)).assign(rebate=0.0)
    knocked = sum(gl.price(book.assign(knock=knock), **PRICE_ONLY)["price"] for knock in ("in", "out"))
    np.testing.assert_allclose(
        knocked, gl.price(book.drop(columns=BARRIER_TERMS, errors="ignore"), **PRICE_ONLY)["price"], atol=2e-3
    )


def test_an_american_knock_in_is_the_american_at_the_barrier_times_a_touch(price):
    # With the barrier deep in the exercise region, the holder exercises at the hit.
    knock_in = price(book_of({"knock": "in", "lower_barrier": 60.0}))
    touch = price(book_of({"payoff": "cash_or_nothing", "cash": 45.0, "strike": 60.0}))
    assert knock_in["price"][0] == pytest.approx(touch["price"][0], abs=1e-3)
    np.testing.assert_allclose(knock_in["boundary"][0], price(book_of())["boundary"][0], rtol=3e-3)


@pytest.mark.parametrize("exercise", ["european", "american"])
def test_a_barrier_a_hair_from_the_spot(price, exercise):
    terms = {"type": "call", "exercise": exercise, "dividend_yield": 0.03, "rebate": 2.0}
    hairs = [{"knock": knock, "lower_barrier": level} for knock in ("out", "in") for level in (100 - 1e-7, 100.0)]
    results = price(book_of(*(terms | hair for hair in hairs), terms | {"rebate": 0.0}), **PRICE_ONLY)["price"]
    np.testing.assert_allclose(results, [2, 2, results[4], results[4], results[4]], atol=1e-3)


def test_a_barrier_on_dates_counts_today_only_if_today_is_one(price):
    terms = {"exercise": "european", "knock": "out", "lower_barrier": 102.0, "rebate": 1.0}
    results = price(
        book_of(terms | {"monitoring_times": [0.0, 1.0]}, terms | {"monitoring_times": [1.0]}), **PRICE_ONLY
    )
    pieces = [{}, {"strike": 102.0}, {"strike": 102.0, "payoff": "cash_or_nothing", "cash": 2.0}]
    whole, beyond, gap = price(book_of(*pieces).assign(exercise="european"), **PRICE_ONLY)["price"]
    assert list(results["price"]) == pytest.approx([1, whole - beyond - gap], abs=1e-3)


def test_barriers_at_tiny_volatility(price):
    terms = {"type": "call", "exercise": "european", "strike": 100.0, "volatility": 0.0, "knock": "out", "rebate": 1.0}
    results = price(book_of(terms | {"upper_barrier": 103.0}, terms | {"upper_barrier": 110.0}))
    assert list(results["price"]) == pytest.approx([100 / 103, 100 - 100 * np.exp(-0.05)], abs=1e-6)


def test_forwards(price):
    terms = {"type": "call", "payoff": "forward", "exercise": "european", "strike": 120.0}
    results = price(
        book_of(
            terms,
            terms | {"dividend_times": [0.5], "dividend_amounts": [3.0]},
            terms | {"type": "put", "exercise": "american"},
        )
    )
    forward = 100 - 120 * np.exp(-0.05)
    assert list(results["price"]) == pytest.approx([forward, forward - 3 * np.exp(-0.025), 20], abs=1e-4)
    assert list(results["delta"]) == pytest.approx([1, 1, -1], abs=1e-5)


@pytest.mark.parametrize("volatility", [0, 1e-7, 1e-5, 1e-3])
def test_a_rebate_that_is_out_of_reach_leaves_the_greeks_alone(volatility):
    terms = {"exercise": "european", "rate": 0.03, "dividend_yield": 0.01, "volatility": volatility}
    row = gl.price(book_of(terms | {"knock": "out", "upper_barrier": 107.5, "rebate": 4.0})).iloc[0]
    assert (row.vega, row.rho) == pytest.approx((0, -105 * np.exp(-0.03)), abs=1e-3)
