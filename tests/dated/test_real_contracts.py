"""Dividends, Bermudans, curves and other processes, against tables, closed forms and each other."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import gpu_lattice as gl
from bench import books, quantlib
from bench.books import CURVE, standard_book
from tests.books import GREEKS, PRICE_ONLY, assert_within, book_of, differences, mixed_book, reference, scale


@pytest.mark.parametrize("table", ["dividends", "bermudan", "curve", "barrier_american", "processes"])
def test_reference_tables(price, table):
    assert_within(price(reference(table), curve=reference("zero_curve"), **PRICE_ONLY))


def test_published_values(price):
    assert_within(
        price(reference("published").query("table in ('bermudan', 'dividends', 'barrier', 'digital')"), **PRICE_ONLY)
    )


def test_every_kind_keeps_its_tolerance():
    book = mixed_book(12, seed=3)
    results, limit = (gl.price(book, curve=CURVE, tolerance=tolerance, **PRICE_ONLY) for tolerance in (None, 5e-7))
    error = (results["price"] - limit["price"]).abs()
    assert set(results["status"]) == {"ok"}
    assert (error <= 1.5e-5 * book["cash"].fillna(scale(book))).all()
    assert (results["error_estimate"] >= error).mean() >= 0.95


def test_greeks_of_every_kind_are_the_slopes_of_its_price():
    book = mixed_book(3, seed=4).dropna(subset="rate")
    book = book[(book["volatility"] > 0) & ~(np.fmin(100 - book["lower_barrier"], book["upper_barrier"] - 100) < 1)]
    results = gl.price(book, outputs=["price", *GREEKS])

    def value(moved):
        return gl.price(moved, tolerance=1e-6, **PRICE_ONLY)["price"]

    expected = differences(value, book.assign(dividend_yield=book["dividend_yield"].fillna(0)))
    dates = [name for name in book if name.endswith("_times")]

    def later(years):
        shifted = {name: book[name].map(lambda times: np.array(times) - years, na_action="ignore") for name in dates}
        return value(book.assign(maturity=book["maturity"] - years, **shifted))

    expected["theta"] = (later(5e-4) - later(-5e-4)) / 1e-3
    for greek, within in zip(GREEKS, [5e-4, 5e-4, 0.15, 0.1, 0.2, 0.2], strict=True):
        close = np.isclose(results[greek], expected[greek], rtol=0.01, atol=within)
        assert close.mean() >= 0.97, greek


def test_american_over_bermudan_over_european(price):
    book = books.with_dividends(standard_book(25))
    american, bermudan, european = (
        price(kind, **PRICE_ONLY)["price"] for kind in (book, books.as_bermudan(book), book.assign(exercise="european"))
    )
    assert (american >= bermudan - 1e-3).all()
    assert (bermudan >= european - 1e-3).all()


@pytest.mark.parametrize("model", ["spot", "escrowed"])
def test_dividends_of_zero_change_nothing_and_tiny_ones_next_to_nothing(price, model):
    book = standard_book(25).assign(dividend_model=model)
    plain = price(book, **PRICE_ONLY)["price"]
    dated = book.assign(dividend_times=[[maturity / 3, maturity] for maturity in book["maturity"]])
    assert list(price(dated.assign(dividend_amounts="0;0"), **PRICE_ONLY)["price"]) == list(plain)
    np.testing.assert_allclose(
        price(dated.assign(dividend_amounts="1e-9;1e-9"), **PRICE_ONLY)["price"], plain, atol=1.3e-3
    )


@pytest.mark.parametrize("amount", [30, 95, 150, 1000])
@pytest.mark.parametrize("kind", ["call", "put"])
def test_a_dividend_as_large_as_the_spot_against_quadrature(price, kind, amount):
    shocks = np.linspace(-8, 8, 20_001)
    left = np.maximum(100 * np.exp(0.005 * 0.5 + 0.3 * np.sqrt(0.5) * shocks) - amount, 1e-12)
    after = gl.analytic.black_scholes(type=kind, spot=left, strike=40, maturity=0.5, volatility=0.3, rate=0.05).price
    expected = np.exp(-0.025) * np.trapezoid(after * norm.pdf(shocks), shocks)
    terms = {
        "type": kind,
        "exercise": "european",
        "strike": 40.0,
        "dividend_times": [0.5],
        "dividend_amounts": [amount],
    }
    row = price(book_of(terms), **PRICE_ONLY).iloc[0]
    assert (row.status, row.price) == ("ok", pytest.approx(expected, abs=1e-3))


def test_zero_volatility_with_dates(price):
    dates = {
        "volatility": 0.0,
        "exercise": "bermudan",
        "exercise_times": [0.25, 0.6],
        "dividend_times": [0.5],
        "dividend_amounts": [10],
    }
    row = price(book_of(dates)).iloc[0]
    assert row.price == pytest.approx(105 * np.exp(-0.03) - 100 + 10 * np.exp(-0.025), abs=1e-6)
    assert (row.delta, row.gamma, row.vega) == pytest.approx((-1, 0, 0), abs=1e-3)


def test_exercise_today_and_dates_close_together(price):
    dates = [[0.0], [1e-7], [0.5, 0.5 + 1e-8, 0.5 + 1e-4], [0.5], [1 - 1e-6], [1.0]]
    results = price(book_of(*({"spot": 60.0, "exercise": "bermudan", "exercise_times": times} for times in dates)))
    assert set(results["status"]) == {"ok"}
    np.testing.assert_allclose(results["price"][::2], results["price"][1::2], atol=1e-3)
    assert results["price"][0] == 45


def test_dates_in_place_of_times():
    terms = {"exercise": "bermudan", "dividend_amounts": [2.0]}
    by_date = book_of(
        terms | {"exercise_dates": "2026-03-15;2026-05-27", "dividend_dates": [pd.Timestamp("2026-03-15")]}
    )
    by_time = book_of(terms | {"exercise_times": [0.2, 0.4], "dividend_times": [0.2]})
    assert gl.price(by_date, valuation_date="2026-01-01")["price"][0] == pytest.approx(
        gl.price(by_time)["price"][0], abs=1e-9
    )


def test_a_curve_is_followed_and_rho_shifts_all_of_it(price):
    book = book_of({"rate": np.nan, "maturity": 3.0}, {"rate": np.nan, "maturity": 3.0, "exercise": "european"}, {})
    results = price(book, curve=CURVE)
    flat = price(book.fillna({"rate": 0.035}), **PRICE_ONLY)["price"]
    assert results["price"][0] < flat[0] - 0.05
    assert list(results["price"][1:]) == pytest.approx(list(flat[1:]))
    up, down = (
        price(book, curve=CURVE.assign(rate=CURVE["rate"] + move), **PRICE_ONLY)["price"] for move in (1e-3, -1e-3)
    )
    np.testing.assert_allclose(results["rho"][:2], ((up - down) / 2e-3)[:2], atol=0.2)


@pytest.mark.parametrize("slope", [-3.0, -1e-9, 0.0, 0.5])
def test_a_normal_process_through_zero_against_its_closed_form(price, slope):
    growth = [np.expm1(rate) / rate if rate else 1 for rate in (slope, 2 * slope)]
    mean, deviation = -2 * np.exp(slope) + 1.5 * growth[0], 4 * np.sqrt(growth[1])
    d = (mean + 1) / deviation
    terms = {"type": "call", "exercise": "european", "spot": -2.0, "strike": -1.0, "volatility": np.nan}
    row = price(book_of(terms | {"drift_intercept": 1.5, "drift_slope": slope, "normal_volatility": 4.0})).iloc[0]
    assert row.price == pytest.approx(np.exp(-0.05) * deviation * (d * norm.cdf(d) + norm.pdf(d)), abs=2e-5)
    assert row.vega == pytest.approx(np.exp(-0.05) * deviation * norm.pdf(d) / 4, rel=1e-3)


def test_a_shifted_lognormal_is_black_scholes_on_the_shifted_price(price):
    shifted = book_of(
        {"spot": 60.0, "strike": 65.0, "normal_volatility": 12.0, "drift_intercept": 2.0, "drift_slope": 0.05}
    )
    results, plain = price(shifted), price(book_of())
    assert results["price"][0] == pytest.approx(plain["price"][0], abs=1e-3)
    np.testing.assert_allclose(results["boundary"][0] + 40, plain["boundary"][0], rtol=3e-3)


def test_the_dated_lattice_finds_the_plain_boundaries(price):
    book = pd.concat(
        [standard_book(20), book_of({"rate": -0.02, "dividend_yield": -0.06, "volatility": 0.1})], ignore_index=True
    )
    book = book.fillna({"dividend_yield": 0})
    plain, dated = (
        price(b, outputs=["boundary"])
        for b in (book, book.assign(drift_slope=book["rate"] - book["dividend_yield"], spot=3.0))
    )
    for name in ("boundary_times", "boundary", "boundary_far"):
        assert list(plain[name].isna()) == list(dated[name].isna())
        np.testing.assert_allclose(np.stack(dated[name].dropna()), np.stack(plain[name].dropna()), rtol=6e-3)


def test_a_bermudan_boundary_is_where_the_rest_is_worth_the_payoff(price):
    row = price(book_of({"exercise": "bermudan", "exercise_times": [0.7, 0.0, 0.7]})).iloc[0]
    assert (list(row.boundary_times), row.boundary[-1]) == ([0, 0.7, 1], 105)
    rest = book_of({"exercise": "bermudan", "exercise_times": [0.7]}, {"exercise": "european", "maturity": 0.3})
    np.testing.assert_allclose(price(rest.assign(spot=row.boundary[:2]))["price"], 105 - row.boundary[:2], atol=5e-3)


def test_a_put_is_not_exercised_just_before_a_dividend(price):
    boundary = price(book_of({"dividend_times": [0.51], "dividend_amounts": [3.0]}))["boundary"][0]
    assert not boundary[8] > 5
    np.testing.assert_allclose(boundary[9:], price(book_of())["boundary"][0][9:], rtol=3e-3)


def test_named_trees_take_escrowed_dividends_and_bermudan_dates(price):
    american = books.with_dividends(standard_book(6), model="escrowed")
    book = pd.concat([american, books.as_bermudan(american), books.as_bermudan(standard_book(6))], ignore_index=True)
    limit = gl.price(book, outputs=["price", "delta"])
    for method in ("crr", "trinomial"):
        tree = price(book, method=method, steps=1001, outputs=["price", "delta"])
        np.testing.assert_allclose(tree[["price", "delta"]], limit[["price", "delta"]], atol=0.02)
        assert set(tree["status"]) == {"ok"}
        assert tree["message"].str.contains("moved").all()
    assert price(book_of({"exercise": "bermudan", "exercise_times": [0.5]}), method="crr", steps=10)["message"][0] == ""


def test_moment_matched_prices_the_linear_process(price):
    assert_within(
        price(reference("textbook").query("normal_volatility > 0"), method="moment_matched", steps=800, **PRICE_ONLY)
    )
    book = reference("processes")
    coarse, fine = (price(book, method="moment_matched", steps=steps, **PRICE_ONLY) for steps in (100, 400))
    errors = [(results["price"] - book["expected_price"]).abs() for results in (coarse, fine)]
    assert np.log(errors[0].mean() / errors[1].mean()) / np.log(4) == pytest.approx(1, abs=0.15)
    assert (errors[1] <= fine["error_estimate"] + book["within"]).all()


def test_escrowed_europeans_against_quantlib():
    book = books.with_dividends(standard_book(10), model="escrowed").assign(exercise="european")
    expected = quantlib.prices(
        book, lambda process, row: quantlib.ql.AnalyticDividendEuropeanEngine(process, quantlib.dividends(row))
    )
    np.testing.assert_allclose(gl.price(book, **PRICE_ONLY)["price"], expected, atol=1e-9)


OUT = {"knock": "out", "lower_barrier": 80.0}
PAYING = {"dividend_times": [0.5], "dividend_amounts": [1.0]}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"dividend_times": [0.2, 0.5], "dividend_amounts": [1.0]}, "has 2 entries and dividend_amounts has 1"),
        (PAYING | {"dividend_times": [0.0]}, "dividend_times holds 0"),
        (PAYING | {"dividend_amounts": [-1.0]}, "dividend_amounts holds -1"),
        (PAYING | {"dividend_amounts": "one"}, "not a list of numbers"),
        (PAYING | {"dividend_amounts": [200.0], "dividend_model": "escrowed"}, "not below the spot"),
        ({"exercise": "bermudan"}, "exercise_times is empty"),
        ({"exercise": "bermudan", "exercise_times": [-0.1]}, "exercise_times holds -0.1"),
        ({"exercise_times": [0.5]}, "not bermudan"),
        (OUT | {"upper_barrier": 70.0}, "lower must be below the upper"),
        ({"lower_barrier": 80.0}, "knock is empty"),
        ({"knock": "in"}, "both empty"),
        ({"payoff": "cash_or_nothing"}, "cash is empty"),
        ({"reversion_speed": 1.0}, "go together"),
    ],
)
def test_invalid_terms(change, words):
    results = gl.price(book_of(change, PAYING), **PRICE_ONLY)
    assert list(results["status"]) == ["invalid", "ok"]
    assert words in results["message"][0]


@pytest.mark.parametrize("change", [OUT, PAYING, {"payoff": "forward"}, {"rate": np.nan}, {"normal_volatility": 5.0}])
def test_what_a_tree_cannot_price_names_a_method_that_can(change):
    row = gl.price(book_of(change), method="crr", steps=50, curve=CURVE).iloc[0]
    assert (row.status, np.isnan(row.price)) == ("unsupported", True)
    assert "auto" in row.message
    assert gl.price(book_of(change), curve=CURVE)["status"][0] == "ok"


@pytest.mark.parametrize(
    "change",
    [
        OUT | PAYING | {"dividend_model": "escrowed"},
        PAYING | {"normal_volatility": 5.0},
        {"drift_intercept": -80.0},
        {"knock": "out", "lower_barrier": 99.999, "upper_barrier": 100.001},
    ],
)
def test_what_no_method_can_price(change):
    row = gl.price(book_of(change)).iloc[0]
    assert (row.status, np.isnan(row.price)) == ("unsupported", True)
