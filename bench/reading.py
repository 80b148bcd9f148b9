"""Reading one book from CSV and from a workbook."""

import tempfile
import time
from functools import partial
from pathlib import Path

import pandas as pd

import gpu_lattice as gl
from bench.books import standard_book
from bench.timing import print_table, race

ROWS = 50_000


def _timed(read, path):
    start = time.perf_counter()
    return read(path), time.perf_counter() - start


def main() -> None:
    book = standard_book(ROWS).round(4).assign(id=[f"T{row}" for row in range(ROWS)])
    with tempfile.TemporaryDirectory() as folder:
        book.to_csv(text := Path(folder, "book.csv"), index=False)
        book.to_excel(workbook := Path(folder, "book.xlsx"), index=False)
        readers = {
            "read_book, CSV": (gl.read_book, text),
            "read_book, xlsx": (gl.read_book, workbook),
            "pandas with openpyxl, xlsx": (pd.read_excel, workbook),
        }
        _, seconds = race({name: partial(_timed, *reader) for name, reader in readers.items()}, rounds=3)
    lines = [[name, taken, taken / seconds["read_book, CSV"]] for name, taken in seconds.items()]
    print_table([f"{ROWS:,} rows", "seconds", "times the CSV"], lines)
