"""What must hold for any contract."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpu_lattice as gl
from bench.books import wide_book
from tests.books import PRICE_ONLY, book_of, scale


@given(
    kind=st.sampled_from(["call", "put"]),
    spot=st.floats(1e-3, 1e5),
    moneyness=st.floats(0, 5),
    maturity=st.floats(0, 30),
    volatility=st.floats(0, 1.5),
    rate=st.floats(-0.05, 0.2),
    dividend_yield=st.floats(-0.05, 0.2),
)
def test_any_contract_is_priced_within_its_bounds(kind, moneyness, **terms):
    terms |= {"type": kind, "strike": terms["spot"] * round(moneyness, 6)}
    results = gl.price(book_of(terms, terms | {"exercise": "european"}), tolerance=1e-4)
    american, european = results["price"]
    received, carry = ("spot", "dividend_yield") if kind == "call" else ("strike", "rate")
    intrinsic = (terms["spot"] - terms["strike"]) * (1 if kind == "call" else -1)
    slack = 1e-12 * scale(results)[0]
    assert set(results["status"]) == {"ok"}
    assert american >= max(european, intrinsic, 0) - slack
    assert american <= terms[received] * max(1, np.exp(-terms[carry] * terms["maturity"])) + 1e8 * slack


def test_european_parity(price):
    book = wide_book(200).assign(exercise="european")
    call, put = (price(book.assign(type=kind), **PRICE_ONLY)["price"] for kind in ("call", "put"))
    forward = book.spot * np.exp(-book.dividend_yield * book.maturity) - book.strike * np.exp(
        -book.rate * book.maturity
    )
    np.testing.assert_allclose(call - put, forward, atol=1e-10)


@pytest.mark.parametrize("column", ["volatility", "maturity"])
def test_americans_gain_from_more(price, column):
    book = wide_book(100).assign(exercise="american")
    less, more = (price(book.assign(**{column: book[column] * factor}), **PRICE_ONLY) for factor in (1, 1.05))
    assert (more["price"] - less["price"] >= -(more["error_estimate"] + less["error_estimate"])).all()


def test_a_ladder_through_the_boundary_is_convex_and_smooth(price):
    spots = np.linspace(60, 90, 301)
    results = price(book_of().iloc[[0] * len(spots)].assign(spot=spots), outputs=["price", "delta", "gamma"])
    assert (results["gamma"] >= 0).all()
    assert (np.diff(results["delta"]) > -1e-4).all()
    np.testing.assert_allclose(np.gradient(results["price"], spots)[1:-1], results["delta"][1:-1], atol=3e-3)


def test_the_price_does_not_depend_on_the_outputs(price):
    book = wide_book(40)
    assert list(price(book)["price"]) == list(price(book, **PRICE_ONLY)["price"])
