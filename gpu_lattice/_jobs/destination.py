"""Where results go, checked before any work is done."""

from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import pyarrow as pa
from pyarrow.fs import FileSystem, FileType, LocalFileSystem

from batches.errors import BookError
from batches.reading.locate import files_of, resolve
from batches.writing import atomically, write_csv, write_parquet

_WRITERS = {".parquet": write_parquet, ".csv": write_csv}
_NOT_WRITTEN = (".xlsx", ".xls", ".tsv", ".txt", ".gz", ".json", ".arrow", ".feather", ".pq", ".html")


class Destination(NamedTuple):
    filesystem: FileSystem
    path: str

    @staticmethod
    def of(given: str, inputs: Iterable[str], *, file: bool = False) -> "Destination":
        """It is a file if `file` says so or its suffix is a table's, and otherwise a folder."""
        found = Destination(*resolve(given))
        for source in inputs:
            filesystem, _, files = files_of(source)
            whole = resolve(source)[1]
            if filesystem.equals(found.filesystem) and any(found._overlaps(path) for path in (whole, *files)):
                raise BookError(f"{given} is the book itself, or overlaps the input {source}. Choose another name.")
        if found.filesystem.get_file_info(found.path).type == FileType.Unknown:
            raise BookError(f"{given} is neither a file nor a folder. For standard output, give -o -.")
        if not file and PurePosixPath(found.path).suffix.lower() in _NOT_WRITTEN:
            raise BookError(f"{given}: results are written as .parquet, as .csv, or to a folder of Parquet parts.")
        if file or not found.is_folder:
            kind, parent = (
                entry.type
                for entry in found.filesystem.get_file_info([found.path, str(PurePosixPath(found.path).parent)])
            )
            if kind == FileType.Directory:
                raise BookError(f"{given} is a folder, and cannot become a file. Choose another name.")
            if parent != FileType.Directory and isinstance(found.filesystem, LocalFileSystem):
                raise BookError(f"The folder of {given} does not exist. Create it first.")
        return found

    def _overlaps(self, path: str) -> bool:
        if isinstance(self.filesystem, LocalFileSystem):
            path = Path(path).resolve().as_posix()
        mine, theirs = PurePosixPath(self.path), PurePosixPath(path)
        return mine.is_relative_to(theirs) or theirs.is_relative_to(mine) or ("*" in path and mine.match(path))

    @property
    def is_folder(self) -> bool:
        return PurePosixPath(self.path).suffix.lower() not in _WRITERS

    def write_tables(self, tables: Iterable[pa.Table]) -> None:
        with atomically(self.filesystem, self.path) as file:
            _WRITERS[PurePosixPath(self.path).suffix.lower()](tables, file)

    def write_bytes(self, content: bytes) -> None:
        with atomically(self.filesystem, self.path) as file:
            file.write(content)
