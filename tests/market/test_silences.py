"""Inputs that a price cannot honour, or that are easily misread. Each gets its right value, or a word."""

import numpy as np
import pandas as pd
import pytest

import gpu_lattice as gl
from tests.books import PRICE_ONLY

CALL = {"type": "call", "exercise": "european", "spot": 200.0, "strike": 200.0, "maturity": 0.5, "rate": 0.03}
ZED = CALL | {"underlying": "ZED", "volatility": 0.3}
DATED = {name: value for name, value in ZED.items() if name != "maturity"}
SKEW = {"maturity": 1, "strike": [160, 200, 240], "volatility": [0.28, 0.22, 0.16]}


def priced(book, **options):
    return gl.price(book, **PRICE_ONLY | options).to_pandas()


def test_a_yield_past_the_limit_fails_only_the_rows_that_need_it():
    surface = {"maturity": [0.001, 0.25], "volatility": 0.3, "dividend_yield": [10.9, 0.06]}
    results = priced(CALL | {"maturity": [0.001, 0.5]}, surface=surface)
    assert (list(results["status"]), results["used_dividend_yield"][1]) == (["invalid", "ok"], 0.06)
    with pytest.raises(gl.BookError, match="row 1: dividend_yield is 'high'"):
        priced(CALL, surface=surface | {"dividend_yield": ["high", "0.06"]})


def test_keys_that_differ_by_case_or_punctuation(caplog):
    book = ZED | {"currency": "USD", "maturity": 0.25, "rate": None}
    curve = {"maturity": [0.25, 1], "rate": [0.02, 0.05]}
    assert priced(book, curve=curve | {"currency": ["usd", "USD"]})["used_rate"][0] == pytest.approx(0.02)
    with pytest.raises(gl.BookError, match="both zed and ZED"):
        priced(book, curve=curve | {"underlying": ["zed", "ZED"]})
    dividends = {"time": [0.1, 0.2], "amount": 1}
    priced(ZED, dividends=dividends | {"underlying": ["ZEDA", "ZED"]})
    assert not caplog.text
    priced(ZED, dividends=dividends | {"underlying": ["ZED.", "ZED"]})
    assert "'ZED.', which is not used" in caplog.text


@pytest.mark.parametrize(
    "terms",
    [
        {"payoff": "cash_or_nothing", "cash": 1},
        {"payoff": "asset_or_nothing", "exercise": "american", "strike": 220},
        {"knock": "out", "lower_barrier": 170},
        {"payoff": "lookback"},
    ],
)
def test_one_volatility_on_a_skew_keeps_its_price_and_says_so(terms):
    book = CALL | terms
    skewed = priced(book, surface=SKEW)
    assert (skewed["status"][0], "volatility_model local" in skewed["message"][0]) == ("ok", True)
    own = priced(book | {"volatility": skewed["used_volatility"][0]}, surface=SKEW)
    assert (own["price"][0], own["message"][0]) == (skewed["price"][0], "")
    assert priced(book, surface=SKEW | {"volatility": 0.2})["message"][0] == ""
    assert (
        "volatility_model local"
        in gl.sweep(book, surface=SKEW, spot_shift=[0, 0.01], **PRICE_ONLY)["message"][1].as_py()
    )


def test_a_past_weight_that_is_not_that_of_the_past_fixings():
    asian = DATED | {"payoff": "asian", "expiry": "2026-06-19", "past_average": 190, "past_weight": [1, 2]}
    results = priced(asian | {"fixing_dates": "2026-03-02;2026-03-20;2026-06-19"}, valuation_date="2026-03-23")
    assert "past_weight is 1, and is used, but the 2 fixing_dates" in results["message"][0]
    assert results["message"][1] == ""


