"""How long work is stopped. Python interrupts only its main thread, and no compiled loop, so work looks up itself."""

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from threading import Event
from typing import TypeVar

Result = TypeVar("Result")
_checks: ContextVar[tuple[Callable[[], None], ...]] = ContextVar("checks", default=())


def checkpoint() -> None:
    """Raises if this thread's work should end. Long loops call it several times a second, kernels included."""
    for check in _checks.get():
        check()


@contextmanager
def checking(check: Callable[[], None]) -> Iterator[None]:
    """`check` is called at every checkpoint in the block, and raises to end it."""
    before = _checks.set((*_checks.get(), check))
    try:
        yield
    finally:
        _checks.reset(before)


def awaited(future: Future[Result]) -> Result:
    """A wait with no timeout can sleep through Ctrl-C, as it does once Polars is imported."""
    while not future.done():
        with suppress(TimeoutError):
            return future.result(timeout=0.2)
    return future.result()


@contextmanager
def thread_pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """Work that is still under way when the block ends stops at its next checkpoint."""
    ended = Event()

    def check() -> None:
        if ended.is_set():
            raise CancelledError

    pool = ThreadPoolExecutor(threads, initializer=_checks.set, initargs=((*_checks.get(), check),))
    try:
        yield pool
    finally:
        ended.set()
        pool.shutdown(cancel_futures=True)
