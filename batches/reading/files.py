"""From a path, a glob or a URI to the files that it means, and whether they are still the same."""

import glob
import os
import platform
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

import pyarrow as pa
from pyarrow.fs import FileSelector, FileSystem, FileType, LocalFileSystem

from batches.call.uris import is_uri, shown, without_secrets
from batches.errors import BookError, OvertakenError
from batches.reading.brief import brief_message

RUN_MARKER, SUCCESS = "_gpu-lattice", "_SUCCESS"  # in a folder of results


@contextmanager
def as_book_error(label: str) -> Iterator[None]:
    """A message from within is kept short, since it may quote any part of the file."""
    try:
        yield
    except BookError as error:
        error.args = (brief_message(str(error)),)
        raise
    except (OSError, EOFError, pa.ArrowException, zlib.error, zipfile.BadZipFile) as error:
        if isinstance(error, MemoryError | OvertakenError):
            raise
        raise BookError(f"{label} cannot be read: {brief_message(' '.join(without_secrets(error).split()))}") from None


def resolve(path: str) -> tuple[FileSystem, str]:
    if not is_uri(path):
        return LocalFileSystem(), Path(path).expanduser().resolve().as_posix()
    if re.match(r"s3://[^/?:@]*:[^@]*[/?#][^@]*@", path):  # the key would be taken for the bucket, and be quoted
        raise BookError(f"{shown(path)} has a key that is not escaped. Write / as %2F, ? as %3F and # as %23.")
    try:
        filesystem, inner = FileSystem.from_uri(path)
    except (pa.ArrowException, OSError, ImportError, ValueError) as error:
        reason = without_secrets(error, path)
    else:
        local = isinstance(filesystem, LocalFileSystem)
        return filesystem, Path(inner).resolve().as_posix() if local else inner.rstrip("/")
    raise BookError(f"{shown(path)} cannot be opened: {reason}")  # out here, so that no traceback holds the original


class Files:
    """An input's files in name order. It keeps no URI, so no key can reach a message through it."""

    def __init__(self, path: str, entry: str | None = None) -> None:
        """With `entry`, it is that file or folder within the folder `path`."""
        self.label = shown(path)
        self.filesystem, self.path = resolve(path)
        if entry is not None:
            self.label, self.path = f"{self.label.rstrip('/')}/{entry}", f"{self.path}/{entry}"
        with as_book_error(self.label):
            self.root, self.paths = self._find()  # partitions are named from the root
            self._host, self._first_seen = platform.node(), {path: self._stamp(path) for path in self.paths}

    @staticmethod
    def of(given: "Location") -> "Files":
        return given if isinstance(given, Files) else Files(os.fspath(given))

    def _find(self) -> tuple[str, list[str]]:
        kind, root = self.filesystem.get_file_info(self.path).type, self.path
        if kind == FileType.File:
            return str(PurePosixPath(self.path).parent), [self.path]
        if kind == FileType.Directory:
            entries = self.filesystem.get_file_info(FileSelector(root, recursive=True))
            found = [entry.path for entry in entries if entry.is_file]
        elif isinstance(self.filesystem, LocalFileSystem) and (wild := re.search(r"[^/]*[*?\[]", self.path)):
            root = self.path[: wild.start()].rstrip("/")
            found = [name for name in glob.glob(self.path, recursive=True) if Path(name).is_file()]  # noqa: PTH207
        else:
            raise BookError(f"{self.label}: there is no such file.")
        names = [PurePosixPath(name).name for name in found]
        if any(name.startswith(RUN_MARKER) for name in names) and SUCCESS not in names:
            raise BookError(f"{self.label} holds an unfinished run. Finish it with --resume first.")
        if not (files := [name for name in found if not re.search(r"/[._]", name[len(root) :])]):
            raise BookError(f"{self.label}: there is no such file, or the folder is empty.")
        return root, sorted(files, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))

    def _stamp(self, path: str) -> tuple[object, ...]:
        """Two things that every host sees alike, and then any that only this one may."""
        if isinstance(self.filesystem, LocalFileSystem):
            state = Path(path).stat()
            return state.st_size, state.st_mtime_ns, state.st_ino, state.st_ctime_ns
        with self.filesystem.open_input_file(path) as file:  # a store's times are whole seconds, and its tags exact
            return file.size(), file.metadata().get("ETag") or self.filesystem.get_file_info(path).mtime_ns

    def check(self, path: str) -> None:
        """If it returns, all that has been read from `path` so far is from one version of it."""
        compared = slice(None if platform.node() == self._host else 2)
        with suppress(FileNotFoundError):
            if self._stamp(path)[compared] == self._first_seen[path][compared]:
                return
        raise OvertakenError(f"{self.label} changed while it was being read. Run again once it stays as it is.")

    @contextmanager
    def open(self, path: str) -> Iterator[pa.NativeFile]:
        """It is checked at the end. A reader that hands out rows before then must `check` first."""
        try:
            with self.filesystem.open_input_file(path) as file:
                yield file
        except Exception:
            self.check(path)  # a change would explain any fault
            raise
        self.check(path)


Location = str | os.PathLike[str] | Files
