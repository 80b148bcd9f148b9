"""What each cell of a book must be on its own, whatever the market and the day."""

from datetime import timedelta
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from batches.book.columns import DAYS_A_YEAR, LONGEST_LIST, Column, Kind
from batches.book.dates import Dates
from batches.market.names import Names
from batches.table import cells
from batches.table.arrays import Floats, Lists, Mask, least
from batches.table.status import Status, Statuses

_LARGEST = np.finfo(float).max


def read_column(column: Column, given: pa.ChunkedArray, statuses: Statuses) -> Any:
    """Its cells as arrays. The rows whose cell is wrong are marked."""
    return Names(given) if column.kind is Kind.TEXT else _READERS[column.kind](column, given, statuses)


def check_range(column: Column, values: Floats, statuses: Statuses) -> None:
    lowest = least(values)
    if not (max(column.low, -_LARGEST) <= lowest and values.max(initial=-np.inf) <= min(column.high, _LARGEST)):
        _out_of_range(column, (values < column.low) | (values > column.high) | np.isinf(values), values, statuses)


def _out_of_range(column: Column, rows: Mask, values: Floats, statuses: Statuses) -> None:
    statuses.mark(rows, Status.INVALID, f"{column.name} is {{}}. It must be {column.range}.", values)


def _numbers(column: Column, given: pa.ChunkedArray, statuses: Statuses) -> Floats:
    array = cells.plain(given)
    if column.name == "maturity" and pa.types.is_duration(array.type):
        array = pc.divide(array, pa.scalar(timedelta(days=DAYS_A_YEAR)))
    values, unreadable = cells.read_numbers(array)
    statuses.mark(unreadable, Status.INVALID, f"{column.name} is '{{}}', which is not a number.", array)
    check_range(column, values, statuses)
    if not np.isnan(column.default) and pa.types.is_floating(array.type) and np.isnan(values.min(initial=0)):
        # A NaN that is not a null is a failed calculation, which a default would hide.
        _out_of_range(column, np.isnan(values) & cells.to_mask(array.is_valid()), values, statuses)
    return values


def _choices(column: Column, given: pa.ChunkedArray, statuses: Statuses) -> Floats:
    assert column.choices is not None
    values, unknown = cells.read_choices(given, column.choices)
    if unknown.any():
        message = f"{column.name} is '{{}}'. Use one of: {', '.join(column.words)}."
        message += f" For a file's own codes, add --map {column.name}=FROM:TO,FROM:TO."
        statuses.mark(unknown, Status.INVALID, message, cells.plain(given))
    return values


def _date(column: Column, given: pa.ChunkedArray, statuses: Statuses) -> cells.Moments:
    moments, unreadable = cells.read_moments(array := cells.plain(given))
    statuses.mark(unreadable, Status.INVALID, f"{column.name} is '{{}}', which is not a date like 2026-03-20.", array)
    return moments


def _dates(column: Column, given: pa.ChunkedArray, statuses: Statuses) -> Dates:
    lengths, items = cells.list_items(array := cells.plain(given))
    moments, _ = cells.read_moments(items)
    _check_lists(column, Lists(lengths, moments.days), array, statuses)
    return Dates(lengths, moments)


def _lists(column: Column, given: pa.ChunkedArray, statuses: Statuses) -> Lists:
    lists, _ = cells.read_lists(array := cells.plain(given))
    _check_lists(column, lists, array, statuses)
    return lists


def _check_lists(column: Column, lists: Lists, array: pa.Array, statuses: Statuses) -> None:
    message = f"{column.name} is '{{}}', which is not a {column.kind.value}. In text, write one as a;b;c."
    statuses.mark(lists.any(~np.isfinite(lists.values)), Status.INVALID, message, array)
    too_long = f"{column.name} has {{}} entries. The limit is {LONGEST_LIST}."
    statuses.mark(lists.lengths > LONGEST_LIST, Status.INVALID, too_long, lists.lengths)
    low = lists.first(lists.values < column.low)
    statuses.mark(~np.isnan(low), Status.INVALID, f"{column.name} holds {{}}. Each must be {column.range}.", low)


_READERS = {Kind.NUMBER: _numbers, Kind.CHOICE: _choices, Kind.DATE: _date, Kind.NUMBERS: _lists, Kind.DATES: _dates}
