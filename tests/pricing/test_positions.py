"""Sides, hedges and currencies."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpu_lattice as gl
from bench.books import CURVE, as_asian, standard_book, with_barriers
from tests.books import GREEKS, PRICE_ONLY, book_of, differences

HEDGED = pd.DataFrame(
    {
        "underlying": "A",
        "type": ["call", "stock", "future"],
        "exercise": ["american", None, None],
        "spot": 100.0,
        "strike": [100, None, 101],
        "maturity": [0.5, None, 0.25],
        "volatility": [0.3, None, None],
        "rate": [0.04, None, 0.04],
        "quantity": [2, 50, -1],
        "multiplier": [100, None, 50],
        "side": ["Buy", "Sell", "short"],
        "market_price": [9.39, None, None],
    }
)
HEDGES = [-5000, -50 * (100 * np.exp(0.01) - 101)]


def test_a_hedged_book_adds_up_in_every_command(command):
    values = gl.price(HEDGED)["position_value"]
    assert list(values[1:]) == pytest.approx(HEDGES)
    for outputs in (["price"], None):
        assert list(gl.implied(HEDGED, outputs=outputs)["position_value"]) == pytest.approx([1878, *HEDGES])
    assert list(gl.calibrate(HEDGED)["quotes"]) == [1]
    summed = gl.sweep(HEDGED, days=[0, 30], volatility_shift=[0, -0.1], by="underlying")
    assert (summed["position_value"][0], set(summed["status"])) == (pytest.approx(values.sum(), abs=0.2), {"ok"})
    assert not summed["expired"].any()
    HEDGED.to_csv("book.csv", index=False)
    assert command("price book.csv -o out.parquet --summary out.json").code == 0
    assert json.loads(Path("out.json").read_text())["underlyings"]["A"]["value"] == pytest.approx(values.sum())
    assert [command(f"explain book.csv --row {row}").code for row in (2, 3)] == [0, 0]
    assert command("report out.parquet").code == 0
    assert f"{values.sum():,.0f}" in Path("report.html").read_text().replace("\u2212", "-")


def test_a_stock_needs_only_its_spot():
    row = gl.price({"type": "stock", "spot": 7}).to_pylist()[0]
    assert (row["price"], row["delta"], row["theta"], row["status"]) == (7, 1, 0, "ok")


def test_a_future_is_the_undiscounted_forward():
    terms = {"dividend_yield": 0.01, "dividend_times": [0.3], "dividend_amounts": [2.0], "exercise": "european"}
    call, put = gl.price(book_of(terms | {"type": "call"}, terms), tolerance=1e-7, **PRICE_ONLY)["price"]
    future = book_of(terms | {"type": "future"})
    results = gl.price(future, outputs=["price", *GREEKS])
    assert results["price"][0] == pytest.approx((call - put) * np.exp(0.05), abs=1e-4)
    for greek, expected in differences(lambda book: gl.price(book, **PRICE_ONLY)["price"], future, 1e-5).items():
        assert results[greek][0] == pytest.approx(expected[0], abs=1e-5), greek


def test_an_option_on_a_future_has_no_drift_whatever_the_rate():
    american = standard_book(4)
    european = american.assign(exercise="european")
    kinds = [
        american,
        european,
        with_barriers(european),
        as_asian(european, 4),
        as_asian(european, 4, average="geometric"),
    ]
    book, outputs = pd.concat(kinds, ignore_index=True), {"outputs": ["price", "rho", "dividend_rho"]}
    found = gl.price(book.assign(underlying_type="future"), **outputs)
    expected = gl.price(book.assign(dividend_yield=book["rate"]), **outputs)
    np.testing.assert_allclose(found["price"], expected["price"], atol=3e-3)
    np.testing.assert_allclose(found["rho"], expected["rho"] + expected["dividend_rho"], atol=0.3)
    on_curve = gl.price(european.assign(underlying_type="future", rate=None), curve=CURVE)
    np.testing.assert_allclose(on_curve["rho"], -on_curve["price"] * european["maturity"])


def test_currencies_are_not_added_in_a_sweep():
    book = book_of({"currency": "USD"}, {"currency": "JPY"}, {"currency": "USD"}).assign(desk="x")
    summed = gl.sweep(book, spot_shift=[0], by="desk")
    assert dict(zip(summed["currency"], summed["contracts"], strict=True)) == {"JPY": 1, "USD": 2}
    assert "currency" not in gl.sweep(book[::2], spot_shift=[0], by="desk")


@pytest.mark.parametrize("column", [{"side": ["B", "A"]}, {"side": ["bid", "ask"]}, {"underlying_type": [1, 2]}])
def test_a_column_that_holds_something_else_is_noted(column, caplog):
    results = gl.price(book_of({}, {}).assign(quantity=1, **column), **PRICE_ONLY)
    assert list(results["position_value"]) == list(results["price"])
    assert "is not read" in caplog.text


def test_series_are_paired_by_label():
    strikes, spots = pd.Series([90, 110], ["a", "b"]), pd.Series([120, 80], ["b", "a"])
    terms = {"type": "put", "exercise": "american", "maturity": 1, "volatility": 0.3, "rate": 0.05, "strike": strikes}
    assert gl.price(terms | {"spot": spots})["spot"].to_pylist() == [80, 120]
    with pytest.raises(gl.BookError, match="other labels"):
        gl.price(terms | {"spot": spots.set_axis(["b", "c"])})
