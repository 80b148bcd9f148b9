"""`price`, `implied` and `sweep`: a book of any size, part by part."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import pyarrow as pa

from batches.book.book import CheckedBook
from gpu_lattice._calibration.implied import Implying
from gpu_lattice._cli import terminal
from gpu_lattice._cli.running import ROWS_SAMPLED, chunks_for, in_folder, part_rows, threads_for
from gpu_lattice._cli.session import Session
from gpu_lattice._cli.summing import summed
from gpu_lattice._jobs.executors import on_threads
from gpu_lattice._jobs.folder import keep_sound_parts
from gpu_lattice._jobs.summary import Summary
from gpu_lattice._jobs.task import Task
from gpu_lattice._pricing.price import Pricing
from gpu_lattice._risk.scenarios import AXES, Scenarios
from gpu_lattice._risk.sweep import Sweeping, Totals


def stream(command: str, path: str, flags: dict[str, Any]) -> int:
    """Returns the exit code."""
    session = Session(command, path, flags)
    book = session.open_book()
    # Parts run side by side on one thread each, so a result never depends on how many threads there were.
    run = replace(session.run, threads=1)
    pricing = Implying(run) if command == "implied" else Pricing(run)
    if command == "sweep":
        scenarios = Scenarios.of(session.flags["scenarios"], {name: flags[name] for name in AXES}, session.hints)
        pricing = Sweeping(run, scenarios.under(flags["sticky"] or "strike", bool(flags["ex_dividend"])))
    pricing.columns(CheckedBook(sample := next(book.chunks(ROWS_SAMPLED)).table))
    task = Task(book, pricing, part_rows(session, book, pricing.repeats))

    if isinstance(pricing, Sweeping) and flags["by"] is not None:
        return summed(session, book, Totals(pricing, flags["by"], sample.column_names), task.part_rows)
    summary = Summary()
    with terminal.progress(book.rows * pricing.repeats) as advance:

        def count(part: Summary) -> None:
            summary.add(part)
            advance(part.statuses.total())

        if session.destination is not None and session.destination.is_folder:
            _to_folder(session, task, count)
        else:
            session.write(_tables(session, task, count))
    return session.finish(summary)


def _tables(session: Session, task: Task, count: Callable[[Summary], None]) -> Iterator[pa.Table]:
    if task.book.rows <= task.part_rows:  # a lone part has the threads to itself
        task = replace(task, pricing=replace(task.pricing, run=session.run))
    with on_threads(threads_for(session)) as executor:
        for results, summary in executor.in_order((task.price, raw) for raw in task.book.raw_chunks(task.part_rows)):
            count(summary)
            yield results


def _to_folder(session: Session, task: Task, count: Callable[[Summary], None]) -> None:
    with in_folder(session, task.part_rows) as (parts, executor):
        kept, whole = keep_sound_parts(parts, task.book.rows * task.pricing.repeats, executor)
        chunks = [None] * len(kept) if whole else chunks_for(session, task.book, parts.rows)
        calls = (
            (task.recall, parts, index) if index in kept else (task.write, parts, index, raw)
            for index, raw in enumerate(chunks)
        )
        for summary in executor.in_order(calls):
            count(summary)
