"""Books in and results out, through the Python interface."""

import json
from datetime import UTC, date, datetime
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gpu_lattice as gl
from tests.books import PRICE_ONLY, PUT, book_of

VALUE = pytest.approx(12.570331154, abs=1e-3)


def test_a_dataframe_keeps_its_index_and_columns_and_is_not_changed():
    book = book_of({}, {}).assign(
        price=[1, 2], input_price="mine", note=[object(), {"a": 1}], quantity=3, multiplier=100
    )
    book.index = ["b", "b"]
    before = book.copy()
    results = gl.price(book)
    pd.testing.assert_frame_equal(book, before)
    assert list(results.index) == ["b", "b"]
    assert list(results["input_input_price"]) == [1, 2]
    assert list(results["note"]) == list(book["note"])
    assert results["price"].iloc[0] == VALUE
    assert list(results["position_value"]) == list(results["price"] * 300)


@pytest.mark.parametrize(
    "convert",
    [pa.table, pl.from_pandas, lambda frame: duckdb.from_arrow(pa.table(frame)), lambda frame: frame.to_dict("list")],
)
def test_other_tables_come_back_as_arrow(convert):
    results = gl.price(convert(book_of()))
    assert isinstance(results, pa.Table)
    assert results["price"][0].as_py() == VALUE
    metadata = json.loads(results.schema.metadata[b"gpu_lattice"])
    assert (metadata["format_version"], metadata["method"], metadata["tolerance"]) == (1, "auto", 1e-5)


def test_scalars_are_broadcast():
    assert gl.price(PUT)["price"].to_pylist() == [VALUE]
    assert gl.price(PUT | {"strike": np.array([90, 105]), "rate": np.float64(0.05)})["price"][1].as_py() == VALUE
    with pytest.raises(gl.BookError, match="spot has 3, strike has 2"):
        gl.price(PUT | {"strike": [90, 105], "spot": [1, 2, 3]})


@pytest.mark.parametrize(
    "cells",
    [
        {"strike": pa.array([105], pa.int16())},
        {"rate": pa.array([Decimal("0.05")])},
        {"spot": pa.array([" 100 "], pa.large_string())},
        {"type": pa.array([" PUT"]).dictionary_encode()},
        {"exercise": pa.array(["American"], pa.string_view())},
        {"dividend_yield": pa.nulls(1)},
        {"maturity": pa.nulls(1), "expiry": [date(2027, 3, 1)], "valuation_date": ["2026-03-01"]},
        {
            "maturity": pa.nulls(1),
            "expiry": ["2027-03-01T12:00:00+02:00"],
            "valuation_date": [datetime(2026, 3, 1, 10, tzinfo=UTC)],
        },
    ],
)
def test_arrow_types(cells):
    assert gl.price(pa.table({name: [value] for name, value in PUT.items()} | cells))["price"][0].as_py() == VALUE


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"volatility": -0.2}, "volatility is -0.2"),
        ({"volatility": "high"}, "volatility is 'high'"),
        ({"spot": np.nan}, "spot is empty or NaN"),
        ({"spot": 0.0}, "spot is 0"),
        ({"strike": -1.0}, "strike is -1"),
        ({"rate": np.inf}, "rate is inf"),
        ({"type": "straddle"}, "type is 'straddle'. Use one of: call, put"),
        ({"exercise": None}, "exercise is empty"),
        ({"expiry": "2026-02-30"}, "expiry is '2026-02-30'"),
        ({"expiry": "2028-01-01"}, "maturity is 1, but expiry is 2 years"),
    ],
)
def test_a_bad_row_keeps_its_place(change, words):
    results = gl.price(book_of({}, change, {}), valuation_date="2026-01-01")
    assert list(results["status"]) == ["ok", "invalid", "ok"]
    assert words in results["message"][1]
    assert results.loc[1, ["price", "delta", "boundary", "error_estimate", "steps"]].isna().all()
    assert results["price"][2] == VALUE


def test_a_nan_in_arrow_is_not_an_empty_cell():
    results = gl.price(PUT | {"dividend_yield": pa.array([None, np.nan])}, **PRICE_ONLY)
    assert results["status"].to_pylist() == ["ok", "invalid"]


def test_an_expired_row_is_all_zeros():
    row = gl.price(book_of({"maturity": -0.1, "volatility": np.nan})).iloc[0]
    assert row.status == "expired"
    assert list(row[["price", "delta", "gamma", "theta", "vega", "rho", "error_estimate", "steps"]]) == [0] * 8


def test_an_empty_book_has_the_columns_of_any_other():
    table = pa.table(book_of())
    assert gl.price(table.slice(0, 0)).schema == gl.price(table).schema
    assert gl.price(table.slice(0, 0)).num_rows == 0


def test_only_what_is_asked_for_comes_back():
    results = gl.price(PUT, outputs=["vega"])
    assert results.column_names == [*PUT, "vega", "error_estimate", "steps", "status", "message"]


@pytest.mark.parametrize(
    ("book", "options", "words"),
    [
        (book_of().drop(columns="strike"), {}, "no column strike"),
        (book_of().drop(columns="maturity").assign(expiry="2027-01-01"), {}, "valuation date"),
        (pd.concat([book_of(), book_of()[["spot"]]], axis=1), {}, "more than one column named spot"),
        ("book.parquet", {}, "read_book"),
        (PUT, {"method": "magic"}, "method is 'magic'"),
        (PUT, {"method": "crr"}, "Give steps"),
        (PUT, {"method": "crr", "steps": 0}, "steps is 0"),
        (PUT, {"steps": 100}, "named tree"),
        (PUT, {"tolerance": -1}, "tolerance is -1"),
        (PUT, {"outputs": ["zomma"]}, "zomma"),
        (PUT, {"backend": "tpu"}, "backend is 'tpu'"),
        (PUT, {"valuation_date": "soon"}, "valuation_date is 'soon'"),
    ],
)
def test_an_unusable_call(book, options, words):
    with pytest.raises(gl.BookError, match=words):
        gl.price(book, **options)
