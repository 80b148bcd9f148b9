"""The named trees."""

import re

import numpy as np
import pytest

import gpu_lattice as gl
from bench import quantlib
from bench.books import standard_book, wide_book
from gpu_lattice._engine.trees.families import FAMILIES
from tests.books import GREEKS, PRICE_ONLY, assert_within, book_of, reference, scale


def whole_crr_tree(row, steps):
    dt, sign = row.maturity / steps, 1 if row.type == "call" else -1
    up = np.exp(row.volatility * np.sqrt(dt))
    p = (np.exp((row.rate - row.dividend_yield) * dt) - 1 / up) / (up - 1 / up)
    values = np.maximum(sign * (row.spot * up ** np.arange(-steps, steps + 1, 2) - row.strike), 0)
    for step in reversed(range(steps)):
        values = np.exp(-row.rate * dt) * (p * values[1:] + (1 - p) * values[:-1])
        if row.exercise == "american":
            values = np.maximum(values, sign * (row.spot * up ** np.arange(-step, step + 1, 2) - row.strike))
    return values[0]


@pytest.mark.parametrize("steps", [101, 512])
def test_the_band_and_the_skipped_nodes_change_no_price(price, steps):
    book = wide_book(80)
    error = price(book, method="crr", steps=steps, **PRICE_ONLY)["price"] - [
        whole_crr_tree(row, steps) for row in book.itertuples()
    ]
    assert (error.abs() <= 1e-10 * scale(book)).all()


def test_textbook_values(price):
    book = reference("textbook").query("normal_volatility.isna()")
    for (method, steps), rows in book.groupby(["method", "steps"], dropna=False):
        assert_within(price(rows, method=method, steps=None if method == "auto" else int(steps), **PRICE_ONLY))


@pytest.mark.parametrize(
    ("ours", "theirs"), [("jarrow_rudd", "jr"), ("tian", "tian"), ("trigeorgis", "trigeorgis"), ("leisen_reimer", "lr")]
)
def test_trees_that_quantlib_has(price, ours, theirs):
    book = standard_book(30).assign(maturity=np.repeat([1.0, 2.0], 15), exercise=["american", "european"] * 15)
    expected = quantlib.prices(book, quantlib.binomial(theirs, 75))
    np.testing.assert_allclose(price(book, method=ours, steps=75, **PRICE_ONLY)["price"], expected, atol=1e-8)


@pytest.mark.parametrize("method", FAMILIES)
def test_order_of_convergence(method):
    book, counts = standard_book(300).assign(exercise="european"), [51, 101, 201, 401]
    exact = gl.price(book, **PRICE_ONLY)["price"]
    errors = [
        (gl.price(book, method=method, steps=steps, **PRICE_ONLY)["price"] - exact).abs().mean() for steps in counts
    ]
    order = -np.polyfit(np.log(counts), np.log(errors), 1)[0]
    assert order == pytest.approx(2 if method == "leisen_reimer" else 1, abs=0.12)


@pytest.mark.parametrize("method", FAMILIES)
def test_greeks_and_error_estimate(method):
    book = standard_book(100)
    tree = gl.price(book, outputs=["price", *GREEKS], method=method, steps=1001)
    limit = gl.price(book, outputs=["price", *GREEKS], tolerance=1e-6)
    # An input that moves the nodes past the strike has an error of order 1/2 in its derivative, and not 1.
    rho = 1.2 if method in ("jarrow_rudd", "tian") else 0.1
    for greek, within in zip(GREEKS, [5e-4, 1e-4, 0.03, 0.7, rho, rho], strict=True):
        assert (tree[greek] - limit[greek]).abs().quantile(0.9) < within, greek
    error = (tree["price"] - limit["price"]).abs()
    assert (tree["error_estimate"] >= error).mean() >= 0.95
    assert tree["error_estimate"].median() < error.median() + 2e-3


def test_arbitrage_names_the_steps_that_would_do(price):
    book = book_of({"volatility": 0.0101, "rate": 0.1}, {"volatility": 0.0}, {})
    results = price(book, method="crr", steps=10, **PRICE_ONLY)
    assert list(results["status"]) == ["invalid", "invalid", "ok"]
    assert "method auto" in results["message"][1]
    needed = int(re.search(r"at least (\d+) steps", results["message"][0])[1])
    assert [
        price(book[:1], method="crr", steps=steps, **PRICE_ONLY)["status"][0] for steps in (needed - 1, needed)
    ] == ["invalid", "ok"]


def test_leisen_reimer_far_from_the_money(price):
    book = book_of(
        *(
            {"type": kind, "strike": strike, "volatility": 0.02}
            for kind in ("call", "put")
            for strike in (0.0, 1.0, 1e4)
        )
    )
    for steps in (3, 501):
        results = price(book, method="leisen_reimer", steps=steps, outputs=["price", *GREEKS])
        np.testing.assert_allclose(results["price"], gl.price(book, **PRICE_ONLY)["price"], atol=1e-7)


def test_a_tolerance_judges_a_named_tree_only_when_given():
    assert gl.price(book_of(), method="crr", steps=10)["status"][0] == "ok"
    assert gl.price(book_of(), method="crr", steps=10, tolerance=1e-5)["status"][0] == "inaccurate"
