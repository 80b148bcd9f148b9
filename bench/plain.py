"""The standard book: method auto and the textbook tree beside their peers."""

import ctypes
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

import gpu_lattice as gl
from bench import quantlib
from bench.books import standard_book
from bench.timing import Contender, compiled, has_device, ours, print_table, race, rms

ROWS = 100_000
JUDGED_ROWS = 2_000  # the reference takes 15 ms a row
STEPS = 512


def plain_c_loop(book: pd.DataFrame) -> Contender:
    function = compiled("plain_crr.c").price_americans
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


def two_at_once(*contenders: Contender) -> Contender:
    """Shows what a second thread can gain on this machine at all."""

    def contender() -> tuple[Any, float]:
        with ThreadPoolExecutor(2) as pool:
            (prices, first), (_, second) = pool.map(lambda run: run(), contenders)
        return prices, max(first, second) / 2

    return contender


def main() -> None:
    book, crr = standard_book(ROWS), {"method": "crr", "steps": STEPS}
    sample = book[:JUDGED_ROWS]
    contenders = {
        "QuantLib fast scheme": lambda: quantlib.timed_prices(book[:20_000], quantlib.fixed_point("fast")),
        "auto": ours(book),
        "auto, two threads": ours(book, threads=2),
        "auto, all default outputs": ours(book, outputs=None),
        "auto, tolerance 1e-4": ours(book, tolerance=1e-4),
        "auto, tolerance 1e-4, float32": ours(book, tolerance=1e-4, precision="float32"),
        "QuantLib accurate scheme": lambda: quantlib.timed_prices(sample, quantlib.fixed_point("accurate")),
        "auto, tolerance 1e-6": ours(book, tolerance=1e-6),
        "plain C loop": plain_c_loop(book),
        "plain C loop, two threads": two_at_once(plain_c_loop(book[:20_000]), plain_c_loop(book[:20_000])),
        "crr": ours(book, **crr),
        "QuantLib CRR": lambda: quantlib.timed_prices(book[:300], quantlib.binomial("crr", STEPS)),
        "crr, numpy": ours(sample, backend="numpy", **crr),
        "auto, numpy": ours(sample, backend="numpy"),
    }
    peers = {
        "auto": "QuantLib fast scheme",
        "auto, two threads": "auto",
        "auto, all default outputs": "auto",
        "auto, tolerance 1e-4, float32": "auto, tolerance 1e-4",
        "auto, tolerance 1e-6": "QuantLib accurate scheme",
        "plain C loop, two threads": "plain C loop",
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
        speed = ""
        if peer := peers.get(name):
            ratio = seconds[peer] / seconds[name]
            speed = f"{ratio:.2f}x as fast as {peer}" if ratio > 1 else f"{1 / ratio:.2f}x the time of {peer}"
        return [name, f"{seconds[name] * 1e6:.1f}", f"{rms(judged - truth[: len(judged)]):.1e}", speed]

    print_table(["pricer", "microseconds a row", "RMS error", "speed"], [line(name) for name in contenders])
    results = gl.price(sample, backend="native", outputs=["price"])
    error = np.abs(results["price"] - truth)
    worst, covered = (
        (error / np.maximum(sample["strike"], 100) / 1e-5).max(),
        (results["error_estimate"] >= error).mean(),
    )
    print(f"auto's worst error is {worst:.2f} of its tolerance, and its estimate covers {covered:.1%} of rows.")
    print(f"crr differs from the plain C loop by at most {np.abs(prices['crr'] - prices['plain C loop']).max():.1e}.\n")
