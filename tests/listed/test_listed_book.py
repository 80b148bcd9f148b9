"""Contracts with cash dividends on a curve, against finite differences and the rules that a boundary must obey."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import gpu_lattice as gl
from bench.books import GREEK_LIMITS, LISTED_CURVE, listed_book, listed_rows, standard_book, wide_book
from tests.books import PRICE_ONLY, assert_same_results, book_of, reference, scale

ON_CURVE = {"curve": LISTED_CURVE}


def today(boundaries):
    return np.array([np.nan if entries is None else entries[0] for entries in boundaries], float)


def time_value(book, **options):
    payoff = np.where(book["type"] == "call", 1, -1) * (book["spot"] - book["strike"])
    return (gl.price(book, tolerance=1e-7, **PRICE_ONLY, **ON_CURVE, **options)["price"] - payoff) / scale(book)


def test_prices_and_greeks(price):
    results = price(reference("listed"), outputs=["price", *GREEK_LIMITS], **ON_CURVE)
    error = (results["price"] - results["expected_price"]).abs()
    assert set(results["status"]) == {"ok"}
    assert (error <= 1.5e-5 * scale(results)).all()
    # The table has seven decimals.
    assert (results["error_estimate"] + 5e-8 >= error).mean() >= 0.95
    for greek, limit in GREEK_LIMITS.items():
        expected = results[f"expected_{greek}"]
        excess = (results[greek] - expected).abs() / (limit + 0.005 * expected.abs())
        assert (excess <= 1).mean() >= 0.99, greek
        assert excess.max() <= 3, greek


def test_a_puts_boundary_today(price):
    results = price(reference("listed_boundary"), outputs=["boundary"], **ON_CURVE)
    found, exists = today(results["boundary"]), results["expected_most"] > 0
    assert 0 < exists.sum() < len(results)
    assert np.isnan(found[~exists]).all()
    assert (found >= 0.99 * results["expected_least"])[exists].all()
    assert (found <= 1.01 * results["expected_most"])[exists].all()


@pytest.mark.parametrize("row", reference("listed_corners").to_dict("records"), ids=lambda row: row["case"])
def test_corners(row):
    curve = None
    if np.isnan(row["rate"]):
        curve = {name: np.array(row[f"curve_{name}"].split(";"), float) for name in ("maturity", "rate")}
    found = gl.price(pd.DataFrame([row]), curve=curve, outputs=["price", row["output"]]).iloc[0]
    assert found["status"] == "ok"
    assert found[row["output"]] == pytest.approx(row["expected_value"], abs=row["within"])


@pytest.mark.parametrize("model", ["spot", "escrowed"])
def test_just_inside_a_boundary_the_price_is_the_payoff_and_just_outside_it_is_more(model):
    book = pd.concat([listed_rows(500, seed=3), standard_book(60, seed=3)], ignore_index=True)
    book = book.assign(dividend_model=model)
    edge = today(gl.price(book, outputs=["boundary"], **ON_CURVE)["boundary"])
    has_edge, inwards = np.isfinite(edge), np.where(book["type"] == "call", 0.01, -0.01)
    assert (has_edge & (book["dividend_times"].str.len() > 0)).sum() > 20
    inside, outside = (time_value(book.assign(spot=edge * (1 + side * inwards))[has_edge]) for side in (1, -1))
    assert inside.max() < 1e-9
    assert outside.min() > 0


def test_a_put_without_a_boundary_is_held_at_every_spot():
    book = listed_rows(300, seed=4).query("type == 'put'")
    book = book[np.isnan(today(gl.price(book, outputs=["boundary"], **ON_CURVE)["boundary"]))]
    assert len(book) > 20
    for share in (0.15, 0.4, 0.6, 0.8):
        assert time_value(book.assign(spot=share * book["strike"])).min() > 0


def test_later_entries_of_a_boundary_are_those_of_the_aged_contract():
    book = listed_rows(400, seed=5).query("type == 'put' and maturity > 0.1").assign(rate=0.05)
    results = gl.price(book, outputs=["boundary"]).dropna(subset="boundary")
    half = results["maturity"] / 2
    lists = zip(results["dividend_times"], results["dividend_amounts"], half, strict=True)
    times, amounts = zip(*((time[time > day] - day, amount[time > day]) for time, amount, day in lists), strict=True)
    aged = book.loc[results.index].assign(maturity=half, dividend_times=times, dividend_amounts=amounts)
    expected, found = today(gl.price(aged, outputs=["boundary"])["boundary"]), np.stack(results["boundary"])[:, 8]
    assert np.isfinite(expected).sum() > 20
    np.testing.assert_allclose(found, expected, rtol=0.01)


def test_market_tables_give_what_the_rows_own_lists_give():
    book, tables = listed_book(300, seed=6, names=10)
    own, paid = book.merge(tables["market"], on="underlying"), tables["dividends"]
    due = [paid[(paid["underlying"] == row.underlying) & (paid["time"] <= row.maturity)] for row in own.itertuples()]
    own = own.assign(**{f"dividend_{name}s": [rows[name].to_numpy() for rows in due] for name in ("time", "amount")})
    columns = ["price", *GREEK_LIMITS]
    pd.testing.assert_frame_equal(gl.price(book, **tables)[columns], gl.price(own, **ON_CURVE)[columns])


@pytest.mark.parametrize("amounts", [(0.05, 2), (2, 15)])
def test_the_tolerance_holds_for_small_and_large_dividends_on_any_dates(amounts):
    book, random = wide_book(400, seed=8), np.random.default_rng(8)
    book["dividend_times"] = [np.sort(random.random(3)) * maturity for maturity in book["maturity"]]
    book["dividend_amounts"] = list(random.uniform(*amounts, (len(book), 3)))
    usual, tight = (gl.price(book, tolerance=tolerance, **PRICE_ONLY) for tolerance in (1e-5, 3e-7))
    assert set(usual["status"]) == {"ok"}
    assert ((usual["price"] - tight["price"]).abs() <= 1.5e-5 * scale(book)).all()


def test_a_call_is_exercised_from_the_strike_before_a_dividend_that_leaves_it_worthless():
    terms = {"type": "call", "maturity": 0.3, "volatility": 0.08, "dividend_times": [0.29], "dividend_amounts": [10.0]}
    row = gl.price(book_of(terms)).iloc[0]
    until_then = gl.analytic.black_scholes(type="call", spot=100, strike=105, maturity=0.29, volatility=0.08, rate=0.05)
    assert row.price == pytest.approx(until_then.price, abs=1e-3)
    assert row.boundary[list(row.boundary_times).index(0.29)] == pytest.approx(105, rel=1e-4)


@pytest.mark.parametrize("rate", [0.0, 0.04])
def test_the_rhos_lie_between_their_one_sided_differences_where_a_rate_or_a_yield_is_zero(rate):
    book = listed_rows(150, seed=12).assign(rate=rate, dividend_yield=0.0, exercise=["american", "european"] * 75)
    results = gl.price(book, outputs=["rho", "dividend_rho"])
    for greek, column in (("rho", "rate"), ("dividend_rho", "dividend_yield")):
        moved = (book.assign(**{column: book[column] + move}) for move in (-2e-4, 0, 2e-4))
        slopes = np.diff([gl.price(rows, tolerance=1e-7, **PRICE_ONLY)["price"] for rows in moved], axis=0) / 2e-4
        outside = np.maximum(slopes.min(axis=0) - results[greek], results[greek] - slopes.max(axis=0))
        assert (outside <= 3 * (GREEK_LIMITS["rho"] + 0.005 * results[greek].abs())).all(), greek


@pytest.mark.parametrize(
    ("terms", "curve", "expected"),
    [
        ({"maturity": 182 / 365}, ([0.1, 0.4, 0.8], [0.04, -0.01, 0.02]), 13.726609),
        ({"maturity": 0.5}, ([0.4, 0.5], [-0.01, 0.002]), 13.727067),
        ({"maturity": 0.5}, ([0.4, 0.5], [0.02, 0.028]), 12.427649),
    ],
)
def test_a_put_on_a_curve_whose_forward_rate_jumps_up(price, terms, curve, expected):
    """The values are from finite differences."""
    book = book_of({"strike": 112.0, "dividend_yield": 0.03, "volatility": 0.1, "rate": None} | terms)
    results = price(book, curve=dict(zip(("maturity", "rate"), curve, strict=True)), **PRICE_ONLY)
    assert results["price"][0] == pytest.approx(expected, abs=1.12e-3)


def test_a_row_does_not_depend_on_its_neighbours():
    book = listed_rows(6000, seed=9).assign(dividend_yield=0.004).query("type == 'call'")
    together = gl.price(book, threads=1, **PRICE_ONLY, **ON_CURVE)["price"]
    apart = pd.concat([gl.price(book[start::29], **PRICE_ONLY, **ON_CURVE)["price"] for start in range(29)])
    assert ((together - apart).abs() / scale(book)).max() < 1e-12


def test_quotes_imply_their_volatilities_and_a_ladder_holds_its_prices(backend):
    (book, tables), options = (
        listed_book(400 if backend == "native" else 30, seed=10),
        {"backend": backend, **PRICE_ONLY},
    )
    truth = gl.price(book, tolerance=1e-6, **tables)
    found = gl.implied(book.assign(market_price=truth["price"]), **options, **tables)["implied_volatility"]
    size, telling = np.maximum(truth["used_spot"], book["strike"]), truth["vega"] > 0.01 * truth["used_spot"]
    assert ((found - book["volatility"]).abs() * truth["vega"] <= 1.5e-5 * size)[telling].all()
    ladder = gl.sweep(book, spot_shift=[-0.2, -0.05, 0.1], **options, **tables)
    moved = book.loc[ladder.index].assign(spot=truth["used_spot"].loc[ladder.index] * (1 + ladder["spot_shift"]))
    expected = gl.price(moved, tolerance=1e-6, **PRICE_ONLY, **tables)
    assert ((ladder["price"] - expected["price"]).abs() <= 1.5e-5 * scale(moved)).all()


@cache
def _some_rows_by_numpy():
    book = listed_rows(24, seed=11).assign(dividend_model=["spot", "spot", "escrowed"] * 8)
    return book, gl.price(book, backend="numpy", **ON_CURVE)


def test_compiled_kernels_match_numpy(compiled):
    book, expected = _some_rows_by_numpy()
    assert_same_results(compiled(book, **ON_CURVE), expected)


def test_the_dated_lattice_agrees_where_a_barrier_is_out_of_reach():
    book = listed_rows(60, seed=7).assign(exercise=["american", "european"] * 30)
    far = book.assign(knock="out", upper_barrier=1e7, monitoring_times=[[time] for time in book["maturity"]])
    for model in ("spot", "escrowed"):
        listed, dated = (
            gl.price(rows.assign(dividend_model=model), tolerance=1e-6, **PRICE_ONLY, **ON_CURVE)["price"]
            for rows in (book, far)
        )
        assert ((listed - dated).abs() <= 3e-6 * scale(book)).all()
