"""One run to a folder."""

import os
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from pyarrow.fs import FileSelector, FileSystem, LocalFileSystem

from batches.errors import BookError

LEASE = "_running-"
LEASE_SECONDS = 60


def locked(filesystem: FileSystem, folder: str) -> AbstractContextManager[None]:
    local = isinstance(filesystem, LocalFileSystem) and sys.platform != "win32"
    return _system_lock(folder) if local else _lease(filesystem, folder)


def _busy(folder: str, more: str = "") -> BookError:
    return BookError(f"Another run is writing to {folder}. Wait for it{more}, or choose another folder.")


@contextmanager
def _system_lock(folder: str) -> Iterator[None]:
    """The system lets go of it when the process dies, however it dies."""
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise _busy(folder) from error
        yield
    finally:
        os.close(descriptor)


@contextmanager
def _lease(filesystem: FileSystem, folder: str) -> Iterator[None]:
    """An object store has no locks. Each run keeps a marker fresh, and gives way to any other that is."""
    mine, finished = f"{folder}/{LEASE}{uuid.uuid4().hex}", threading.Event()

    def renew() -> None:
        while not finished.wait(LEASE_SECONDS / 6):
            with suppress(OSError):
                filesystem.open_output_stream(mine).close()

    filesystem.open_output_stream(mine).close()
    (renewer := threading.Thread(target=renew, daemon=True)).start()
    try:
        for entry in filesystem.get_file_info(FileSelector(folder)):
            if entry.base_name.startswith(LEASE) and not mine.endswith(entry.base_name):
                if time.time() - entry.mtime_ns / 1e9 < LEASE_SECONDS:
                    raise _busy(folder, f" ({LEASE_SECONDS} seconds, if it was killed)")
                filesystem.delete_file(entry.path)
        yield
    finally:
        finished.set()
        renewer.join()
        filesystem.delete_file(mine)
