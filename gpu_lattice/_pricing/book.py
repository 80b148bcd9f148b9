"""`gpu_lattice.Book`."""

from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from batches.book.book import CheckedBook
from batches.book.columns import QUOTES
from batches.errors import BookError
from batches.table.forms import own_copy, priced_as_of, to_table
from gpu_lattice._pricing.device_columns import DeviceColumns, is_on_device

_FROM_A_MARKET = ("spot", "volatility", "rate")


class Given(NamedTuple):
    """A book as a call uses it."""

    table: pa.Table
    checked: CheckedBook
    frame: pd.DataFrame | None  # if it came as one, and so must go back as one
    as_of: dict[str, str]  # the options of time, if it is the results of a run

    @staticmethod
    def of(book: Any) -> "Given":
        if not isinstance(book, Book):
            table = to_table(book)
            return Given(
                table, CheckedBook(table), book if isinstance(book, pd.DataFrame) else None, priced_as_of(book, table)
            )
        if isinstance(book._held, DeviceColumns):
            raise BookError("Only price and implied take arrays on a GPU. Copy them to the host first.")
        return book._held


class Book:
    """A book whose own cells are read and checked once.

    It serves wherever a book does, on any market and any day, and gives what its table would. It keeps a copy, so
    later changes to the table do not reach it.

    Args:
        table: A DataFrame, a dict of arrays and scalars, or anything with `__arrow_c_stream__`.

    Raises:
        BookError: It lacks a column that no market can supply, or has one twice.

    Example:
        >>> book = Book({"underlying": "ZED", "type": "put", "exercise": "american", "strike": 95, "maturity": 1})
    """

    __slots__ = ("_held",)
    _held: Given | DeviceColumns

    def __init__(self, table: Any) -> None:
        if isinstance(table, Book):
            self._held = table._held
        elif is_on_device(table):
            self._held = DeviceColumns(table)
        else:
            copied, frame = own_copy(to_table(table)), table.copy() if isinstance(table, pd.DataFrame) else None
            self._held = Given(copied, checked := CheckedBook(copied), frame, priced_as_of(table, copied))
            checked.without((*QUOTES, "volatility")).require_columns((*QUOTES, *_FROM_A_MARKET))
            checked.check_all()

    def __len__(self) -> int:
        return self._held.size if isinstance(self._held, DeviceColumns) else self._held.checked.size

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return Given.of(self).table.__arrow_c_stream__(requested_schema)

    def __repr__(self) -> str:
        return f"Book(<{len(self):,} rows>)"


def on_device(book: Any) -> DeviceColumns | None:
    if isinstance(book, Book):
        return book._held if isinstance(book._held, DeviceColumns) else None
    return DeviceColumns(book) if is_on_device(book) else None
