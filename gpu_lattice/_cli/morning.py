"""`risk`, `compare` and `report`: the commands that read results."""

import sys
from collections.abc import Iterable
from itertools import chain
from typing import Any

import pyarrow as pa

from batches.call.uris import shown
from batches.errors import BookError
from batches.reading.files import Files
from batches.table.results import TIME_OPTIONS
from batches.writing import write_csv
from gpu_lattice._cli import terminal
from gpu_lattice._cli.spelling import reading_options
from gpu_lattice._jobs.destination import Destination
from gpu_lattice._report.report import render
from gpu_lattice._risk.compare import comparison
from gpu_lattice._risk.options import Told
from gpu_lattice._risk.results import Results
from gpu_lattice._risk.risk import risk


def _found(*paths: str | None) -> list[Files | None]:
    return [None if path is None else Files(path) for path in paths]


def _options(flags: dict[str, Any]) -> Any:
    return reading_options(flags) | {name: flags[name] for name in TIME_OPTIONS}


def write_report(results: str, output: str, previous: str | None, fx: str | None, **flags: Any) -> None:
    later, earlier, rates = inputs = _found(results, previous, fx)
    destination = Destination.of_page(output, filter(None, inputs))
    told = Told.of(_options(flags), runs=2 if earlier else 1)
    before, run = Results.pair(earlier, later, told) if earlier else (None, Results(later, told))
    destination.write_bytes(render(run, before, told.fx(rates)).encode())
    terminal.say(f"Wrote {shown(output)}.")


def write_risk(results: str, output: str | None, by: str | None, fx: str | None, **flags: Any) -> None:
    run, rates = inputs = _found(results, fx)
    _write([risk(run, by, rates, **_options(flags))], output, inputs)


def write_comparison(before: str, after: str, output: str | None, by: str | None, fx: str | None, **flags: Any) -> None:
    earlier, later, rates = inputs = _found(before, after, fx)
    told = Told.of(_options(flags), runs=2)
    _write(comparison(*Results.pair(earlier, later, told), by, told.fx(rates)), output, inputs)


def _write(tables: Iterable[pa.Table], output: str | None, inputs: list[Files | None]) -> None:
    if output not in (None, "-"):
        if (destination := Destination.of(output, filter(None, inputs))).is_folder:
            raise BookError(f"{shown(output)}: this is one table. Name it .parquet or .csv.")
        # Most of the work comes before the first table, and until then there is no unfinished file to leave behind.
        remaining = iter(tables)
        destination.write_tables(chain([next(remaining)], remaining))
    elif output == "-" or not sys.stdout.isatty():
        write_csv(tables, sys.stdout.buffer)
        sys.stdout.buffer.flush()
    else:
        heads, counts = zip(*((table[: terminal.ROWS_SHOWN], table.num_rows) for table in tables), strict=True)
        head = pa.concat_tables(heads)[: terminal.ROWS_SHOWN]
        terminal.show_table(head.column_names, zip(*head.to_pydict().values(), strict=True))
        terminal.say_what_is_not_shown(sum(counts))
