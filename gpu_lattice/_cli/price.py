"""`gpu-lattice price`."""

import sys
from collections import Counter
from pathlib import Path
from typing import Any

import click

from batches.errors import BookError
from batches.reading import read_book
from batches.results import beside_book
from batches.status import FAILURES
from batches.writing import atomically, write_csv, write_parquet
from gpu_lattice._price import price_table
from gpu_lattice._run import Run


def price_file(path: str, output: str | None, options: dict[str, Any]) -> int:
    """Returns the number of failed rows."""
    run, book = Run.of(**options), read_book(path)
    results = beside_book(book, price_table(book, run))
    if output in (None, "-"):
        write_csv([results], sys.stdout.buffer)
    elif Path(output).resolve() == Path(path).resolve():
        raise BookError(f"{output} is the book itself. Choose another name for the results.")
    else:
        with atomically(Path(output)) as file:
            (write_csv if output.endswith(".csv") else write_parquet)([results], file)
    counts = Counter(results["status"].to_pylist())
    click.echo(", ".join(f"{count:,} {status}" for status, count in counts.items()) or "No rows.", err=True)
    return sum(counts[status] for status in FAILURES)
