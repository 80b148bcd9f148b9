"""Second-order Greeks, `exercise_now`, and what a contract pays in a sweep."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import gpu_lattice as gl
from bench.books import CURVE, LISTED_CURVE, listed_rows, standard_book
from tests.books import book_of, mixed_book

SECOND = ["vanna", "volga", "charm"]


def shares_within(found, expected):
    floors = {"vanna": 0.02, "volga": 2, "charm": 0.02}
    return [
        np.mean(np.abs(found[name] - expected[name]) <= np.maximum(0.05 * np.abs(expected[name]), floors[name]))
        for name in SECOND
    ]


def test_europeans_have_the_closed_forms():
    book = standard_book(300).assign(exercise="european")
    spot, strike, years, sigma, rate, carry = (
        book[name] for name in ("spot", "strike", "maturity", "volatility", "rate", "dividend_yield")
    )
    noise, sign = sigma * np.sqrt(years), np.where(book["type"] == "call", 1, -1)
    d1 = (np.log(spot / strike) + (rate - carry) * years) / noise + noise / 2
    d2, kept = d1 - noise, np.exp(-carry * years)
    density = kept * norm.pdf(d1)
    expected = {
        "vanna": -density * d2 / sigma,
        "volga": spot * density * np.sqrt(years) * d1 * d2 / sigma,
        "charm": sign * carry * kept * norm.cdf(sign * d1) - density * ((rate - carry) / noise - d2 / (2 * years)),
    }
    assert min(shares_within(gl.price(book, outputs=SECOND), expected)) > 0.99


def test_listed_rows_agree_with_differences_of_tight_greeks():
    book = listed_rows(300, 3)

    def slope(column, step, greek):
        up, down = (
            gl.price(book.assign(**{column: book[column] + move}), curve=LISTED_CURVE, tolerance=2e-7, outputs=[greek])[
                greek
            ]
            for move in (step, -step)
        )
        return (up - down) / (2 * step)

    expected = {
        "vanna": slope("spot", 0.2, "vega"),
        "volga": slope("volatility", 0.005, "vega"),
        "charm": slope("spot", 0.2, "theta"),
    }
    assert min(shares_within(gl.price(book, curve=LISTED_CURVE, outputs=SECOND), expected)) >= 0.95


def test_every_contract_with_vega_has_them():
    found = gl.price(mixed_book(2), curve=CURVE, outputs=["vega", *SECOND, "exercise_now"])
    assert found[["vega", *SECOND, "exercise_now"]].notna().all(axis=None)


@pytest.mark.parametrize(
    ("today", "ex_date", "calendar", "due"),
    [
        ("2026-03-20", "2026-03-23", None, True),
        ("2026-03-19", "2026-03-23", None, False),
        ("2026-03-20", "2026-03-24", None, False),
        ("2026-04-02", "2026-04-06", None, False),
        ("2026-04-02", "2026-04-06", "XNYS", True),  # Good Friday lies between
    ],
)
def test_a_call_is_exercised_on_the_last_business_day_before_its_dividend(command, today, ex_date, calendar, due):
    call = {"type": "call", "strike": 80, "expiry": "2026-04-17", "dividend_dates": ex_date, "dividend_amounts": 2}
    book = book_of(call, call | {"strike": 110}).drop(columns="maturity").assign(quantity=-10)
    found = gl.price(book, valuation_date=today, calendar=calendar, outputs=["exercise_now"])
    assert list(found["exercise_now"]) == [due, False]
    book.to_csv("book.csv", index=False)
    command(f"price book.csv --valuation-date {today} -o run.csv" + f" --calendar {calendar}" * bool(calendar))
    command("report run.csv")
    assert ("likely to be assigned: 1" in Path("report.html").read_text()) == due


def test_exercise_before_a_dividend_is_weighed_against_holding_through_it():
    book = book_of(*({"type": "call", "strike": strike, "maturity": 7 / 365} for strike in np.arange(95, 100, 0.25)))
    held = gl.price(book.assign(spot=98.0, exercise="european"))["price"]
    book = book.assign(dividend_dates="2026-03-23", dividend_amounts=2)
    found = gl.price(book, valuation_date="2026-03-20", outputs=["exercise_now"])["exercise_now"]
    assert list(found) == list(100 - book["strike"] > held)
    assert 0 < found.sum() < len(book)


def test_a_contract_that_expires_in_a_sweep_is_paid():
    book = book_of({"maturity": 2 / 365, "currency": "USD"}, {"currency": "JPY"}).assign(quantity=3, desk="a")
    axes = {"days": [0, 5], "spot_shift": [-0.1]}
    assert list(gl.sweep(book, **axes)["cash_flow"]) == pytest.approx([0, 45, 0, 0])
    fx = pd.DataFrame({"currency": ["USD", "JPY"], "fx_rate": [2, 1]})
    assert len(gl.sweep(book, by="desk", **axes)) == 4
    assert list(gl.sweep(book, by="desk", fx=fx, **axes)["cash_flow"]) == pytest.approx([0, 90])
