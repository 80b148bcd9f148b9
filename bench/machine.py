"""How much of this CPU the kernels use, what the host costs, and the fixed costs of a call."""

import ctypes
import subprocess
import sys
import time
import timeit
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import pyarrow as pa

import gpu_lattice as gl
from batches.launches.launch import VANILLA_PAD, Launch
from bench.books import standard_book
from bench.timing import compiled, ours, print_table
from gpu_lattice import _backends
from gpu_lattice._backends.native import NativeBackend, instruction_sets

ROWS = 100_000
MULTIPLY_ADDS = {"vanilla_value": 3, "binomial": 1}  # in a node's update, where no exercise is tested


class Metered(NativeBackend):
    """Adds up its kernels' time and their bands' nodes, those that are skipped as exercised included."""

    def __init__(self, instruction_set: str) -> None:
        super().__init__(instruction_set)
        self.seconds: dict[str, float] = dict.fromkeys(MULTIPLY_ADDS, 0.0)
        self.nodes: dict[str, float] = dict.fromkeys(MULTIPLY_ADDS, 0.0)

    def run(self, launch: Launch) -> Any:
        start = time.perf_counter()
        results = super().run(launch)
        self.seconds[launch.kernel] += time.perf_counter() - start
        steps = np.arange(launch.steps)
        cone = np.sqrt(steps / launch.steps)
        if launch.kernel == "binomial":
            widths = np.minimum(2 * launch.margin * cone + 5, steps + 3)
        else:
            widths = 2 * (launch.margin + (launch.nodes // 2 - VANILLA_PAD - launch.margin) * cone) + 1
        self.nodes[launch.kernel] += widths.sum() * launch.contracts
        return results


def _metered(instruction_set: str, **options: Any) -> tuple[Metered, float]:
    """The best of several runs, with its seconds in all."""
    book, runs = standard_book(ROWS), []
    for _ in range(4):
        backend = Metered(instruction_set)
        with patch.object(_backends, "load", lambda _, backend=backend: backend):
            runs.append((backend, ours(book, **options)()[1] * ROWS))
    return min(runs, key=lambda run: run[1])


def _peak() -> float:
    function, sink = compiled("peak.c").multiply_adds, ctypes.c_double()
    function.restype = ctypes.c_double
    work = partial(function, ctypes.c_long(20_000_000), ctypes.c_double(0.5), ctypes.byref(sink))
    return work() / min(timeit.repeat(work, number=1, repeat=5))


def main() -> None:
    peak, rows = _peak(), []
    for instruction_set in instruction_sets():
        for name, kernel, options in (
            ("auto", "vanilla_value", {}),
            ("crr", "binomial", {"method": "crr", "steps": 512}),
        ):
            backend, seconds = _metered(instruction_set, **options)
            rate = backend.nodes[kernel] / backend.seconds[kernel]
            host = (seconds - sum(backend.seconds.values())) / ROWS * 1e6
            rows.append(
                [
                    instruction_set,
                    name,
                    seconds / ROWS * 1e6,
                    host,
                    rate / 1e9,
                    f"{rate * MULTIPLY_ADDS[kernel] / peak:.0%}",
                ]
            )
    print_table(
        ["build", "method", "microseconds a row", "of them, the host's", "billion nodes a second", "of the peak"], rows
    )
    row, host = rows[0][2:4]
    print(f"The peak is {peak / 1e9:.1f} billion float64 multiply-adds a second.")
    print(f"The host takes 1/{row / host:.1f} of auto's time.")

    one = pa.table(standard_book(1).assign(type="put"))
    call = min(timeit.repeat(lambda: gl.price(one, outputs=["price"], backend="native"), number=50, repeat=5)) / 50
    print(f"One contract takes {call * 1e3:.1f} ms, as much as {call * 1e6 / row:.0f} rows of a large book.")
    helping, importing = (
        min(timeit.repeat(partial(subprocess.check_output, [sys.executable, *arguments]), number=1, repeat=5))
        for arguments in (["-m", "gpu_lattice", "--help"], ["-c", "import pandas"])
    )
    print(f"--help takes {helping:.2f} s, and importing pandas {importing:.2f} s.\n")
