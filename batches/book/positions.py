"""What makes a row a position: its side, and holdings that are no options."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from batches.book.columns import COLUMNS, Column, Exercise, OptionType, Side, UnderlyingType, VolatilityModel
from batches.table import cells
from batches.table.arrays import Floats, Mask, or_else

# Books had columns under these names before they meant anything here, so each counts only if its cells fit.
IF_THEY_FIT = ("side", "underlying_type", "volatility_model")


def fits(column: Column, given: pa.Array | pa.ChunkedArray) -> bool:
    """Whether all its words are the column's, or some plainly are. A letter proves nothing, nor does a 0 such as
    `equity`."""
    assert column.choices is not None
    words = sorted({word.strip().lower() for word in cells.distinct(given)[0] if word} - {""})
    values, unknown = cells.read_choices(pa.array(words, pa.string()), column.choices)
    return not unknown.any() or any(abs(value) > 0 and len(word) > 1 for word, value in zip(words, values, strict=True))


def signed(quantity: Floats, side: Floats) -> Floats:
    return np.where(side == Side.SHORT, -np.abs(quantity), quantity)


def units_in(table: pa.Table) -> Floats:
    """What each row of results holds: one contract, if there is no column quantity. NaN if a cell cannot be read."""

    def numbers(name: str, if_empty: float) -> Floats:
        if name not in table.column_names:
            return np.ones(table.num_rows)
        values, unreadable = cells.read_numbers(cells.plain(table[name]))
        return np.where(np.isnan(values) & ~unreadable, if_empty, values)

    quantity = numbers("quantity", np.nan)
    if "side" in table.column_names and fits(COLUMNS["side"], table["side"]):
        quantity = signed(quantity, cells.read_choices(table["side"], Side)[0])
    return quantity * numbers("multiplier", 1)


def are_linear(types: Floats) -> Mask:
    return types >= OptionType.STOCK.value


def complete(columns: dict[str, Any], stock_life: float) -> None:
    """Fills what a stock, a future, or an option on one has no need to say."""

    def put(name: str, rows: Mask, value: float, *, if_empty: bool = False) -> None:
        if rows.any():
            given = columns.get(name, np.full(len(rows), np.nan))
            columns[name] = np.where(rows, or_else(given, np.array(value)) if if_empty else value, given)

    if "side" in columns and "quantity" in columns:
        columns["quantity"] = signed(columns["quantity"], columns["side"])
    if np.count_nonzero(linear := are_linear(columns["type"])):
        put("exercise", linear, Exercise.EUROPEAN)
        put("volatility", linear, 0)
        put("volatility_model", linear & ("volatility_model" in columns), VolatilityModel.CONSTANT)
        put("strike", linear, 0, if_empty=True)
        for name in ("maturity", "strike", "rate", "dividend_yield"):
            put(name, columns["type"] == OptionType.STOCK, stock_life if name == "maturity" else 0)
    if "underlying_type" in columns:
        on_future = columns["underlying_type"] == UnderlyingType.FUTURE
        put("drift_slope", on_future & np.isnan(columns.get("reversion_speed", np.nan)), 0, if_empty=True)
        put("dividend_yield", on_future, 0)
        put("rate", on_future & linear, 0)


def earn_no_dividends(columns: Mapping[str, Any]) -> Mask | bool:
    return "underlying_type" in columns and columns["underlying_type"] == UnderlyingType.FUTURE
