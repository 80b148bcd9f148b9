"""Parquet and Arrow IPC files, alone or as a dataset with hive partitions."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from batches.errors import BookError
from batches.reading.brief import listed
from batches.reading.files import Files, as_book_error
from batches.reading.source import Chunk, Source, evenly
from batches.table import cells

_ROWS_AT_ONCE, _VALUES_AT_ONCE = 25_000, 400_000


class ArrowFiles(Source):
    def __init__(self, files: Files, *, parquet: bool) -> None:
        super().__init__(files, typed=True)
        self._parquet = parquet
        schemas, counts = zip(*map(self._describe, files.paths), strict=True)
        self._ends = np.cumsum(counts)
        self.rows = int(self._ends[-1])
        if twice := [name for name, uses in Counter(schemas[0].names).items() if uses > 1]:
            raise BookError(f"{self.label} has two columns of one name: {listed(twice)}. Rename one.")
        try:
            schema = pa.unify_schemas(_decoded_where_they_differ(schemas), promote_options="permissive")
        except pa.ArrowException as error:
            raise BookError(f"The files of {self.label} do not agree on their columns: {error}") from error
        # Partition values stay text, so that a name such as 007 survives.
        for key in dict.fromkeys(key for path in files.paths for key in self._partition(path)):
            schema = schema if key in schema.names else schema.append(pa.field(key, pa.string()))
        self.schema, self.headers = cells.without_views(schema), schema.names

    def _partition(self, path: str) -> dict[str, str | None]:
        pairs = (folder.split("=", 1) for folder in path[len(self.files.root) :].split("/")[:-1] if "=" in folder)
        return {unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value) for key, value in pairs}

    @contextmanager
    def _open(self, path: str) -> Iterator[pa.NativeFile]:
        part = path[len(self.files.root) :].lstrip("/")
        with (
            as_book_error(self.label + f", part {part}," * (len(self.files.paths) > 1)),
            self.files.open(path) as file,
        ):
            yield file

    def _describe(self, path: str) -> tuple[pa.Schema, int]:
        with self._open(path) as file:
            if self._parquet:
                opened = pq.ParquetFile(file)
                self.rows_at_once = min(self.rows_at_once, rows_that_fit(opened.metadata))
                return opened.schema_arrow, opened.metadata.num_rows
            schema, batches = _ipc(file)
            return schema, sum(batch.num_rows for batch in batches)

    def _batches(self, path: str, names: list[str], start: int) -> Iterator[pa.RecordBatch]:
        """From row `start` on."""
        with self._open(path) as file:
            if self._parquet:
                # Buffered, because a single row group may hold millions of rows.
                opened = pq.ParquetFile(file, buffer_size=2**18, pre_buffer=False)
                ends = np.cumsum(
                    [0, *(opened.metadata.row_group(group).num_rows for group in range(opened.num_row_groups))]
                )
                first = int(np.searchsorted(ends, start, "right")) - 1
                present = [name for name in names if name in opened.schema_arrow.names]
                groups, start = range(first, opened.num_row_groups), start - ends[first]
                rows = min(_ROWS_AT_ONCE, self.rows_at_once)
                batches = opened.iter_batches(rows, groups, present or None, use_threads=False)
            else:
                _, batches = _ipc(file)
            for batch in batches:
                if start < batch.num_rows:
                    self.files.check(path)
                    yield batch.slice(max(start, 0))
                start -= batch.num_rows

    def _tables(self, schema: pa.Schema, start: int) -> Iterator[pa.Table]:
        names = [self.headers[int(place)] for place in schema.names]
        for path, begin, end in zip(self.files.paths, [0, *self._ends], self._ends, strict=False):
            partition = self._partition(path)
            for batch in self._batches(path, names, max(start - begin, 0)) if end > max(start, begin) else ():
                columns = [
                    batch[name]
                    if name in batch.schema.names
                    else pa.repeat(pa.scalar(partition.get(name)), batch.num_rows)
                    for name in names
                ]
                yield pa.table(list(map(cells.converted, columns, schema.types)), schema=schema)

    def chunks(self, rows: int, columns: Sequence[int] | None = None, start: int = 0) -> Iterator[Chunk]:
        places = range(len(self.headers)) if columns is None else columns
        schema = pa.schema([(str(place), self.schema.field(place).type) for place in places])
        return map(Chunk, evenly(self._tables(schema, start), rows, schema))


def rows_that_fit(metadata: pq.FileMetaData) -> int:
    """How many to hold at once, so that rows with long lists do not fill the memory."""
    if not metadata.num_row_groups or not (group := metadata.row_group(0)).num_rows:
        return _ROWS_AT_ONCE
    longest = max((group.column(place).num_values for place in range(group.num_columns)), default=1) / group.num_rows
    return max(int(_VALUES_AT_ONCE / max(longest, 1)), 1)


def _decoded_where_they_differ(schemas: Sequence[pa.Schema]) -> list[pa.Schema]:
    """A column may be categorical in some parts and not in others."""
    plain = {field.name for schema in schemas for field in schema if not pa.types.is_dictionary(field.type)}
    return [
        pa.schema(
            [
                f.with_type(f.type.value_type) if f.name in plain and pa.types.is_dictionary(f.type) else f
                for f in schema
            ],
            schema.metadata,
        )
        for schema in map(cells.without_views, schemas)
    ]


def _ipc(file: pa.NativeFile) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    if file.read_at(6, 0) == b"ARROW1":
        reader = pa.ipc.open_file(file)
        return reader.schema, map(reader.get_batch, range(reader.num_record_batches))
    file.seek(0)
    stream = pa.ipc.open_stream(file)
    return stream.schema, iter(stream)