def test_a_stock_is_paid_its_dividends_in_a_sweep(caplog):
    reversal = ZED | {"type": ["call", "put", "stock"], "quantity": [1, -1, -100], "multiplier": [100, 100, 1]}
    own = {"dividend_times": [[0.005, 0.3]], "dividend_amounts": [[2, 2]]}
    table = {"underlying": "ZED", "time": [0.005, 0.3, 0.6], "amount": 2}
    for totals in (
        gl.sweep(reversal | own, days=[1, 3], by=[]),
        gl.sweep(reversal, dividends=table, days=[1, 3], by=[]),
    ):
        assert totals["cash_flow"].to_pylist() == [0, -200]
    assert not caplog.text


def test_options_that_settle_in_the_morning(caplog):
    book = DATED | {"underlying": ["SPX", "SPXW"], "spot": 5500, "strike": 5500, "volatility": 0.18, "rate": 0.04}
    book, now = book | {"expiry": "2026-05-15"}, {"valuation_date": "2026-05-14T16:00-04:00", "calendar": "XNYS"}
    timed = book | {"expiry_time": ["09:30", None]}
    for rows in (book, timed):
        caplog.clear()
        np.testing.assert_allclose(priced(rows, **now)["price"], 20.974, atol=1e-3)
        assert "--expiry-time column" in caplog.text
    np.testing.assert_allclose(priced(timed, expiry_time="column", **now)["price"], [17.873, 20.974], atol=1e-3)
    odd = priced(book | {"expiry_time": ["9:30 AM", "open"]}, expiry_time="column", **now)
    assert (round(odd["price"][0], 3), odd["status"][1]) == (17.873, "invalid")


def test_an_expiry_on_a_holiday():
    results = priced(DATED | {"expiry": ["2026-04-03", "2026-04-06"]}, valuation_date="2026-04-02", calendar="XNYS")
    assert ["is closed" in message for message in results["message"]] == [True, False]


def test_a_calendar_serves_up_to_its_last_year():
    # Shanghai is shut from 1 to 7 October, so a dividend on the 8th is the next business day's.
    call = DATED | {"exercise": "american", "strike": 100, "expiry": "2026-10-16", "dividend_amounts": 5}
    options = {"valuation_date": "2026-09-30", "calendar": "XSHG", "outputs": ["exercise_now"]}
    assert list(priced(call | {"dividend_dates": ["2026-10-08", "2026-10-09"]}, **options)["exercise_now"]) == [
        True,
        False,
    ]
    half_day = {"valuation_date": "2026-12-24T10:00+08:00", "calendar": "XHKG"}
    beside_a_far_one = priced(DATED | {"expiry": ["2026-12-24", "2070-12-24"]}, **half_day)["price"][0]
    assert beside_a_far_one == pytest.approx(priced(ZED | {"maturity": 2 / 24 / 365})["price"][0])


@pytest.mark.parametrize("model", ["spot", "escrowed"])
def test_the_forwards_of_a_surface(caplog, model):
    surface = {"maturity": [0.25, 0.5, 1], "forward": [199, 192, 190], "volatility": 0.2}
    assert priced(CALL, surface=surface)["price"][0] == pytest.approx(12.742, abs=1e-3)
    assert "--use-forward" in caplog.text
    assert priced(CALL, surface=surface, use_forward=True)["price"][0] == pytest.approx(7.3935, abs=1e-4)
    forwards = ZED | {"payoff": "forward", "strike": 0, "maturity": [0.25, 1], "dividend_model": model}
    dividends = {"underlying": "ZED", "time": [0.1, 0.7], "amount": 3}
    values = priced(forwards, surface=surface, dividends=dividends, use_forward=True)["price"]
    np.testing.assert_allclose(values * np.exp(0.03 * np.array([0.25, 1])), [199, 190], rtol=1e-5)


def test_too_many_dividends_fail_their_row_alone():
    table = pd.DataFrame({"underlying": "ZED", "time": np.linspace(0.001, 3, 12_000), "amount": 1e-4})
    book = CALL | {"underlying": "ZED", "maturity": [3, 1, 0.01], "volatility_model": "local"}
    results = priced(book, surface=SKEW, dividends=table)
    assert list(results["status"][:2]) == ["invalid", "unsupported"]
    assert results["price"][2] > 0
