"""Arrow cells of any sensible type as NumPy values. Each reader also says which cells it could not read."""

import re
from contextlib import suppress
from enum import IntEnum
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from batches.arrays import Floats, Ints, Lists, Mask

SECONDS_A_DAY = 86_400
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_LIST_TYPES = (pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType)
_ISO_DATE = r"^\d{4}-\d\d-\d\d([T ].*)?$"


def plain(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One contiguous array, with dictionaries decoded and every kind of string, bytes included, as `string`."""
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()
    if pa.types.is_primitive(cells.type):
        return cells
    if pa.types.is_dictionary(cells.type):
        return plain(cells.dictionary).take(cells.indices)
    if cells.type in (pa.binary(), pa.large_binary(), pa.binary_view()):
        return to_text(cells)
    return cells.cast(pa.string()) if is_text(cells.type) and not pa.types.is_string(cells.type) else cells


def without_views(schema: pa.Schema) -> pa.Schema:
    """Arrow cannot take from views, which Polars makes of all its strings, also in dictionaries."""
    usual = {pa.string_view(): pa.string(), pa.binary_view(): pa.binary()}
    fields = [
        field.with_type(
            usual.get(field.type.value_type if pa.types.is_dictionary(field.type) else field.type, field.type)
        )
        for field in schema
    ]
    return pa.schema(fields, schema.metadata)


def converted(column: pa.Array | pa.ChunkedArray, kind: pa.DataType) -> pa.Array | pa.ChunkedArray:
    if column.type == kind:
        return column
    if column.null_count == len(column):
        return pa.nulls(len(column), kind)
    return (plain(column) if pa.types.is_dictionary(column.type) else column).cast(kind)


def take_rows(table: pa.Table, rows: Ints) -> pa.Table:
    schema = without_views(table.schema)
    return pa.table(list(map(converted, table.columns, schema.types)), schema=schema).take(rows)


def is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind)


def is_number(kind: pa.DataType) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, _LIST_TYPES) and not pa.types.is_map(kind)


def to_mask(flags: pa.Array) -> Mask:
    return (flags.fill_null(False) if flags.null_count else flags).to_numpy(zero_copy_only=False)


def to_text(cells: pa.Array) -> pa.Array:
    # Arrow would cast these to their raw bytes or ticks.
    if not (
        pa.types.is_interval(cells.type)
        or pa.types.is_duration(cells.type)
        or pa.types.is_fixed_size_binary(cells.type)
    ):
        with suppress(pa.ArrowException):
            return cells.cast(pa.string())
    return pa.array([None if cell is None else str(cell) for cell in cells.to_pylist()], pa.string())


def as_text(column: pa.Array) -> pa.Array:
    """Lists are written `a;b;c`."""
    if is_list(column.type):
        lengths = pc.list_value_length(column).fill_null(0)
        offsets = pa.concat_arrays([pa.array([0], lengths.type), pc.cumulative_sum(lengths)]).cast(pa.int32())
        items = as_text(plain(column.flatten())).fill_null("")
        return pc.binary_join(pa.ListArray.from_arrays(offsets, items, mask=column.is_null()), ";")
    return to_text(column)


def filled(cells: pa.Array) -> Mask:
    """Cells that are not null, blank or NaN."""
    if is_text(cells.type):
        return to_mask(pc.not_equal(pc.utf8_trim_whitespace(cells), ""))
    return ~to_mask(cells.is_null(nan_is_null=True))


def read_numbers(cells: pa.Array) -> tuple[Floats, Mask]:
    """NaN stands for an empty cell."""
    if pa.types.is_float64(cells.type):
        return cells.to_numpy(zero_copy_only=False), np.zeros(len(cells), bool)
    if is_number(cells.type):
        # Arrow's own cast of a decimal is not always the nearest float.
        exact = cells.cast(pa.string()) if pa.types.is_decimal(cells.type) else cells
        return exact.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False), np.zeros(len(cells), bool)
    values = np.full(len(cells), np.nan)
    if is_text(cells.type):
        text = pc.utf8_trim_whitespace(cells)
        numeric = pc.if_else(pc.match_substring_regex(text, _NUMBER), text, None)
        values = numeric.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return values, np.isnan(values) & filled(cells)


def read_days(cells: pa.Array) -> tuple[Floats, Mask]:
    """Days since 1970. A timestamp without a zone is taken as UTC."""
    days = np.full(len(cells), np.nan)
    if is_text(cells.type):
        text = pc.utf8_trim_whitespace(cells)
        dates = pc.if_else(pc.match_substring_regex(text, _ISO_DATE), text, None).dictionary_encode()
        moments = pd.to_datetime(dates.dictionary.to_pandas(), format="ISO8601", errors="coerce", utc=True)
        days, _ = read_days(pa.array(moments).take(dates.indices))
    elif pa.types.is_date(cells.type) or pa.types.is_timestamp(cells.type):
        microseconds = cells.cast(pa.timestamp("us", getattr(cells.type, "tz", None)), safe=False).cast(pa.int64())
        days = read_numbers(microseconds)[0] / (SECONDS_A_DAY * 1e6)
    return days, np.isnan(days) & filled(cells)


def read_choices(cells: pa.Array, choices: type[IntEnum]) -> tuple[Floats, Mask]:
    """The value of the choice that each cell names, in any letter case; NaN if the cell is empty."""
    if not is_text(cells.type):
        return np.full(len(cells), np.nan), filled(cells)
    # Most books spell every cell the one way, which comparisons find faster than hashing does.
    values, unmatched = np.zeros(len(cells)), len(cells)
    first = cells[0] if len(cells) else None
    for choice in sorted(choices, key=lambda choice: _spelling(choice.name) != first):
        named = to_mask(pc.equal(cells, _spelling(choice.name)))
        values += named * float(choice)
        if not (unmatched := unmatched - int(np.count_nonzero(named))):
            return values, np.zeros(len(cells), bool)
    encoded = cells.dictionary_encode(null_encoding="encode")
    words = [re.sub("[ -]", "_", (word or "").strip().upper()) for word in encoded.dictionary.to_pylist()]
    found, index = (
        np.array([choices.__members__.get(word, np.nan) for word in words], float),
        encoded.indices.to_numpy(),
    )
    return found.take(index), (np.isnan(found) & np.array([word != "" for word in words])).take(index)


@cache
def _spelling(name: str) -> pa.Scalar:
    return pa.scalar(name.lower())


def read_lists(cells: pa.Array, *, of_dates: bool = False) -> tuple[Lists, Mask]:
    """Arrow lists, `a;b;c` in text, or a lone value as a list of one."""
    if is_text(cells.type):
        cells = pc.split_pattern(pc.if_else(filled(cells), pc.utf8_rtrim(cells, "; "), None), ";")
    if is_list(cells.type):
        lengths, items = pc.list_value_length(cells).fill_null(0).to_numpy(), plain(cells.flatten())
    else:
        present = filled(cells)
        lengths, items = present, cells.filter(present)
    values, _ = (read_days if of_dates else read_numbers)(items)
    lists = Lists(lengths.astype(np.int64), values)
    return lists, lists.total(~np.isfinite(values)) > 0
