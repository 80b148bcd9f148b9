"""The standard book: the default lattice and the textbook tree beside their peers."""

import ctypes
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gpu_lattice as gl
from bench import quantlib
from bench.books import standard_book
from bench.timing import Contender, ours, print_table, race, rms

ROWS = 100_000
JUDGED_ROWS = 2_000  # the reference takes 15 ms a row
STEPS = 512


def plain_c_loop(book: pd.DataFrame) -> Contender:
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("plain_crr.c"), f"{folder}/plain_crr.so"
        # Linking with -ffast-math would switch the whole process to flushing subnormals.
        subprocess.run(
            ["cc", "-O3", "-march=native", "-ffast-math", "-fPIC", "-c", source, "-o", f"{library}.o"], check=True
        )
        subprocess.run(["cc", "-shared", f"{library}.o", "-o", library, "-lm"], check=True)
        function = ctypes.CDLL(library).price_americans
    columns = ["spot", "strike", "maturity", "volatility", "rate", "dividend_yield"]
    arrays = [
        np.where(book["type"] == "call", 1.0, -1.0),
        *(np.array(book[name]) for name in columns),
        np.empty(len(book)),
    ]

    def contender() -> tuple[Any, float]:
        start = time.perf_counter()
        function(ctypes.c_long(len(book)), STEPS, *(ctypes.c_void_p(array.ctypes.data) for array in arrays))
        return arrays[-1], (time.perf_counter() - start) / len(book)

    return contender


def has_device() -> bool:
    try:
        gl.price(standard_book(1), backend="cuda")
    except gl.BackendError as error:
        print(f"{error}\n")
        return False
    return True


def main() -> None:
    book, crr = standard_book(ROWS), {"method": "crr", "steps": STEPS}
    sample = book[:JUDGED_ROWS]
    contenders = {
        "QuantLib fast scheme": lambda: quantlib.timed_prices(book[:20_000], quantlib.fixed_point("fast")),
        "auto": ours(book),
        "auto, two threads": ours(book, threads=2),
        "auto, all default outputs": ours(book, outputs=None),
        "plain C loop": plain_c_loop(book),
        "crr": ours(book, **crr),
        "QuantLib CRR": lambda: quantlib.timed_prices(book[:300], quantlib.binomial("crr", STEPS)),
        "crr, numpy": ours(sample, backend="numpy", **crr),
        "auto, numpy": ours(sample, backend="numpy"),
    }
    peers = {
        "auto": "QuantLib fast scheme",
        "auto, two threads": "auto",
        "auto, all default outputs": "auto",
        "crr": "plain C loop",
        "crr, numpy": "QuantLib CRR",
    }
    if has_device():
        contenders |= {"auto, cuda": ours(book, backend="cuda"), "crr, cuda": ours(book, backend="cuda", **crr)}
        peers |= {"auto, cuda": "auto", "crr, cuda": "crr"}
    prices, seconds = race(contenders)
    truth = quantlib.prices(sample, quantlib.fixed_point("highPrecision"))

    def line(name: str) -> list[Any]:
        judged = prices[name][:JUDGED_ROWS]
        speed = f"{seconds[peers[name]] / seconds[name]:.2f}x {peers[name]}" if name in peers else ""
        return [name, f"{seconds[name] * 1e6:.1f}", f"{rms(judged - truth[: len(judged)]):.1e}", speed]

    print_table(["pricer", "microseconds a row", "RMS error", "speed"], [line(name) for name in contenders])
    print(f"crr differs from the plain C loop by at most {np.abs(prices['crr'] - prices['plain C loop']).max():.1e}.\n")
