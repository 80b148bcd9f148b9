"""Results to files, which appear whole or not at all."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from batches import cells

_FORMULA = r"^\s*[=+\-@\t\r]"
_ONLY_NUMBERS = r"^\s*[+-]?[\d.,]+([eE][+-]?\d+)?%?(;[+-]?[\d.]*([eE][+-]?\d+)?)*$"


@contextmanager
def atomically(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the name `path` only once it is complete and on disk."""
    partial = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_parquet(tables: Iterable[pa.Table], file: BinaryIO) -> None:
    """`tables` share one schema, and there is at least one."""
    remaining = iter(tables)
    first = next(remaining)
    # Results hardly repeat, so a dictionary of them would be built only to be thrown away.
    repeating = [
        field.name for field in first.schema if not (pa.types.is_floating(field.type) or cells.is_list(field.type))
    ]
    with pyarrow.parquet.ParquetWriter(file, first.schema, use_dictionary=repeating) as writer:
        writer.write_table(first)
        del first
        for table in remaining:
            writer.write_table(table)


def write_csv(tables: Iterable[pa.Table], file: BinaryIO) -> None:
    for index, table in enumerate(tables):
        names = _inert(pa.array(table.column_names, pa.string())).to_pylist()
        columns = [_for_csv(cells.plain(column)) for column in table.columns]
        pyarrow.csv.write_csv(pa.table(columns, names), file, pyarrow.csv.WriteOptions(include_header=index == 0))


def as_text(column: pa.Array) -> pa.Array:
    """Lists are written `a;b;c`."""
    if cells.is_list(column.type):
        lengths = pc.list_value_length(column).fill_null(0)
        offsets = pa.concat_arrays([pa.array([0], lengths.type), pc.cumulative_sum(lengths)]).cast(pa.int32())
        items = as_text(cells.plain(column.flatten())).fill_null("")
        return pc.binary_join(pa.ListArray.from_arrays(offsets, items, mask=column.is_null()), ";")
    return cells.to_text(column)


def _for_csv(column: pa.Array) -> pa.Array:
    if cells.is_number(column.type) or pa.types.is_temporal(column.type):
        return column
    return _inert(as_text(column))


def _inert(text: pa.Array) -> pa.Array:
    """An apostrophe before text that a spreadsheet would run as a formula."""
    risky = pc.and_not(pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, _ONLY_NUMBERS))
    return pc.if_else(risky, pc.binary_join_element_wise("'", text, ""), text) if pc.any(risky).as_py() else text
