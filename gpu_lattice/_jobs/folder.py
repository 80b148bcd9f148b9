"""A folder of result parts that can be resumed.

Its bookkeeping is in the names of empty files, which every Parquet reader passes over:
`_gpu-lattice.v1.<rows a part>.<book>.<market>.<options>` says which run it is, by digests,
and `_SUCCESS` that it is whole.
"""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import PurePosixPath
from typing import NamedTuple

from pyarrow.fs import FileSelector, FileSystem, FileType, LocalFileSystem

from batches.errors import BookError
from batches.reading.locate import RUN_MARKER, SUCCESS
from batches.results import FORMAT_VERSION
from batches.writing import PARTIAL
from gpu_lattice._jobs.lock import LEASE, locked

_PART = re.compile(r"part-(\d{8})\.parquet")
_MARKER = re.compile(rf"{RUN_MARKER}\.v{FORMAT_VERSION}\.(\d+)\.(\w+)\.(\w+)\.(\w+)")


class Fingerprint(NamedTuple):
    book: str
    market: str
    options: str


class Parts(NamedTuple):
    filesystem: FileSystem
    folder: str
    rows: int = 0  # of the book, in each part
    finished: frozenset[int] = frozenset()

    def path_of(self, index: int) -> str:
        return f"{self.folder}/part-{index:08}.parquet"

    def names(self) -> list[str]:
        return [
            entry.base_name for entry in self.filesystem.get_file_info(FileSelector(self.folder, allow_not_found=True))
        ]

    def touch(self, name: str) -> None:
        self.filesystem.open_output_stream(f"{self.folder}/{name}").close()

    def remove(self, names: list[str]) -> None:
        for name in names:
            self.filesystem.delete_file(f"{self.folder}/{name}")


@contextmanager
def open_folder(
    filesystem: FileSystem, path: str, fingerprint: Fingerprint, rows: int, *, resume: bool
) -> Iterator[Parts]:
    """Yields where the parts go, and marks the folder as whole if the block ends well.

    A finished run on a local disk stays as it is until the one that replaces it is finished too, next door.
    """
    if filesystem.get_file_info(path).type == FileType.File:
        raise BookError(f"{path} is a file. Name the results .parquet or .csv for a file, or choose a folder.")
    target = Parts(filesystem, path)
    beside = Parts(filesystem, str(PurePosixPath(path).with_name(f".{PurePosixPath(path).name}.next")))
    with ExitStack() as locks:
        _claim(target, locks)
        local = isinstance(filesystem, LocalFileSystem) and os.name == "posix" and not os.path.ismount(path)
        parts = beside if local and (beside.names() or (SUCCESS in target.names() and not resume)) else target
        if parts is beside:
            _claim(beside, locks)
        yield _begin(parts, fingerprint, rows, resume=resume)
        parts.remove([name for name in parts.names() if name.endswith(PARTIAL)])
        parts.touch(SUCCESS)
        if parts is beside:
            shutil.rmtree(old := beside.folder.removesuffix("next") + "old", ignore_errors=True)
            filesystem.move(target.folder, old)
            filesystem.move(beside.folder, target.folder)
            filesystem.delete_dir(old)


def _claim(parts: Parts, locks: ExitStack) -> None:
    names = [name for name in parts.names() if not name.startswith(LEASE)]
    ours = any(map(_MARKER.fullmatch, names))
    for name in names:
        if not (
            ours and (name == SUCCESS or name.endswith(PARTIAL) or _PART.fullmatch(name) or _MARKER.fullmatch(name))
        ):
            raise BookError(
                f"{parts.folder} holds {name}, which gpu-lattice did not write. Choose a new or empty folder."
            )
    parts.filesystem.create_dir(parts.folder)
    locks.enter_context(locked(parts.filesystem, parts.folder))


def _begin(parts: Parts, fingerprint: Fingerprint, rows: int, *, resume: bool) -> Parts:
    names = parts.names()
    markers = [found for name in names if (found := _MARKER.fullmatch(name))]
    if resume and markers:
        earlier, labels = Fingerprint(*markers[0].groups()[1:]), ("the book", "the market data", "the options")
        if changed := [label for label, then, now in zip(labels, earlier, fingerprint, strict=True) if then != now]:
            raise BookError(
                f"The run cannot be resumed, because {' and '.join(changed)} changed. Drop --resume to start again."
            )
        finished = frozenset(int(found[1]) for name in names if (found := _PART.fullmatch(name)))
        if len(finished) and SUCCESS in names:
            parts.remove([SUCCESS])  # until it is known that no part has been lost since
        return parts._replace(rows=int(markers[0][1]), finished=finished)
    # In this order, a folder that is left half cleared is still ours, and claims nothing false.
    parts.remove([name for name in names if name == SUCCESS])
    parts.remove([name for name in names if _PART.fullmatch(name) or name.endswith(PARTIAL)])
    parts.remove([marker[0] for marker in markers])
    parts.touch(".".join([RUN_MARKER, f"v{FORMAT_VERSION}", str(rows), *fingerprint]))
    return parts._replace(rows=rows)
