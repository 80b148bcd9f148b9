"""Where tasks run: on this machine's threads, or on Dask workers."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from copy import copy
from functools import partial
from threading import Thread
from typing import Any, NamedTuple

from batches.call.interrupts import awaited, thread_pool
from batches.call.uris import shown, without_secrets
from batches.errors import BookError

_CONNECT_SECONDS = 30


class Executor(NamedTuple):
    submit: Callable[..., Any]  # returns a future
    width: Callable[[], int]  # how many tasks to have under way, which is what bounds the memory
    share: Callable[[Any], Any] = lambda value: value  # what to pass in place of a large argument of many calls

    def in_order(self, calls: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        """Each call is a function and its arguments. The caller reads and writes while they run."""
        pending: deque[Any] = deque()
        for call in calls:
            pending.append(self.submit(*call))
            while len(pending) > self.width():
                yield awaited(pending.popleft())
        while pending:
            yield awaited(pending.popleft())


@contextmanager
def on_threads(threads: int) -> Iterator[Executor]:
    with thread_pool(threads) as pool:
        yield Executor(pool.submit, lambda: threads + 1)


@contextmanager
def on_dask(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError as error:
        raise BookError("--scheduler needs Dask. Install gpu-lattice with the extra dask.") from error
    # Dask waits out its timeouts before it heeds Ctrl-C, so it connects on a thread that can be left behind.
    connected: Future[Any] = Future()

    def connect() -> None:
        try:
            connected.set_result(Client(address, timeout=_CONNECT_SECONDS, set_as_default=False))
        except Exception as error:
            reason = without_secrets(error, address)
            connected.set_exception(BookError(f"There is no Dask scheduler at {shown(address)}: {reason}"))

    Thread(target=connect, daemon=True).start()
    client = awaited(connected)
    try:
        submit = partial(client.submit, pure=False)
        # As a task's result it is sent once, and the scheduler can make it again if its worker is lost.
        yield Executor(submit, lambda: 4 * max(sum(client.nthreads().values()), 1), partial(submit, copy))
    finally:
        with suppress(TimeoutError):
            client.close(timeout=1)
