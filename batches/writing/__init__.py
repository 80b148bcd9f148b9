"""Results to files, which appear whole or not at all."""

import ctypes
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import BinaryIO

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from pyarrow.fs import FileSystem, LocalFileSystem

from batches.table import cells
from batches.table.formulas import guarded

PARTIAL = ".partial"


@contextmanager
def durably(filesystem: FileSystem, path: str) -> Iterator[BinaryIO]:
    """A file that is on disk when the block ends."""
    local = isinstance(filesystem, LocalFileSystem)
    with Path(path).open("wb") if local else filesystem.open_output_stream(path, compression=None) as file:
        yield file
        if local:
            file.flush()
            os.fsync(file.fileno())


def atomically(filesystem: FileSystem, path: str) -> AbstractContextManager[BinaryIO]:
    """A file that takes the name `path` only once it is complete."""
    return _uploaded(filesystem, path) if filesystem.type_name == "s3" else _renamed(filesystem, path)


@contextmanager
def _renamed(filesystem: FileSystem, path: str) -> Iterator[BinaryIO]:
    name = PurePosixPath(path).name
    partial = f"{path[: -len(name)]}.{name[:100]}.{uuid.uuid4().hex[:8]}{PARTIAL}"
    try:
        with durably(filesystem, partial) as file:
            yield file
        filesystem.move(partial, path)
    except BaseException:
        with suppress(OSError):
            filesystem.delete_file(partial)
        raise


@contextmanager
def _uploaded(filesystem: FileSystem, path: str) -> Iterator[BinaryIO]:
    """On S3 a move is one copy of at most 5 GiB, and an upload shows only once it is closed."""
    file = filesystem.open_output_stream(path, compression=None)
    # pyarrow cannot abort an upload, and completes one that it frees. So one that fails must never be freed.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(file))
    yield file
    file.close()
    ctypes.pythonapi.Py_DecRef(ctypes.py_object(file))


def write_parquet(tables: Iterable[pa.Table], file: BinaryIO, footer: Mapping[str, str] | None = None) -> None:
    """`tables` share one schema, and there is at least one. `footer` is metadata that is no part of the schema."""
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
        if footer:
            writer.add_key_value_metadata(footer)


def write_csv(tables: Iterable[pa.Table], file: BinaryIO) -> None:
    for index, table in enumerate(tables):
        names = guarded(pa.array(table.column_names, pa.string())).to_pylist()
        columns = [_for_csv(cells.plain(column)) for column in table.columns]
        pyarrow.csv.write_csv(pa.table(columns, names), file, pyarrow.csv.WriteOptions(include_header=index == 0))


def _for_csv(column: pa.Array) -> pa.Array:
    if cells.is_number(column.type) or pa.types.is_date(column.type) or pa.types.is_timestamp(column.type):
        return column
    return guarded(cells.as_text(column))
