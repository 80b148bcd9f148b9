"""Dividends, barriers and little volatility together, where a narrow band is easily in the wrong place."""

import numpy as np
import pandas as pd
import pytest

import gpu_lattice as gl
from bench import quantlib
from tests.books import PRICE_ONLY, book_of

DAY = 1 / 365
TOUCH = {"payoff": "cash_or_nothing", "cash": 100.0}


def prices(price, *changes):
    results = price(book_of(*({"strike": 100.0, "volatility": 0.2} | change for change in changes)), **PRICE_ONLY)
    assert set(results["status"]) == {"ok"}, list(results["message"])
    return results["price"].to_numpy()


def dividend(time, amount):
    return {"dividend_times": [time], "dividend_amounts": [amount]}


@pytest.mark.parametrize("maturity", [DAY, 1.0])
@pytest.mark.parametrize("watched", [{}, {"monitoring_times": [DAY]}])
def test_a_put_that_a_dividend_will_knock_out_is_exercised_before_it(price, maturity, watched):
    doomed = {"maturity": maturity, "knock": "out", "lower_barrier": 95.0} | dividend(DAY, 12.0) | watched
    value, expected = prices(price, doomed, {"maturity": DAY})
    assert value == pytest.approx(expected, abs=1e-3)


def test_a_knock_out_put_with_ordinary_dividends(price):
    terms = {"knock": "out", "lower_barrier": 90.0, "dividend_times": [0.25, 0.75], "dividend_amounts": [2.0, 2.0]}
    assert prices(price, terms)[0] == pytest.approx(6.1754, abs=1.5e-3)  # by implicit finite differences


@pytest.mark.parametrize(("kind", "side", "level"), [("call", "upper_barrier", 101.0), ("put", "lower_barrier", 99.0)])
def test_a_touch_that_is_deep_in_the_money_pays_at_its_knock_in(price, kind, side, level):
    week = TOUCH | {"type": kind, "maturity": 7 * DAY}
    strikes = [0.0, 80.0] if kind == "call" else [125.0, 1e4]
    *values, expected = prices(
        price, *(week | {"strike": strike, "knock": "in", side: level} for strike in strikes), week | {"strike": level}
    )
    np.testing.assert_allclose(values, expected, atol=2e-3)


@pytest.mark.parametrize("volatility", [0.0, 0.1])
def test_a_dividend_at_expiry_takes_the_price_over_a_level(price, volatility):
    put = {"exercise": "european", "maturity": DAY, "volatility": volatility} | dividend(DAY, 10.0)
    barrier = put | {"lower_barrier": 94.0}
    touch = put | TOUCH | {"exercise": "american", "strike": 94.0}
    discount = np.exp(-0.05 * DAY)
    np.testing.assert_allclose(
        prices(price, barrier | {"knock": "out", "rebate": 1.0}, barrier | {"knock": "in"}, touch),
        [discount, 110 * discount - 100, 100 * discount],
        atol=1e-3,
    )


@pytest.mark.parametrize("volatility", [0.0, 1e-4, 0.004])
def test_a_put_that_is_sure_to_pay_is_a_short_forward(price, volatility):
    """However far the yield and the dividend carry the share down."""
    random = np.random.default_rng(0)
    years, carried = random.uniform(5, 30, 12), random.uniform(0.08, 0.3, 12)
    times, amounts = random.uniform(0.1, 0.5, 12), random.choice([1.0, 50.0, 80.0], 12)
    rows = pd.DataFrame({"maturity": years, "dividend_yield": carried}).to_dict("records")
    put = {"exercise": "european", "rate": 0.02, "volatility": volatility}
    values = prices(price, *(put | row | dividend(*paid) for row, *paid in zip(rows, times, amounts, strict=True)))
    shares = (100 - amounts * np.exp((carried - 0.02) * times)) * np.exp(-carried * years)
    np.testing.assert_allclose(values, 100 * np.exp(-0.02 * years) - shares, atol=1e-3)


def test_an_american_with_no_volatility_takes_the_best_day_of_its_one_path(price):
    terms = {"volatility": 0.0, "rate": 0.02, "dividend_yield": 0.06, "maturity": 30.0} | dividend(1.0, 1.0)
    days = np.linspace(1, 30, 10_000)
    best = np.max(100 * np.exp(-0.02 * days) - (100 - np.exp(0.04)) * np.exp(-0.06 * days))
    assert prices(price, terms)[0] == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("ex_date", [0.002, 0.25, 0.3])
def test_a_call_has_a_boundary_just_before_its_dividend(price, ex_date):
    call = {"type": "call", "strike": 100.0, "maturity": 0.5}
    row = price(book_of(call | dividend(ex_date, 5.0)), outputs=["boundary"]).iloc[0]
    (place,) = np.flatnonzero(~np.isnan(row["boundary"]))
    assert row["boundary_times"][place] == pytest.approx(ex_date)
    # There, exercising is worth as much as the European that is left after the drop.
    spot = row["boundary"][place]
    left = price(book_of(call | {"exercise": "european", "spot": spot - 5, "maturity": 0.5 - ex_date}))["price"][0]
    assert spot - 100 == pytest.approx(left, abs=2e-3)


@pytest.mark.parametrize(
    ("terms", "amount"),
    [
        ({"type": "call", "strike": 90.0, "knock": "in", "upper_barrier": 110.0, "watched": True}, 3.0),
        ({"type": "call", "strike": 90.0, "knock": "in", "upper_barrier": 110.0}, 3.0),
        ({"type": "call", "strike": 90.0, "knock": "in", "lower_barrier": 85.0, "volatility": 0.02}, 25.0),
        (TOUCH | {"strike": 82.0, "knock": "out", "lower_barrier": 85.0, "volatility": 0.02, "watched": True}, 25.0),
    ],
)
def test_a_dividend_at_expiry_is_like_one_a_moment_before(price, terms, amount):
    rows = (
        terms | dividend(time, amount) | {"monitoring_times": [0.5, time] if "watched" in terms else []}
        for time in (1.0, 0.9999)
    )
    at_expiry, before = prices(price, *rows)
    assert at_expiry == pytest.approx(before, abs=3e-3)


def test_vega_and_rho_in_the_thin_layer_beside_the_boundary():
    quiet = {"spot": 81.17, "strike": 82.383, "volatility": 0.041, "rate": 0.02, "dividend_yield": -0.03}
    book = book_of(
        quiet | {"maturity": 2059 / 365},
        {"dividend_yield": 0.0, "spot": 99.82, "strike": 100.0, "volatility": 0.023, "rate": 0.077, "maturity": 3.0},
    )
    results, engine = gl.price(book, outputs=["vega", "rho"]), quantlib.fixed_point("highPrecision")
    for greek, column in (("vega", "volatility"), ("rho", "rate")):
        up, down = (quantlib.prices(book.assign(**{column: book[column] + move}), engine) for move in (1e-4, -1e-4))
        np.testing.assert_allclose(results[greek], (up - down) / 2e-4, rtol=0.02)
