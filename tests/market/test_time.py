"""Times of day, zones, and trades that age."""

import logging

import numpy as np
import pandas as pd
import pytest

import gpu_lattice as gl
from tests.books import PRICE_ONLY, PUT, book_of

DATED = {name: value for name, value in PUT.items() if name != "maturity"} | {"exercise": "european"}
TODAY = {"valuation_date": "2026-03-02"}


def priced(terms, **options):
    return gl.price(pd.DataFrame([DATED | terms]), **PRICE_ONLY, **options).iloc[0]


def in_years(hours, **terms):
    return pytest.approx(priced({"maturity": hours / 24 / 365} | terms).price, abs=1e-7)


@pytest.mark.parametrize(
    ("now", "expiry", "options", "hours"),
    [
        ("2026-03-20", "2026-03-23", {}, 72),
        ("2026-03-20", "2026-03-23", {"expiry_time": "09:30"}, 72),
        ("2026-03-20T10:00", "2026-03-20", {}, 6),
        ("2026-03-20T10:00", pd.Timestamp("2026-03-21"), {}, 30),
        ("2026-03-20T10:00", "2026-03-20T12:00", {}, 2),
        ("2026-03-20T10:00+09:00", "2026-03-20", {}, 6),
        ("2026-03-20T23:00-04:00", "2026-03-20", {}, 0),
        ("2026-03-20T13:00Z", "2026-03-20", {"expiry_time": "09:30 America/New_York"}, 0.5),
        ("2026-03-21T02:00Z", "2026-03-20", {"calendar": "XNYS"}, 0),
        ("2026-11-27T15:00Z", "2026-11-27", {"calendar": "XNYS"}, 3),  # an early close
        (pd.Timestamp("2026-03-07 16:00", tz="America/New_York"), "2026-03-08", {}, 23),  # the clocks go forward
    ],
)
def test_an_option_lives_until_the_close(now, expiry, options, hours):
    terms = {"expiry": expiry, "strike": 100.2}
    assert priced(terms, valuation_date=now, **options).price == in_years(hours, strike=100.2)
    assert priced(terms | {"valuation_date": now}, **options).price == in_years(hours, strike=100.2)


def test_it_has_expired_the_next_day_and_a_clock_in_utc_gets_a_note(caplog):
    with caplog.at_level(logging.WARNING):
        assert priced({"expiry": "2026-03-20"}, valuation_date="2026-03-21T00:01Z").status == "expired"
    assert "expiry_time" in caplog.text


@pytest.mark.parametrize("options", [{"expiry_time": "4pm"}, {"expiry_time": "16:00 Mars/Base"}, {"calendar": "NONE"}])
def test_a_bad_close_is_refused(options):
    with pytest.raises(gl.BookError, match=next(iter(options))):
        gl.price(PUT, **options)


@pytest.mark.parametrize("stamp", ["{}", "{} 00:00:00-05:00", "{}T00:00+09:00", "{} 21:30:00-08:00"])
def test_an_ex_date_is_a_calendar_day_in_its_own_zone(command, tmp_path, stamp):
    days = [stamp.format(day) for day in ("2026-03-02", "2026-04-01", "2026-04-02")]
    expected = in_years(30 * 24, dividend_times=[30 / 365], dividend_amounts=[2.0])
    terms, table = {"underlying": "A", "expiry": "2026-04-01"}, {"underlying": "A", "date": days, "amount": 2.0}
    pd.DataFrame(table).to_csv("dividends.csv", index=False)
    for dividends in (table, "dividends.csv"):
        assert priced(terms, dividends=dividends, **TODAY).price == expected
    assert priced(terms | {"dividend_dates": days, "dividend_amounts": [2.0] * 3}, **TODAY).price == expected


PAST, COMING, END = "2026-02-02", "2026-04-01", "2026-05-01"
BARRIER = {"knock": "out", "lower_barrier": 90.0, "rebate": 1.0}
ASIAN = {"payoff": "asian", "past_average": 103.0}


@pytest.mark.parametrize(
    ("aged", "edited"),
    [
        (
            {"exercise": "bermudan", "exercise_dates": [PAST, COMING]},
            {"exercise": "bermudan", "exercise_dates": [COMING]},
        ),
        ({"exercise": "bermudan", "exercise_dates": [PAST]}, {}),
        (BARRIER | {"monitoring_dates": [PAST, COMING]}, BARRIER | {"monitoring_dates": [COMING]}),
        (BARRIER | {"monitoring_dates": [PAST]}, {}),
        ({"dividend_dates": [PAST, "2026-06-01"], "dividend_amounts": [1.0, 1.0]}, {}),
        (
            {"dividend_times": [0.1, 0.5], "dividend_amounts": [1.0, 2.0]},
            {"dividend_times": [0.1], "dividend_amounts": [1.0]},
        ),
        (
            ASIAN | {"fixing_dates": [PAST, COMING, END], "fixing_weights": [3.0, 1.0, 2.0]},
            ASIAN | {"fixing_dates": [COMING, END], "fixing_weights": [1.0, 2.0], "past_weight": 3.0},
        ),
        (
            ASIAN | {"fixing_dates": [PAST]},
            ASIAN | {"fixing_dates": [END], "fixing_weights": [0.0], "past_weight": 1.0},
        ),
        (
            {"payoff": "lookback", "past_extreme": 96.0, "fixing_dates": [PAST, END]},
            {"payoff": "lookback", "past_extreme": 96.0, "fixing_dates": [END]},
        ),
    ],
)
@pytest.mark.parametrize("now", ["2026-03-02", "2026-03-02T11:00"])
def test_a_trade_ages_without_being_edited(aged, edited, now):
    one, other = (priced({"expiry": END} | terms, valuation_date=now) for terms in (aged, edited))
    assert (one.status, one.price) == ("ok", pytest.approx(other.price, abs=1e-3))


@pytest.mark.parametrize(("payoff", "needed"), [("asian", "past_average"), ("lookback", "past_extreme")])
def test_a_fixing_that_has_passed_needs_its_value(payoff, needed):
    row = priced({"expiry": END, "payoff": payoff, "fixing_dates": [PAST, END]}, **TODAY)
    assert (row.status, needed in row.message) == ("invalid", True)


def test_quotes_are_fitted_by_day_and_by_expiry():
    book = book_of(*[{"strike": strike, "exercise": "european"} for strike in range(90, 115, 4)] * 2)
    book = book.assign(volatility=np.repeat([0.2, 0.4], 7), maturity=0.25 + np.arange(14) * 2e-6)
    quotes = book.assign(market_price=gl.price(book, **PRICE_ONLY)["price"])
    assert list(gl.calibrate(quotes)["quotes"]) == [14]
    stamps = pd.Timestamp("2026-03-02 09:00") + pd.to_timedelta(np.arange(14) % 7 + np.repeat([0, 24], 7), "h")
    book = book.drop(columns="maturity").assign(valuation_date=stamps, expiry="2026-06-19")
    quotes = book.assign(market_price=gl.price(book, **PRICE_ONLY)["price"])
    fits = gl.calibrate(quotes)
    assert list(fits["volatility"]) == pytest.approx([0.2, 0.4], abs=1e-4)
    again = gl.price(book.drop(columns="volatility"), surface=fits, **PRICE_ONLY)
    np.testing.assert_allclose(again["used_volatility"], book["volatility"], atol=1e-4)
