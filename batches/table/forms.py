"""Whatever the caller holds a book in, as an Arrow table; and results back in the caller's kind of table."""

from collections.abc import Collection, Mapping
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from batches.errors import BookError
from batches.table import cells
from batches.table.results import METADATA_KEY, TIME_OPTIONS, Found, input_names, run_metadata, time_places


def to_table(book: Any) -> pa.Table:
    if isinstance(book, pa.Table):
        return book
    if isinstance(book, pd.DataFrame):
        return pa.table([_to_array(column) for _, column in book.items()], names=[str(name) for name in book.columns])
    if isinstance(book, Mapping):
        return _broadcast(book)
    if hasattr(book, "__arrow_c_stream__"):
        try:
            return pa.table(book)
        except pa.ArrowException as error:
            raise BookError(f"The book cannot be read as an Arrow table: {error}") from error
    raise BookError(
        f"A book is a DataFrame, a dict of columns or an Arrow table, not a {type(book).__name__}. "
        "For a file, use read_book(path)."
    )


def own_copy(table: pa.Table) -> pa.Table:
    """Arrow shares memory with the NumPy arrays that it was made from, which their owner may change."""
    columns = [
        pa.chunked_array([pa.concat_arrays(column.chunks)] if column.num_chunks else [], column.type)
        for column in table.columns
    ]
    return pa.table(columns, schema=table.schema)


def like_book(book: Any, table: pa.Table, found: Found, repeats: int = 1) -> Any:
    """`table` is `book` as Arrow. A DataFrame comes back as one, with its index and its own columns untouched."""
    if not isinstance(book, pd.DataFrame):
        return found.beside(table, repeats)
    results = found.alone()
    if repeats > 1:
        book = book.iloc[np.arange(len(book)).repeat(repeats)]
    kept = book.set_axis(input_names(list(book.columns), results.column_names), axis=1).reset_index(drop=True)
    frame = pd.concat([kept, to_frame(results)], axis=1).set_axis(book.index)
    frame.attrs = book.attrs | _attributes(results)
    return frame


def to_frame(results: pa.Table) -> pd.DataFrame:
    frame = results.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
    frame.attrs = _attributes(results)
    return frame


def _attributes(results: pa.Table) -> dict[str, Any]:
    return {METADATA_KEY: run_metadata(results.schema)}


def require_keys(table: pa.Table, names: list[str]) -> None:
    """The columns that rows are to be grouped by."""
    for name in names:
        if table.column_names.count(name) != 1 or names.count(name) > 1 or pa.types.is_nested(table[name].type):
            raise BookError(
                f"by names {name!r}. It takes plain columns, once each, of: {', '.join(table.column_names)}."
            )


def to_moment(moment: object) -> cells.Moments | None:
    """A valuation date, as an array of one."""
    if moment is None:
        return None
    found, _ = cells.read_moments(cells.plain(_to_array([moment])))
    if np.isnan(found.days[0]):
        raise BookError(f"valuation_date is {moment!r}. Give a date, such as 2026-03-20 or 2026-03-20T10:00-05:00.")
    return found


def stored_as_of(book: Any) -> dict[str, str]:
    """The options of time in the metadata of results."""
    if isinstance(book, pa.Table):
        about = run_metadata(book.schema) if METADATA_KEY.encode() in (book.schema.metadata or {}) else {}
    else:
        about = book.attrs.get(METADATA_KEY, {}) if isinstance(book, pd.DataFrame) else {}
    return {name: about[name] for name in TIME_OPTIONS if about.get(name)}


def priced_as_of(book: Any, table: pa.Table) -> dict[str, str]:
    """The options of time that results were made with, for when they come back as a book. `table` is it as Arrow."""
    stored, seen = stored_as_of(book), {}
    for name, place in time_places(table.column_names).items():
        seen[name] = set(filter(None, cells.distinct(table.column(place))[0]))
    dates = pa.array(seen["used_valuation_date"], pa.string()) if "used_valuation_date" in seen else None
    if dates is not None and "valuation_date" in stored and cells.read_moments(dates)[1].any():
        del seen["used_valuation_date"]  # `read_book` keeps a spreadsheet's spelling, and stores what it means
    return one_moment(stored, seen)


def one_moment(stored: Mapping[str, str], seen: Mapping[str, Collection[str]]) -> dict[str, str]:
    """`seen` are the distinct cells of each column of time. Runs that were joined and disagree bring no such option."""
    found = dict(stored)
    for column, values in seen.items():
        if len(values) == 1:
            found[column.removeprefix("used_")] = next(iter(values))
        elif values:
            found.pop(column.removeprefix("used_"), None)
    return found


def _to_array(values: Any) -> pa.Array | pa.ChunkedArray:
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        # Cells of mixed types: as text, each is then judged in its own row.
        return pa.array([_to_text(cell) for cell in values], pa.string())


def _to_text(cell: Any) -> str | None:
    if isinstance(cell, list | tuple | np.ndarray):
        return ";".join(str(item) for item in cell)
    return None if pd.api.types.is_scalar(cell) and pd.isna(cell) else str(cell)


def _by_label(book: Mapping[Any, Any]) -> dict[Any, Any]:
    """Series that hold the same labels in another order are put in that of the first."""
    series = {name: value for name, value in book.items() if isinstance(value, pd.Series) and len(value) > 1}
    first = next((value.index for value in series.values()), None)
    for name, value in series.items():
        if first is None or value.index.equals(first) or not value.index.isin(first).any():
            continue
        if len(value) != len(first) or not (
            first.is_unique and value.index.is_unique and first.isin(value.index).all()
        ):
            raise BookError(f"The Series {name} has other labels than the first. Align them, or pass plain arrays.")
        series[name] = value.reindex(first)
    return {**book, **series}


def is_scalar(value: Any) -> bool:
    return (
        value is None
        or isinstance(value, str | bytes | date)
        or not hasattr(value, "__len__")
        or getattr(value, "shape", 0) == ()
    )


def _broadcast(book: Mapping[Any, Any]) -> pa.Table:
    def column(value: Any) -> Any:
        if hasattr(value, "__cuda_array_interface__"):
            raise BookError("Only price and implied take arrays on a GPU. Copy them to the host first.")
        if is_scalar(value):
            return _to_array(value.reshape(1) if isinstance(value, np.ndarray | np.generic) else [value])
        return _to_array(list(value) if getattr(value, "ndim", 1) > 1 else value)

    arrays = {str(name): column(value) for name, value in _by_label(book).items()}
    lengths = {name: len(array) for name, array in arrays.items() if len(array) != 1}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise BookError(f"The columns differ in length: {listed}. One list for every row is written [[a, b, c]].")
    rows = next(iter(lengths.values()), 1)
    return pa.table(
        {name: array if len(array) == rows else array.take(np.zeros(rows, int)) for name, array in arrays.items()}
    )
