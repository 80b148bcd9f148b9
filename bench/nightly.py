"""The command on large files: its time beside pricing in memory, and its peak memory."""

import tempfile
import time
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

import gpu_lattice as gl
from bench.books import standard_book
from bench.memory import peak_megabytes
from bench.timing import print_table

MILLION = 1_000_000


def main() -> None:
    book = pa.table(standard_book(MILLION))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for rows in (1, 10_000, MILLION):
            pq.write_table(book.slice(0, rows), folder / f"{rows}.parquet")
        pq.write_table(pa.concat_tables([book] * 10), folder / f"{10 * MILLION}.parquet")

        def run(command: str, rows: int, *flags: str) -> tuple[float, float]:
            source, results = folder / f"{rows}.parquet", folder / "results.parquet"
            return peak_megabytes("-m", "gpu_lattice", command, source, "-o", results, "--backend", "native", *flags)

        def in_memory(outputs: list[str] | None) -> float:
            start = time.perf_counter()
            gl.price(book, outputs=outputs, backend="native")
            return time.perf_counter() - start

        start_up, lines = min(run("price", 1)[1] for _ in range(3)), []
        for label, outputs, flags in (("price only", ["price"], ["--outputs", "price"]), ("default outputs", None, [])):
            turns = [(in_memory(outputs), *run("price", MILLION, *flags)) for _ in range(2)]
            memory, megabytes, seconds = map(min, zip(*turns, strict=True))
            lines.append(
                [
                    f"1,000,000 rows, {label}",
                    seconds,
                    round(megabytes),
                    f"{(seconds - start_up) / memory:.2f}x in memory, plus start-up",
                ]
            )
            megabytes, longer = run("price", 10 * MILLION, *flags)
            ratios = f"{(longer - start_up) / memory / 10:.2f}x in memory; {longer / seconds:.1f}x a million"
            lines.append([f"10,000,000 rows, {label}", longer, round(megabytes), ratios])
        axes = ["--spot-shift=-0.2:0.19:0.01", "--volatility-shift=0:0.24:0.01", "--outputs", "price"]
        megabytes, seconds = run("sweep", 10_000, *axes)
        lines.append(["sweep, 10,000 x 1,000, price only", seconds, round(megabytes), ""])
    print_table(["Parquet to Parquet, all cores", "seconds", "peak MB", "time"], lines)
    print(f"Start-up takes {start_up:.1f} s.\n")
