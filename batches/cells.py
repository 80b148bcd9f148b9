"""Arrow cells of any sensible type as NumPy values. Each reader also says which cells it could not read."""

import re
from collections.abc import Sequence
from contextlib import suppress
from enum import IntEnum
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from batches.arrays import Floats, Ints, Lists, Mask, spread

SECONDS_A_DAY = 86_400
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_LIST_TYPES = (pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType)
_ISO_DATE = r"^\d{4}-\d\d-\d\d([T ].*)?$"


def whole(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    if isinstance(cells, pa.ChunkedArray):
        return cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()
    return cells


def plain(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One contiguous array, with dictionaries decoded and every kind of string, bytes included, as `string`."""
    if pa.types.is_primitive((cells := whole(cells)).type):
        return cells
    if pa.types.is_dictionary(cells.type):
        return plain(cells.dictionary).take(cells.indices)
    if cells.type in (pa.binary(), pa.large_binary(), pa.binary_view()):
        return to_text(cells)
    return cells.cast(pa.string()) if is_text(cells.type) and not pa.types.is_string(cells.type) else cells


def distinct(cells: pa.Array | pa.ChunkedArray, likely: Sequence[str] = ()) -> tuple[list[str | None], Ints]:
    """The column's texts, mostly once each, and each cell's place among them. An empty cell's text is None."""
    if pa.types.is_dictionary((cells := whole(cells)).type):
        words, known = distinct(cells.dictionary)
        entries = cells.indices.cast(pa.int64()).fill_null(len(known)).to_numpy()
        return [*words, None], np.append(known, len(words)).take(entries)
    if cells.type not in (pa.string(), pa.large_string()):
        cells = pc.if_else(filled(cells := plain(cells)), to_text(cells), None)
    if cells[1:].equals(cells[:-1]):
        return cells[:1].to_pylist(), np.zeros(len(cells), np.int8)
    if likely and not cells.null_count and (places := _places_among(likely, cells)) is not None:
        return list(likely), places
    encoded = cells.dictionary_encode(null_encoding="encode")
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy().astype(np.intp)


def _places_among(words: Sequence[str], cells: pa.Array) -> Ints | None:
    """None if a cell is none of `words`. Comparing bytes in bulk is five times as fast as Arrow's `equal`."""
    _, ends, data = cells.buffers()
    offsets = np.frombuffer(ends, np.int64 if pa.types.is_large_string(cells.type) else np.int32)
    offsets = offsets[cells.offset :][: len(cells) + 1]
    text, starts = np.frombuffer(data, np.uint8)[offsets[0] : offsets[-1]], offsets[:-1] - offsets[0]
    lengths, places, unmatched = np.diff(offsets), np.zeros(len(cells), np.int8), len(cells)
    for place, word in enumerate(map(str.encode, words)):
        if not (named := lengths == len(word)).any():
            continue
        begins = np.ones(len(text) - len(word) + 1, bool)
        for shift, byte in enumerate(word):
            begins &= text[shift:][: len(begins)] == byte
        named &= begins.take(starts, mode="clip")
        places += named.view(np.int8) * place
        if not (unmatched := unmatched - int(np.count_nonzero(named))):
            return places
    return None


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
    flags = whole(flags.fill_null(False) if flags.null_count else flags)
    bits = np.frombuffer(flags.buffers()[1] or b"", np.uint8)
    return np.unpackbits(bits, count=flags.offset + len(flags), bitorder="little")[flags.offset :].view(bool)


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


def read_choices(cells: pa.Array | pa.ChunkedArray, choices: type[IntEnum]) -> tuple[Floats, Mask]:
    """The value of the choice that each cell names, in any letter case; NaN if the cell is empty."""
    texts, places = distinct(cells, _spellings(choices))
    words = [re.sub("[ -]", "_", (word or "").strip().upper()) for word in texts]
    found = np.array([choices.__members__.get(word, np.nan) for word in words], float)
    return spread(found, places), spread(np.isnan(found) & np.array([word != "" for word in words], bool), places)


@cache
def _spellings(choices: type[IntEnum]) -> tuple[str, ...]:
    return tuple(choice.name.lower() for choice in choices)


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
