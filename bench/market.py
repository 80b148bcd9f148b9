"""A market and a book that are checked once, on the listed book's market and one core."""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import gpu_lattice as gl
from bench import books, quantlib
from bench.memory import peak_megabytes
from bench.timing import Contender, ours, print_table, race

ONE_CORE: dict[str, Any] = {"backend": "native", "threads": 1}
SINGLE_ROWS, SCENARIOS, SURFACE_NAMES = 200, 20, 5_000


def _as_book(rows: pd.DataFrame) -> gl.Book:
    return gl.Book(pa.Table.from_pandas(rows, preserve_index=False))


def _row_by_row(rows: pd.DataFrame, market: gl.Market, outputs: list[str] | None) -> Contender:
    singles = [_as_book(rows[place : place + 1]) for place in range(len(rows))]

    def contender() -> tuple[None, float]:
        start = time.perf_counter()
        for book in singles:
            gl.price(book, market=market, outputs=outputs, **ONE_CORE)
        return None, (time.perf_counter() - start) / len(singles)

    return contender


def _on_new_spots(rows: pd.DataFrame, market: gl.Market, spots: pd.DataFrame) -> Contender:
    book, moved = _as_book(rows), pa.table(spots.assign(spot=1.01 * spots["spot"]))

    def contender() -> tuple[None, float]:
        start = time.perf_counter()
        gl.price(book, market=market.replace(market=moved), outputs=["price"], **ONE_CORE)
        return None, (time.perf_counter() - start) / len(rows)

    return contender


def _scenarios(names: list[str]) -> pa.Table:
    """Each moves the volatility too, so that no two share a lattice."""
    random, size = np.random.default_rng(0), SCENARIOS * len(names)
    moves = {"spot_shift": random.normal(0, 0.02, size), "volatility_shift": random.normal(0, 0.01, size)}
    return pa.table(
        {"scenario": np.tile(np.arange(SCENARIOS), len(names)), "underlying": np.repeat(names, SCENARIOS)} | moves
    )


def _speeds() -> None:
    (rows, tables), sample = books.listed_book(30_000), books.standard_book(2_000)
    market, spots = gl.Market(**tables), tables["market"]
    _, seconds = race(
        {
            "yardstick": lambda: quantlib.timed_prices(sample, quantlib.fixed_point("fast")),
            "price": _row_by_row(rows[:SINGLE_ROWS], market, ["price"]),
            "default": _row_by_row(rows[:SINGLE_ROWS], market, None),
            "few": _on_new_spots(rows[:5_000], market, spots),
            "many": _on_new_spots(rows, market, spots),
            "alike": ours(rows[:2_000], gl.sweep, market=market, scenarios=_scenarios([""])),
            "apart": ours(rows[:2_000], gl.sweep, market=market, scenarios=_scenarios(list(spots["underlying"]))),
        },
        rounds=9,
    )
    lines = [
        ["One row's price, in yardsticks", seconds["price"] / seconds["yardstick"]],
        ["One row's default outputs, in yardsticks", seconds["default"] / seconds["yardstick"]],
        ["A row of 5,000 on new spots, in rows of 30,000", seconds["few"] / seconds["many"]],
        ["A sweep with shocks by underlying, in sweeps with the same for all", seconds["apart"] / seconds["alike"]],
    ]
    print_table(["work", "cost"], lines)


def _many_fits(folder: Path) -> None:
    """One underlying's real fit, of twelve expiries, under each of many names."""
    strikes, days = np.linspace(70, 130, 25), [9, 16, 23, 37, 65, 93, 156, 247, 338, 429, 550, 702]
    chain = pd.MultiIndex.from_product(
        [np.divide(days, 365), strikes, ["call", "put"]], names=["maturity", "strike", "type"]
    )
    chain = chain.to_frame(index=False).assign(underlying="U0000", exercise="american", spot=100, rate=0.04)
    prices = gl.price(chain.assign(volatility=0.3 - 0.2 * np.log(chain["strike"] / 100)), outputs=["price"])["price"]
    fit = gl.calibrate(pa.table(chain.assign(bid=(prices - 0.03).clip(0), ask=prices + 0.03)), model="surface")
    fits = fit.take(np.tile(np.arange(fit.num_rows), SURFACE_NAMES))
    names = pa.array([f"U{number:04}" for number in range(SURFACE_NAMES)]).take(
        np.arange(SURFACE_NAMES).repeat(len(fit))
    )
    pq.write_table(fits.set_column(0, "underlying", names), folder / "surface.parquet")
    chain[:1].to_csv(folder / "row.csv", index=False)


def _memory() -> None:
    with tempfile.TemporaryDirectory() as name:
        _many_fits(folder := Path(name))
        surface, row = folder / "surface.parquet", folder / "row.csv"
        commands = {
            "One row priced on it": ["price", row, "--surface", surface],
            "The same under `term`": ["price", row, "--surface", surface, "--set", "volatility_model=term"],
            "Its report": ["report", surface, "-o", folder / "report.html"],
        }
        lines = [[what, *peak_megabytes("-m", "gpu_lattice", *arguments)] for what, arguments in commands.items()]
    print_table([f"a fitted surface of {SURFACE_NAMES:,} underlyings", "peak MB", "seconds"], lines)


def main() -> None:
    _speeds()
    _memory()
