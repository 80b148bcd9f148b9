"""The parts of one run, each with a checksum that also binds it to its run and its place."""

import io
import re
import zlib
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from batches.table.results import run_metadata
from batches.writing import write_parquet
from gpu_lattice import __version__
from gpu_lattice._jobs.hold import Hold

PART = re.compile(r"part-(\d{8})\.parquet")
_CHECKSUM, _BLANK = "gpu_lattice.crc32", b"--------"  # in the footer, and blank while it is summed


class SoundPart(NamedTuple):
    version: str  # of the package that wrote it
    rows: int


def name_of(index: int) -> str:
    return f"part-{index:08}.parquet"


class Parts(NamedTuple):
    hold: Hold
    marker: str  # the name that says which run this is
    rows: int  # of the book, in each part

    def write(self, index: int, results: pa.Table) -> None:
        write_parquet([results], file := io.BytesIO(), {_CHECKSUM: _BLANK.decode()})
        content = file.getvalue()
        self.hold.put(name_of(index), _with_checksum(content, self._checksum(index, content)))

    def read(self, index: int) -> pa.Table:
        return pq.ParquetFile(pa.py_buffer(self._content(index))).read()

    def examine(self, index: int) -> SoundPart | None:
        """None if it is damaged. A part of another version may have no checksum, so it need only be readable."""
        content = self._content(index)
        try:
            file = pq.ParquetFile(pa.py_buffer(content))
            if (version := run_metadata(file.schema_arrow)["package_version"]) != __version__:
                return SoundPart(version, file.read().num_rows)
            checksum = self._checksum(index, _with_checksum(content, _BLANK))
            return SoundPart(version, file.metadata.num_rows) if _with_checksum(content, checksum) == content else None
        except (pa.ArrowException, OSError, ValueError, LookupError, TypeError):
            return None

    def _content(self, index: int) -> bytes:
        with self.hold.filesystem.open_input_file(f"{self.hold.folder}/{name_of(index)}") as file:
            return file.read()

    def _checksum(self, index: int, content: bytes) -> bytes:
        return b"%08x" % zlib.crc32(content, zlib.crc32(f"{self.marker} {index}".encode()))


def _with_checksum(content: bytes, checksum: bytes) -> bytes:
    at = content.rindex(_CHECKSUM.encode()) + len(_CHECKSUM) + 2  # past the value's tag and its length
    return b"".join((memoryview(content)[:at], checksum, memoryview(content)[at + len(checksum) :]))
