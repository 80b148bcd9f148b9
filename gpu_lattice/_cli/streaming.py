"""`price`, `implied` and `sweep`: a book of any size, part by part."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import pyarrow as pa

from batches.book.book import CheckedBook
from batches.call.options import whole_number
from batches.errors import BookError
from batches.reading.arrow_files import ArrowFiles
from batches.reading.clean_file import CleanFile
from gpu_lattice._calibration.implied import Implying
from gpu_lattice._cli import terminal
from gpu_lattice._cli.session import Session
from gpu_lattice._jobs.executors import on_dask, on_threads
from gpu_lattice._jobs.folder import keep_sound_parts
from gpu_lattice._jobs.summary import Summary
from gpu_lattice._jobs.task import Task
from gpu_lattice._pricing.price import Pricing
from gpu_lattice._pricing.run import ROWS_ON_GPU
from gpu_lattice._risk.scenarios import AXES, Scenarios
from gpu_lattice._risk.sweep import Sweeping, Totals

_FEWEST_PARTS, _FEWEST_PART_ROWS = 16, 1_000
_MOST_PART_ROWS = 25_000  # on a CPU: enough to sort into like lanes, few enough to bound the memory


def stream(command: str, path: str, flags: dict[str, Any]) -> int:
    """Returns the exit code."""
    session = Session(command, path, flags)
    book = session.open_book()
    # Parts run side by side on one thread each, so a result never depends on how many threads there were.
    run = replace(session.run, threads=1)
    pricing = Implying(run) if command == "implied" else Pricing(run)
    if command == "sweep":
        axes = {name: flags[name] for name in AXES}
        pricing = Sweeping(
            run,
            Scenarios.of(session.flags["scenarios"], axes, session.hints).under(
                flags["sticky"] or "strike", bool(flags["ex_dividend"])
            ),
        )
    pricing.columns(CheckedBook(sample := next(book.chunks(200)).table))
    task = Task(book, pricing, _part_rows(session, book, pricing.repeats))

    if isinstance(pricing, Sweeping) and flags["by"] is not None:
        return session.finish_with(_summed(session, task, Totals(pricing, flags["by"], sample.column_names)))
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


def _part_rows(session: Session, book: CleanFile, repeats: int) -> int:
    """Small books are cut finer, so that every core has a part."""
    run = session.run
    on_gpu = run.backend == "cuda" if session.flags.get("scheduler") else not run.job.backend.on_cpu
    # A sweep takes more results, because its scenarios may share lattices and leave few to sort.
    most = _MOST_PART_ROWS * min(repeats, 4)
    wanted = ROWS_ON_GPU if on_gpu else min(max(book.rows * repeats // _FEWEST_PARTS, _FEWEST_PART_ROWS), most)
    return max((whole_number("--part-rows", session.flags.get("part_rows"), 10**7) or wanted) // repeats, 1)


def _threads(session: Session) -> int:
    """A GPU waits on the host, which gets a few of its large parts ready at once."""
    return session.run.threads if session.run.job.backend.on_cpu else min(session.run.threads, 4)


def _tables(session: Session, task: Task, count: Callable[[Summary], None]) -> Iterator[pa.Table]:
    if task.book.rows <= task.part_rows:  # a lone part has the threads to itself
        task = replace(task, pricing=replace(task.pricing, run=session.run))
    with on_threads(_threads(session)) as executor:
        for results, summary in executor.in_order((task.price, raw) for raw in task.book.raw_chunks(task.part_rows)):
            count(summary)
            yield results


def _to_folder(session: Session, task: Task, count: Callable[[Summary], None]) -> None:
    scheduler = session.flags.get("scheduler")
    # A scheduler is reached before the folder is made, and the threads stop before it is let go.
    with (
        on_dask(scheduler) if scheduler else nullcontext() as cluster,
        session.open_folder(task.part_rows) as parts,
        nullcontext(cluster) if cluster else on_threads(_threads(session)) as executor,
    ):
        kept, whole = keep_sound_parts(parts, task.book.rows * task.pricing.repeats, executor)
        # Workers read their own rows of Parquet and Arrow. Text cannot be entered halfway, so it is sent to them.
        own_reading = scheduler and isinstance(task.book.source, ArrowFiles)
        count_of_parts = len(kept) if whole else max(-(-task.book.rows // parts.rows), 1)
        chunks = [None] * count_of_parts if whole or own_reading else task.book.raw_chunks(parts.rows)
        calls = (
            (task.recall, parts, index) if index in kept else (task.write, parts, index, raw)
            for index, raw in enumerate(chunks)
        )
        for summary in executor.in_order(calls):
            count(summary)


def _summed(session: Session, task: Task, totals: Totals) -> pa.Table:
    if session.flags.get("resume") or session.flags.get("scheduler"):
        raise BookError("--by gives one small table, so it takes neither --resume nor --scheduler.")
    with on_threads(_threads(session)) as executor, terminal.progress(task.book.rows * task.pricing.repeats) as advance:

        def parts() -> Iterator[pa.Table]:
            for part in executor.in_order((totals.of, chunk.table) for chunk in task.book.chunks(task.part_rows)):
                advance(int(part["contracts"].to_numpy().sum()))
                yield part

        return totals.merged(parts())
