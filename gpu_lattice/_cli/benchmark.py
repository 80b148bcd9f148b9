"""`gpu-lattice doctor --benchmark`: each back end on the listed book, as a table to paste into a report."""

import platform
import re
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
import numpy as np
import pyarrow as pa

from batches.errors import BackendError, DeviceError
from gpu_lattice import __version__, _backends
from gpu_lattice._cli.doctor import AGREEMENT
from gpu_lattice._cli.listed_book import listed_book
from gpu_lattice._pricing.price import price
from gpu_lattice._pricing.run import Run

ROWS = {"numpy": 64, "native": 50_000, "cuda": 250_000}  # NumPy's come first, and the others are held to them
_ROUNDS, _ENOUGH_SECONDS = 3, 1
_HEADER = ("back end", "on", "rows", "prices a second", "default outputs a second", "first call", "from NumPy")


def compare_back_ends() -> bool:
    """False if one that should work does not, or disagrees."""
    frame, tables = listed_book(max(ROWS.values()))
    book, lines, notes, healthy, peer = pa.table(frame), [_HEADER, ("---",) * len(_HEADER)], [], True, None
    for name, rows in ROWS.items():
        try:
            description = _backends.load(name).description
            first, _ = _timed(book[:1], backend=name, **tables)
            prices, sample = _speed(book[:rows], backend=name, outputs=["price"], **tables)
            speeds, sample = [prices, _speed(book[:rows], backend=name, **tables)[0]], sample[: ROWS["numpy"]]
        except (BackendError, MemoryError) as error:
            broken = isinstance(error, DeviceError | MemoryError)
            notes.append(f"{name} {'FAILED' if broken else 'is unavailable'}: {error.__cause__ or error}")
            healthy &= not broken
            continue
        scale = np.maximum(sample["strike"].to_numpy(), sample["used_spot"].to_numpy())
        peer = sample if peer is None else peer
        apart = np.max(np.abs(sample["price"].to_numpy() - peer["price"].to_numpy()) / scale)
        healthy &= (agrees := bool(apart <= AGREEMENT))
        agreement = f"{apart:.0e}" + ", FAILED" * (not agrees)
        lines.append((name, description, f"{rows:,}", *speeds, f"{first:.1f} s", agreement))
    click.echo(f"gpu-lattice {__version__}, Python {platform.python_version()}, {platform.platform()}")
    click.echo(f"{_processor()}, {Run.of().threads} threads\n")
    for line in lines:
        click.echo(f"| {' | '.join(line)} |")
    click.echo("\nThe first call includes any compiling. The last column is the worst price, as a share of the scale.")
    for note in notes:
        click.echo(note)
    return healthy


def _timed(book: pa.Table, **options: Any) -> tuple[float, pa.Table]:
    start, results = time.perf_counter(), price(book, **options)
    return time.perf_counter() - start, results


def _speed(book: pa.Table, **options: Any) -> tuple[str, pa.Table]:
    """Rows a second, in the best of a few rounds, and the results."""
    rounds: list[float] = []
    while len(rounds) < _ROUNDS and sum(rounds) < _ENOUGH_SECONDS:
        seconds, results = _timed(book, **options)
        rounds.append(seconds)
    return f"{float(f'{len(book) / min(rounds):.3g}'):,.0f}", results


def _processor() -> str:
    with suppress(OSError):
        if named := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            return named[1]
    return platform.processor() or platform.machine()
