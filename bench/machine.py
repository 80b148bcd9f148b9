"""How much of this CPU the textbook tree uses, and the fixed costs of a call."""

import ctypes
import subprocess
import sys
import time
import timeit
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

import gpu_lattice as gl
from batches.launches.launch import Launch
from bench.books import standard_book
from bench.timing import Metered, compiled, ours, print_table, race
from gpu_lattice._backends.native import instruction_sets

ROWS = 100_000


class Counted(Metered):
    """Counts the nodes of a binomial tree's bands, those that are skipped as exercised included."""

    def run(self, launch: Launch) -> Any:
        start, results = time.perf_counter(), super().run(launch)
        if launch.kernel == "binomial":
            steps = np.arange(launch.steps)
            widths = np.minimum(2 * launch.margin * np.sqrt(steps / launch.steps) + 5, steps + 3)
            self.nodes += widths.sum() * launch.contracts
            self.seconds += time.perf_counter() - start
        return results


def _nodes_a_second(instruction_set: str) -> float:
    counted, best = Counted(instruction_set, ours(standard_book(ROWS), method="crr", steps=512)), 0.0
    for _ in range(4):
        counted.nodes = counted.seconds = 0.0
        counted()
        best = max(best, counted.nodes / counted.seconds)
    return best


def _peak() -> float:
    function, sink = compiled("peak.c").multiply_adds, ctypes.c_double()
    function.restype = ctypes.c_double
    work = partial(function, ctypes.c_long(20_000_000), ctypes.c_double(0.5), ctypes.byref(sink))
    return work() / min(timeit.repeat(work, number=1, repeat=5))


def main() -> None:
    peak, rates = _peak(), {build: _nodes_a_second(build) for build in instruction_sets()}
    lines = [[build, rate / 1e9, f"{rate / peak:.0%}"] for build, rate in rates.items()]
    print_table(["build", "crr: billion nodes a second", "of the peak"], lines)
    print(f"The peak is {peak / 1e9:.1f} billion float64 multiply-adds a second, and a node takes one.")

    row = race({"auto": ours(standard_book(ROWS))})[1]["auto"]
    one = pa.table(standard_book(1).assign(type="put"))
    call = min(timeit.repeat(lambda: gl.price(one, outputs=["price"], backend="native"), number=50, repeat=5)) / 50
    print(f"One contract takes {call * 1e3:.1f} ms, as much as {call / row:.0f} rows of a large book.")
    helping, importing = (
        min(timeit.repeat(partial(subprocess.check_output, [sys.executable, *arguments]), number=1, repeat=5))
        for arguments in (["-m", "gpu_lattice", "--help"], ["-c", "import pandas"])
    )
    print(f"--help takes {helping:.2f} s, and importing pandas {importing:.2f} s.\n")
