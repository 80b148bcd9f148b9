"""What a GPU would be asked to do: counted by the tests' stand-in for a device, and not timed."""

import sys
from unittest.mock import patch

import numpy as np

import gpu_lattice as gl
from bench import books
from bench.timing import print_table
from gpu_lattice import _backends
from tests.device.stand_in import Device

ROWS = 250_000


def counted(function, book, **options):
    """The stand-in, after one call on it."""
    with patch.dict(sys.modules, cupy=(device := Device("counts"))):
        _backends.load.cache_clear()
        _backends.load("cuda")
        device.counts.clear()
        device.launches.clear()
        function(book, backend="cuda", **options)
    _backends.load.cache_clear()
    return device


def work(rows=ROWS):
    book, tables = books.listed_book(rows)
    quotes = book.assign(market_price=gl.price(book, outputs=["price"], **tables)["price"]).drop(columns="volatility")
    grid = {"spot_shift": np.linspace(-0.1, 0.1, 5), "volatility_shift": [-0.05, -0.02, 0, 0.02, 0.05]}
    few = books.standard_book(1000)
    return {
        f"{rows:,} listed rows": (gl.price, book, tables),
        "Their implied volatilities": (gl.implied, quotes, tables),
        "A sweep of as many results": (gl.sweep, book[: rows // 25], tables | grid),
        "1,000 Asians, 12 fixings": (gl.price, books.as_asian(few.assign(exercise="european"), fixings=12), {}),
        "1,000 Bermudans": (gl.price, books.as_bermudan(few), {}),
        "1,000 trees of 10,000 steps": (gl.price, few, {"method": "crr", "steps": 10_000, "outputs": ["price"]}),
    }


def main() -> None:
    lines = []
    for name, (function, book, options) in work().items():
        counts = (device := counted(function, book, **options)).counts
        megabytes = (counts["bytes to the device"] + counts["bytes to the host"]) / 1e6
        shares = [f"{counts['work'] / counts[longest]:,.0f}" for longest in ("longest", "path")]
        busy = f"{counts['work'] / counts['lanes']:.0%}"
        lines.append([name, len(device.launches), counts["waits"], megabytes, counts["work"] / 1e6, busy, *shares])
    header = ["counted, not timed", "launches", "waits", "MB moved", "million node updates", "lanes at work"]
    print_table([*header, "work over the longest thread", "over each launch's longest, summed"], lines)
