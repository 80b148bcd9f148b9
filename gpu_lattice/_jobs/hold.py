"""One run to a folder.

A lock says who may start, but cannot stop a writer that has lost it. So a run has a workspace in the folder, and
changes the folder only by moving files out of that or into it. The next run removes the workspace before anything
else, and every move of the old one then fails for want of its source or its target.
"""

import re
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from pyarrow.fs import FileSelector, FileSystem, FileType, LocalFileSystem

from batches.errors import OvertakenError
from batches.writing import PARTIAL, durably
from gpu_lattice._jobs.lock import locked

# A workspace, or a part that release 0.1.0 was writing.
UNFINISHED = re.compile(rf"\.([0-9a-f]{{32}}|part-\d+\.parquet\.\w+){PARTIAL}")
_DEED = "_held"  # in a workspace. It is written once, so that a run which wakes late cannot bring it back
_SECONDS_BETWEEN_CHECKS = 2


class Hold(NamedTuple):
    """A run's right to change a folder. It can be sent to a worker."""

    filesystem: FileSystem
    folder: str
    workspace: str

    def names(self) -> list[str]:
        return names_in(self.filesystem, self.folder)

    def check(self) -> None:
        if self.filesystem.get_file_info(f"{self.workspace}/{_DEED}").type == FileType.NotFound:
            raise OvertakenError(
                f"This run has lost {self.folder}: another has taken it over, or it was removed. "
                "This one changes nothing more there."
            )

    def watch(self) -> Callable[[], None]:
        """A `check` that is cheap enough for every checkpoint."""
        due = time.monotonic() + _SECONDS_BETWEEN_CHECKS

        def check_if_due() -> None:
            nonlocal due
            if time.monotonic() > due:
                self.check()
                due = time.monotonic() + _SECONDS_BETWEEN_CHECKS

        return check_if_due

    def put(self, name: str, content: bytes = b"") -> None:
        with self._staging() as staged:
            with durably(self.filesystem, staged) as file:
                file.write(content)
            # An object store has no folders, and took that file even without a workspace. If the deed is still
            # there now, any run that takes over will find the file, and remove it before it begins.
            self.check()
            self.filesystem.move(staged, f"{self.folder}/{name}")

    def remove(self, names: list[str]) -> None:
        for name in names:
            with self._staging() as staged:
                if isinstance(self.filesystem, LocalFileSystem):
                    self.filesystem.move(f"{self.folder}/{name}", staged)
                    self.filesystem.delete_file(staged)
                else:  # a store's move ends with this deletion, and would fence nothing
                    self.filesystem.delete_file(f"{self.folder}/{name}")

    @contextmanager
    def _staging(self) -> Iterator[str]:
        self.check()
        try:
            yield f"{self.workspace}/{uuid.uuid4().hex}"
        except OSError:
            try:
                self.check()
            except OvertakenError:
                _clear(self.filesystem, self.workspace)
                raise
            raise


def names_in(filesystem: FileSystem, folder: str) -> list[str]:
    return [entry.base_name for entry in filesystem.get_file_info(FileSelector(folder, allow_not_found=True))]


@contextmanager
def held(filesystem: FileSystem, folder: str) -> Iterator[Hold]:
    """Takes the folder from whatever run had it before, unless that one is known to be alive."""
    workspace = f".{uuid.uuid4().hex}{PARTIAL}"
    hold = Hold(filesystem, folder, f"{folder}/{workspace}")
    try:
        # The deed comes first, so that a run which stalls at any later point can be found, and lose it.
        filesystem.create_dir(hold.workspace)
        filesystem.open_output_stream(f"{hold.workspace}/{_DEED}").close()
        with locked(filesystem, folder, hold.check):
            others = [name for name in hold.names() if UNFINISHED.fullmatch(name) and name != workspace]
            hold.check()
            for name in others:
                _clear(filesystem, f"{folder}/{name}")
            yield hold
    finally:
        with suppress(OSError):  # the next run clears it too
            _clear(filesystem, hold.workspace)


def _clear(filesystem: FileSystem, path: str) -> None:
    """A workspace loses its deed first."""
    for tries_left in reversed(range(20)):
        try:
            for each in (f"{path}/{_DEED}", path):
                if (kind := filesystem.get_file_info(each).type) != FileType.NotFound:
                    (filesystem.delete_dir if kind == FileType.Directory else filesystem.delete_file)(each)
            return
        except OSError:  # a writer has just added a file, or moved one
            if not tries_left:
                raise
            time.sleep(0.05)
