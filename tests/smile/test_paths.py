"""Asians and lookbacks with cash dividends and on the whole surface, against a simulation."""

import numpy as np
import pandas as pd
import pytest

import gpu_lattice as gl
from bench.surfaces import MARKET, MATURITIES, RATE, SKEWED, implied, local_variance
from tests.books import GREEKS, PRICE_ONLY, book_of, differences
from tests.smile.simulation import paths

FIXINGS = np.arange(1, 9) / 8
DIVIDENDS = [(0.0625, 1.5), (0.5, 2.0), (1.0, 1.0)]  # between fixings, on one, and at expiry
PAYING = dict(zip(("dividend_times", "dividend_amounts"), map(list, zip(*DIVIDENDS, strict=True)), strict=True))
KINDS = [
    {"type": side, "strike_type": strike, "payoff": payoff, "average": average, "fixing_times": FIXINGS}
    for side in ("call", "put")
    for strike in ("fixed", "floating")
    for payoff, average in (("asian", "arithmetic"), ("asian", "geometric"), ("lookback", None))
]


def _along_the_strike(time):
    return np.interp(time, [0, *MATURITIES], [0, *(implied(100, MATURITIES) ** 2 * MATURITIES)])


VARIANCES = {
    "constant": lambda prices, start, end: _along_the_strike(1) * (end - start),
    "term": lambda prices, start, end: _along_the_strike(end) - _along_the_strike(start),
    "local": lambda prices, start, end: local_variance(prices, (start + end) / 2) * (end - start),
}


def _value(kind, state, last):
    sign = 1 if kind["type"] == "call" else -1
    gain = last - state if kind["strike_type"] == "floating" else state - 100
    return np.exp(-RATE) * np.maximum(sign * gain, 0).mean()


def _takes_the_maximum(kind):
    return (kind["type"] == "call") == (kind["strike_type"] == "fixed")


def _priced(kinds, **terms):
    book = pd.DataFrame(
        [MARKET | {"exercise": "european", "strike": 100, "maturity": 1} | terms | kind for kind in kinds]
    )
    results = gl.price(book, surface=SKEWED, **PRICE_ONLY)
    assert set(results["status"]) == {"ok"}
    return results["price"]


@pytest.mark.parametrize(
    ("model", "dividends", "steps", "within"),
    [
        ("constant", "spot", 16, 0.01),
        ("constant", "escrowed", 16, 0.01),
        ("term", "spot", 16, 0.01),
        ("local", None, 256, 0.025),  # the simulation's own steps are in this
    ],
)
def test_europeans_match_a_simulation(model, dividends, steps, within):
    times = np.linspace(0, 1, steps + 1)
    prices = paths(times, VARIANCES[model], DIVIDENDS if dividends else (), dividends == "escrowed")
    fixed, expected = prices[:, steps // 8 :: steps // 8], []
    for kind in KINDS:
        means = {"arithmetic": fixed.mean(axis=1), "geometric": np.exp(np.log(fixed).mean(axis=1))}
        extreme = fixed.max(axis=1) if _takes_the_maximum(kind) else fixed.min(axis=1)
        expected.append(_value(kind, means.get(kind["average"], extreme), prices[:, -1]))
    terms = PAYING | {"dividend_model": dividends} if dividends else {}
    np.testing.assert_allclose(_priced(KINDS, volatility_model=model, **terms), expected, atol=within)


def test_continuous_lookbacks_with_dividends_match_a_simulation():
    """Within a step, the extreme of a Brownian bridge has a known law."""
    times, variance = np.linspace(0, 1, 17), _along_the_strike(1) / 16
    prices = paths(times, VARIANCES["constant"], DIVIDENDS, count=2**18)
    paid = np.array([dict(DIVIDENDS).get(time, 0) for time in times[1:]])
    start, end = np.log(prices[:, :-1]), np.log(prices[:, 1:] + paid)
    reach = np.sqrt((end - start) ** 2 - 2 * variance * np.log(np.random.default_rng(0).random(end.shape)))
    highest = np.exp((start + end + reach) / 2).max(axis=1)
    lowest = np.minimum(np.exp((start + end - reach) / 2).min(axis=1), prices[:, -1])
    kinds = [kind | {"fixing_times": None} for kind in KINDS if kind["payoff"] == "lookback"]
    expected = [_value(kind, highest if _takes_the_maximum(kind) else lowest, prices[:, -1]) for kind in kinds]
    np.testing.assert_allclose(_priced(kinds, **PAYING), expected, atol=0.02)


@pytest.mark.parametrize("model", ["spot", "escrowed"])
def test_an_american_with_a_floating_strike_that_is_fixed_today_is_a_plain_one(model):
    plain = book_of({"type": "call", "strike": 100.0}, {"strike": 100.0}).assign(dividend_model=model)
    plain = plain.assign(dividend_times=[[0.4, 0.9]] * 2, dividend_amounts=[[3.0, 3.0]] * 2)
    asian = plain.assign(payoff="asian", strike_type="floating", fixing_times=[[0.0]] * 2)
    np.testing.assert_allclose(gl.price(asian, **PRICE_ONLY)["price"], gl.price(plain)["price"], atol=0.01)


@pytest.mark.parametrize("model", ["spot", "escrowed"])
def test_greeks_with_dividends_are_the_prices_slopes(model):
    book = book_of(*(kind | PAYING | {"exercise": "european", "dividend_model": model} for kind in KINDS[:6]))
    book["dividend_yield"], options = 0.01, {"tolerance": 2e-5}
    expected = differences(lambda moved: gl.price(moved, **options, **PRICE_ONLY)["price"], book, step=5e-3)
    found = gl.price(book, outputs=GREEKS, **options)
    for greek, slopes in expected.items():
        np.testing.assert_allclose(found[greek], slopes, rtol=0.01, atol=3e-4 if greek in GREEKS[:2] else 0.05)


def test_what_the_path_lattice_cannot_take_with_dividends_is_refused():
    row = gl.price(book_of(PAYING | {"payoff": "lookback", "dividend_model": "escrowed"})).iloc[0]
    assert (row.status, "dividend_model spot" in row.message) == ("unsupported", True)
    row = gl.price(book_of(PAYING | {"payoff": "asian"}), method="trinomial", steps=20).iloc[0]
    assert (row.status, "Method auto does" in row.message) == ("unsupported", True)


@pytest.mark.parametrize(
    ("terms", "date", "expected"),
    [  # Simulated with exact Brownian bridges, to 0.004
        ({"type": "call", "strike_type": "floating", "volatility": 0.05, "maturity": 3.0}, 0.03, 9.930),
        ({"type": "call", "strike_type": "floating", "volatility": 0.1}, 0.05, 8.235),
        ({"strike": 64.191, "volatility": 0.5, "maturity": 0.5, "rate": -0.01}, 0.5, 2.990),
    ],
)
def test_a_drop_past_a_continuous_minimum(price, terms, date, expected):
    paying = {"exercise": "european", "payoff": "lookback", "dividend_times": [date], "dividend_amounts": [4.0]}
    assert price(book_of(MARKET | paying | terms), **PRICE_ONLY)["price"][0] == pytest.approx(expected, abs=0.01)
