"""Random rows that mix styles, payoffs, barriers, dividends, curves and processes, on dates that coincide."""

import numpy as np
import pandas as pd
import pytest

import gpu_lattice as gl
from bench import books
from gpu_lattice._engine.dated import greeks
from tests.books import PRICE_ONLY, assert_within, book_of, reference, scale
from tests.reference.tables import MIXED_CURVE as CURVE

AIMS = {"price": 1e-3} | books.GREEK_LIMITS


def test_prices_and_greeks_match_an_independent_solver():
    results = gl.price(reference("mixed"), curve=CURVE, outputs=list(AIMS))
    assert set(results["status"]) == {"ok"}
    size = np.where(results["payoff"] == "cash_or_nothing", results["cash"], scale(results)) / 100
    for name, aim in AIMS.items():
        expected = results[f"expected_{name}"]
        misses = (results[name] - expected).abs() / (aim * size + 0.005 * expected.abs() * (name != "price"))
        assert (misses <= 1).mean() >= 0.98, name
        assert misses.max() <= 3, name


def test_an_american_forward_minds_a_barrier_at_expiry(price):
    assert_within(price(reference("forwards"), **PRICE_ONLY))


def test_a_price_does_not_depend_on_the_greeks_asked_for():
    book = reference("mixed")[::4]
    alone, beside = (gl.price(book, curve=CURVE, outputs=["price", *more]) for more in ([], AIMS))
    pd.testing.assert_frame_equal(alone, beside[alone.columns])


def test_a_greek_that_does_not_settle_says_so(monkeypatch):
    monkeypatch.setattr(greeks, "_MOST_LEVEL", 1)
    beside = book_of({"strike": 100.05, "volatility": 0.01, "knock": "out", "upper_barrier": 150.0})
    results = gl.price(beside, outputs=["price", "vega"]).iloc[0]
    assert (results["status"], results["message"][:20]) == ("inaccurate", "vega has not settled")
    assert gl.price(beside, **PRICE_ONLY)["status"][0] == "ok"


def test_a_normal_process_is_priced_beside_a_row_with_dividends(price):
    vasicek = {"volatility": 0.0, "normal_volatility": 20.0, "reversion_speed": 1.0, "reversion_level": 100.0}
    paying = {"exercise": "bermudan", "exercise_times": [1.0], "dividend_times": [0.5], "dividend_amounts": [1.0]}
    together = price(book_of(vasicek | {"exercise": "bermudan", "exercise_times": [0.5]}, paying), **PRICE_ONLY)
    assert list(together["status"]) == ["ok", "ok"]
    assert together["price"][0] == pytest.approx(price(together[:1], **PRICE_ONLY)["price"][0], abs=1e-10)


BERMUDAN = {"exercise": "bermudan", "exercise_times": [0.5, 1.0]}
KNOCK_OUT = {"knock": "out", "strike": 140.0, "rate": 0.1, "upper_barrier": 105.0}


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (BERMUDAN | {"type": "call"}, np.nan),  # without dividends a call is never exercised early
        (BERMUDAN | {"type": "call", "volatility": 0.01, "dividend_yield": -0.005}, np.nan),
        (BERMUDAN | {"payoff": "forward"}, np.inf),  # the strike earns interest at any spot
        ({"payoff": "forward"}, np.inf),
        ({"payoff": "forward", "type": "call", "rate": 0.0, "dividend_yield": 0.05}, 0.0),
        (KNOCK_OUT, 105.0),  # from the barrier down
        (KNOCK_OUT | BERMUDAN, 105.0),
    ],
)
def test_the_end_of_a_band_is_never_taken_for_a_boundary(price, change, expected):
    first = price(book_of(change), outputs=["boundary"])["boundary"][0][0]
    np.testing.assert_allclose(np.nan if first is None else first, expected, rtol=1e-9)


@pytest.mark.parametrize("kind", [books.with_barriers, books.mean_reverting])
def test_just_inside_a_boundary_the_price_is_the_payoff_and_just_outside_it_is_more(kind):
    book = kind(books.standard_book(120, seed=5))
    lists = gl.price(book, outputs=["boundary"])["boundary"]
    edge = np.array([each[0] if np.ndim(each) else np.nan for each in lists], float)
    sign = np.where(book["type"] == "call", 1, -1)
    barriers = book.reindex(columns=["lower_barrier", "upper_barrier"])
    clear = (edge > 20) & (edge < 500) & ~(edge < 1.02 * barriers.iloc[:, 0]) & ~(edge > 0.98 * barriers.iloc[:, 1])
    assert clear.sum() > 20
    for side in (1, -1):
        moved = book.assign(spot=edge * (1 + 0.01 * side * sign))[clear]
        over = gl.price(moved, tolerance=1e-6, **PRICE_ONLY)["price"] - sign[clear] * (moved["spot"] - moved["strike"])
        assert ((over < 1e-9) == (side > 0)).all()
