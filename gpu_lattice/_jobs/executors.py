"""Where tasks run: on this machine's threads, or on Dask workers."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from batches.errors import BookError

_CONNECT_SECONDS = 30


class Executor(NamedTuple):
    submit: Callable[..., Any]  # returns a future
    width: Callable[[], int]  # how many tasks to have under way, which is what bounds the memory

    def in_order(self, calls: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        """Each call is a function and its arguments. The caller reads and writes while they run."""
        pending: deque[Any] = deque()
        for call in calls:
            pending.append(self.submit(*call))
            while len(pending) > self.width():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


@contextmanager
def on_threads(threads: int) -> Iterator[Executor]:
    pool = ThreadPoolExecutor(threads)
    try:
        yield Executor(pool.submit, lambda: threads + 1)
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def on_dask(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError as error:
        raise BookError("--scheduler needs Dask. Install gpu-lattice with the extra dask.") from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BookError(f"There is no Dask scheduler at {address}: {error}") from error
    with client:
        yield Executor(partial(client.submit, pure=False), lambda: 4 * max(sum(client.nthreads().values()), 1))
