"""`calibrate`: a chain of any size, some underlyings at a time."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from batches.book.book import CheckedBook
from batches.call.findings import Findings
from batches.call.options import whole_number
from batches.reading.clean_file import CleanFile
from gpu_lattice._calibration.calibrate import Fitting
from gpu_lattice._calibration.grouping import days_of
from gpu_lattice._calibration.implied import Implying
from gpu_lattice._cli import terminal
from gpu_lattice._cli.session import Session
from gpu_lattice._jobs.chains import by_underlying
from gpu_lattice._jobs.executors import on_dask, on_threads
from gpu_lattice._jobs.summary import Summary

_PART_ROWS, _PART_ROWS_ON_A_CLUSTER = 20_000, 5_000  # quotes: a few seconds of work


def calibrate_file(path: str, flags: dict[str, Any]) -> int:
    """Returns the exit code."""
    session, scheduler = Session("calibrate", path, flags), flags["scheduler"]
    book, summary = session.open_book(), Summary()
    Implying(session.run).columns(CheckedBook(sample := next(book.chunks(200)).table))
    settings = {name: flags[name] for name in ("by", "model", "volatility", "weight", "carry")}
    fitting = Fitting.of(replace(session.run, threads=1) if scheduler else session.run, sample.column_names, **settings)
    rows = whole_number("--part-rows", flags["part_rows"], 10**7) or (
        _PART_ROWS_ON_A_CLUSTER if scheduler else _PART_ROWS
    )
    if book.rows > rows and "underlying" in fitting.by and "underlying" in sample.column_names:
        fitting = replace(fitting, by_day="valuation_date" in sample.column_names and _has_several_days(book, session))
        parts = by_underlying(lambda: (chunk.table for chunk in book.chunks(book.source.rows_at_once)), rows)
    else:
        parts = iter([book.whole().table])

    # Here a part has all the threads to itself, since its smiles go to processes.
    with on_dask(scheduler) if scheduler else on_threads(1) as executor, terminal.progress(book.rows) as advance:

        def fits() -> Iterator[pa.Table]:
            for results, quotes, findings in executor.in_order((_fit, fitting, part) for part in parts):
                summary.add(replace(Summary.of(results, totals=False), findings=findings))
                advance(quotes)
                yield results

        if session.destination is not None and session.destination.is_folder:
            with session.open_folder(rows) as folder:
                for index, results in enumerate(fits()):
                    folder.write(index, results)
        else:
            session.write(fits())
    return session.finish(summary)


def _fit(fitting: Fitting, quotes: pa.Table) -> tuple[pa.Table, int, Findings]:
    """On a cluster, this is the only way back for what the worker has noticed."""
    fitting = replace(fitting, run=replace(fitting.run, findings=Findings()))
    return fitting.fit(quotes, CheckedBook(quotes)), quotes.num_rows, fitting.run.findings


def _has_several_days(book: CleanFile, session: Session) -> bool:
    chunks = book.chunks(book.source.rows_at_once)
    days = [np.unique(days_of(CheckedBook(chunk.table), session.run.market)) for chunk in chunks]
    return len(np.unique(np.concatenate(days))) > 1
