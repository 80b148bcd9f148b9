"""The options that the pricing functions share, checked once; and the threads that carry them out."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pyarrow as pa

from batches.errors import BookError
from batches.market import Market
from batches.results import DEFAULT_OUTPUTS, OUTPUTS, described
from gpu_lattice import __version__, _backends
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.trees import FAMILIES

MOST_STEPS = MOST_AVERAGES = 100_000
_ROWS_ON_CPU = 25_000  # enough to sort into like lanes, few enough for the arrays to stay in cache
_ROWS_ON_GPU = 500_000
_FEWEST_ROWS = 16


@dataclass(frozen=True)
class Run:
    job: Job
    threads: int
    market: Market

    @staticmethod
    def of(
        *,
        method: str = "auto",
        steps: int | None = None,
        averages: int | None = None,
        tolerance: float | None = None,
        outputs: str | Iterable[str] | None = None,
        backend: str = "auto",
        threads: int | None = None,
        **market: Any,
    ) -> "Run":
        _one_of("method", method, ["auto", *FAMILIES])
        _one_of("backend", backend, ["auto", *_backends.BACKENDS])
        if method == "auto" and steps is not None:
            raise BookError("steps is for a named tree, such as method crr. Method auto follows tolerance instead.")
        if method != "auto" and steps is None:
            raise BookError(f"Method {method} runs at a fixed number of steps. Give steps, such as 512.")
        if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < 1):
            raise BookError(f"tolerance is {tolerance!r}. It is a share of the spot or strike, above 0 and below 1.")
        if whole_number("averages", averages, MOST_AVERAGES, least=4) and method == "auto":
            raise BookError("averages is for a named trinomial tree. Method auto follows tolerance instead.")
        wanted = _outputs(outputs)
        steps, threads = whole_number("steps", steps, MOST_STEPS), whole_number("threads", threads, 1024)
        job = Job(_backends.load(backend), wanted, method, steps, tolerance and float(tolerance), averages)
        return Run(job, threads or _cores(), Market.of(**market))

    def in_slices(self, table: pa.Table, work: Callable[[pa.Table], pa.Table]) -> pa.Table:
        """`work` on each slice of rows, checks and set-up included, so that little is left for one thread alone."""
        on_cpu, rows = self.job.backend.on_cpu, table.num_rows
        threads = min(self.threads, max(rows // _FEWEST_ROWS, 1)) if on_cpu else 1
        rounds = max(-(-rows // (threads * (_ROWS_ON_CPU if on_cpu else _ROWS_ON_GPU))), 1)
        edges = np.linspace(0, rows, rounds * threads + 1).astype(int)
        slices = map(table.slice, edges[:-1], np.diff(edges))
        if threads == 1:
            return pa.concat_tables(map(work, slices))
        with ThreadPoolExecutor(threads) as pool:
            return pa.concat_tables(pool.map(work, slices))

    def described(self, results: pa.Table) -> pa.Table:
        day = self.market.valuation_day
        moment = None if day is None else str(np.datetime64(round(day * 86_400), "s")).removesuffix("T00:00:00")
        return described(
            results,
            package_version=__version__,
            backend=self.job.backend.name,
            method=self.job.method,
            steps=self.job.steps,
            tolerance=self.job.accuracy if self.job.method == "auto" else self.job.tolerance,
            valuation_date=moment,
        )


def _one_of(option: str, value: object, allowed: Sequence[str]) -> None:
    if value not in allowed:
        raise BookError(f"{option} is {value!r}. Use one of: {', '.join(allowed)}.")


def whole_number(option: str, value: Any, most: int, least: int = 1) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise BookError(f"{option} is {value!r}. It must be a whole number from {least} to {most:,}.")
    return int(value)


def _outputs(outputs: str | Iterable[str] | None) -> frozenset[str]:
    if isinstance(outputs, str):
        outputs = [name.strip() for name in outputs.split(",")]
    names = list(DEFAULT_OUTPUTS if outputs is None else outputs)
    for name in names or [""]:
        _one_of("An entry of outputs", name, OUTPUTS)
    return frozenset(names)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
