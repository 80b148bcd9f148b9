"""Up to three years of daily fixings."""

import numpy as np
import pytest
from scipy.special import ndtr

import gpu_lattice as gl
from tests.books import PRICE_ONLY, book_of

SPOT, RATE, VOLATILITY = 100.0, 0.05, 0.3


def priced(times, curve=None, **terms):
    row = {"exercise": "european", "maturity": times[-1], "fixing_times": list(times)} | terms
    return gl.price(book_of(row), curve=curve, **PRICE_ONLY).iloc[0]


def mean_maximum(times):
    """Of a price on even dates from today, by Spitzer's identity."""
    later, means = times[1:], [1.0]
    d2 = (RATE - VOLATILITY**2 / 2) * np.sqrt(later) / VOLATILITY
    above_today = ndtr(-d2) + np.exp(RATE * later) * ndtr(d2 + VOLATILITY * np.sqrt(later))
    for count in range(1, len(times)):
        means.append(above_today[:count][::-1] @ means / count)
    return SPOT * means[-1]


@pytest.mark.parametrize("days", [252, 756])
def test_a_european_lookback(days):
    times = np.arange(days + 1) / 252
    found = priced(times, payoff="lookback", strike_type="floating")
    assert found["status"] == "ok"
    expected = mean_maximum(times) * np.exp(-RATE * times[-1]) - SPOT
    assert found["price"] == pytest.approx(expected, abs=found["error_estimate"])


@pytest.mark.parametrize("strike_type", ["fixed", "floating"])
def test_a_european_asian_over_weekends(strike_type):
    today = np.datetime64("2026-01-05")
    times = (np.busday_offset(today, np.arange(1, 757)) - today).astype(float) / 365
    terms = {"payoff": "asian", "average": "geometric", "strike_type": strike_type}
    # A curve, even a flat one, sends the row to the lattice and not to the closed form.
    found, exact = priced(times, {"maturity": [1, 5], "rate": [RATE] * 2}, rate=np.nan, **terms), priced(times, **terms)
    assert (found["status"], found["steps"] > 0, exact["steps"]) == ("ok", True, 0)
    assert found["price"] == pytest.approx(exact["price"], abs=found["error_estimate"])


@pytest.mark.parametrize("payoff", ["asian", "lookback"])
def test_an_american_is_near_its_continuous_kin_as_the_european_is(payoff):
    times = np.arange(505) / 252
    daily, held = (priced(times, payoff=payoff, exercise=style) for style in ("american", "european"))
    continuous, continuous_held = (
        priced(times, payoff=payoff, exercise=style, fixing_times=[])["price"] for style in ("american", "european")
    )
    assert daily["error_estimate"] < 0.05
    assert daily["price"] - held["price"] == pytest.approx(continuous - continuous_held, abs=0.05)
