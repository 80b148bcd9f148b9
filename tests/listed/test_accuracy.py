"""Plain calls and puts against QuantLib and published tables."""

import numpy as np
import pytest

import gpu_lattice as gl
from bench import quantlib
from bench.books import standard_book, wide_book
from tests.books import GREEKS, PRICE_ONLY, assert_within, book_of, differences, reference, scale


def test_standard_book(price):
    results = price(reference("standard_book"), **PRICE_ONLY)
    error, allowed = (results["price"] - results["expected_price"]).abs(), 1e-5 * scale(results)
    assert set(results["status"]) == {"ok"}
    assert np.sqrt(np.mean(error**2)) <= 1.5e-4
    assert (error <= allowed).mean() >= 0.999
    assert (error <= 3 * allowed).all()
    assert (results["error_estimate"] >= error).mean() >= 0.95
    assert (results["error_estimate"] <= allowed).all()


def test_tolerance_holds_far_outside_the_standard_book():
    book = wide_book(200).query("exercise == 'american' and rate > 0 and dividend_yield > 0")
    expected = quantlib.prices(book, quantlib.fixed_point("highPrecision"))
    for tolerance in (1e-3, 1e-4, 1e-5, 1e-6):
        results = gl.price(book, tolerance=tolerance, **PRICE_ONLY)
        assert set(results["status"]) == {"ok"}
        assert ((results["price"] - expected).abs() <= tolerance * scale(book)).all()


def test_greeks(price):
    results = price(reference("greeks"))
    for greek, within in {"delta": 2e-4, "gamma": 2e-4, "theta": 0.01, "vega": 0.05, "rho": 0.2}.items():
        assert ((results[greek] - results[f"expected_{greek}"]).abs() <= within).mean() >= 0.99, greek


@pytest.mark.parametrize("spot", [100.0, 1.0, 5000.0])
def test_boundary_wherever_the_spot_is(price, spot):
    results = price(reference("boundary").assign(spot=spot), outputs=["boundary"])
    found = [np.interp(row.time, row.boundary_times, row.boundary) for row in results.itertuples()]
    error = np.abs(found / results["expected_boundary"] - 1)
    assert (error <= 0.002).mean() >= 0.95
    assert error.max() <= 0.01


def test_both_boundaries_enclose_the_exercised_spots(price):
    book = book_of({"rate": -0.02, "dividend_yield": -0.06, "volatility": 0.1, "strike": 100.0})
    row = price(book).iloc[0]
    assert (row.boundary_far[-1], row.boundary[-1]) == pytest.approx((100 / 3, 100))
    spots = np.array(
        [row.boundary_far[0] * 0.99, row.boundary_far[0] * 1.01, row.boundary[0] * 0.99, row.boundary[0] * 1.01]
    )
    tree = gl.price(book.iloc[[0] * 4].assign(spot=spots), method="crr", steps=4000, **PRICE_ONLY)
    assert list(tree["price"] - (100 - spots) > 1e-8) == [True, False, False, True]


def test_boundary_is_null_where_exercise_never_pays(price):
    closing = {"rate": -0.005, "dividend_yield": -0.007, "maturity": 5.0, "volatility": 0.08}
    results = price(book_of({"exercise": "european"}, {"type": "call"}, {"rate": -0.01}, {}, closing))
    assert list(results["boundary"].isna()) == [True, True, True, False, False]
    assert list(results["boundary_far"].isna()) == [True, True, True, True, False]
    assert np.isnan(results["boundary"][4][0])
    assert results["boundary"][4][-1] == 105


def test_published_americans(price):
    assert_within(price(reference("published").query("table == 'american'")))


def test_hard_cases(price):
    assert_within(price(reference("hard_cases")))


def test_europeans_are_exact():
    book = wide_book(50).assign(exercise="european")
    results = gl.price(book, outputs=["price", *GREEKS])
    for row, (_, ours) in zip(book.itertuples(), results.iterrows(), strict=True):
        option = quantlib.option(row)
        option.setPricingEngine(quantlib.ql.AnalyticEuropeanEngine(quantlib.process(row)))
        theirs = [
            option.NPV(),
            option.delta(),
            option.gamma(),
            option.theta(),
            option.vega(),
            option.rho(),
            option.dividendRho(),
        ]
        assert list(ours[["price", *GREEKS]]) == pytest.approx(theirs, rel=1e-8, abs=1e-9)
    assert set(results["steps"]) == {0}


@pytest.mark.parametrize(
    "terms",
    [
        {"volatility": 0.05, "rate": 0.1, "maturity": 30.0, "strike": 100.0, "dividend_yield": 0.01},
        {"volatility": 0.05, "rate": 0.01, "maturity": 30.0, "strike": 100.0, "dividend_yield": 0.1, "type": "call"},
        {"volatility": 0.0, "rate": 0.01, "maturity": 40.0, "strike": 120.0, "dividend_yield": 0.5},
        {"volatility": 0.0, "rate": 0.2, "maturity": 40.0, "strike": 90.0, "dividend_yield": 0.03, "type": "call"},
    ],
)
def test_limits_in_closed_form_meet_the_tree_and_their_own_differences(terms):
    book = book_of(terms)
    results = gl.price(book, outputs=["price", *GREEKS])
    assert results["steps"][0] == 0
    tree = gl.price(
        book.assign(volatility=max(terms["volatility"], 1e-4)), method="jarrow_rudd", steps=60_000, **PRICE_ONLY
    )
    assert results["price"][0] == pytest.approx(tree["price"][0], rel=3e-3)
    for greek, expected in differences(lambda moved: gl.price(moved, **PRICE_ONLY)["price"], book, 1e-5).items():
        if terms["volatility"] or greek != "vega":
            assert results[greek][0] == pytest.approx(expected[0], rel=1e-4), greek


@pytest.mark.parametrize("volatility", [2.0, 5.0, 12.0])
def test_extreme_volatility_approaches_the_perpetual_put_from_below(volatility):
    power = -2 * 0.3 / volatility**2
    boundary = 105 * power / (power - 1)
    perpetual = (105 - boundary) * (100 / boundary) ** power
    book = book_of({"volatility": volatility, "rate": 0.3, "maturity": 144 / volatility**2})
    assert perpetual - 0.01 < gl.price(book, **PRICE_ONLY)["price"][0] < perpetual + 1e-3


def test_dividend_rho_and_premium(price):
    book = standard_book(20).assign(dividend_yield=0.04)
    results = price(book, outputs=["price", "dividend_rho", "early_exercise_premium"])
    up, down = (
        quantlib.prices(book.assign(dividend_yield=q), quantlib.fixed_point("accurate")) for q in (0.0401, 0.0399)
    )
    np.testing.assert_allclose(results["dividend_rho"], (up - down) / 2e-4, atol=0.2)
    european = price(book.assign(exercise="european"), **PRICE_ONLY)["price"]
    np.testing.assert_allclose(results["early_exercise_premium"], results["price"] - european, atol=1e-12)


def test_an_unreachable_tolerance_is_reported():
    row = gl.price(book_of(), tolerance=1e-13, **PRICE_ONLY).iloc[0]
    assert row.status == "inaccurate"
    assert "tolerance" in row.message
    assert row.price == pytest.approx(12.570331154, abs=1e-5)
