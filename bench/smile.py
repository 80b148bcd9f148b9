"""Pricing on the whole surface: `term` beside `constant`, and `local` beside QuantLib's finite differences."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import QuantLib as ql

import gpu_lattice as gl
from bench import books, quantlib, surfaces
from bench.timing import ours, print_table, race, rms

LISTED_ROWS, LOCAL_ROWS, JUDGED_ROWS = 100_000, 4_000, 6
GRIDS = (50, 100, 200, 400, 800, 1600)  # QuantLib's nodes, and as many time steps


def _term() -> None:
    book, tables = books.listed_book(LISTED_ROWS)
    market, smiles = tables["market"], surfaces.SKEWED.groupby("maturity").agg(list).reset_index()[1::2]
    surface = pd.concat(
        smiles.assign(underlying=name, strike=[np.multiply(strikes, spot / 100) for strikes in smiles["strike"]])
        for name, spot in zip(market["underlying"], market["spot"], strict=True)
    )
    tables = {name: pa.Table.from_pandas(table) for name, table in (tables | {"surface": surface}).items()}
    book, lines = book.drop(columns="volatility"), []
    for work, rows, outputs in (("price", LISTED_ROWS, ["price"]), ("default outputs", LISTED_ROWS // 2, None)):
        models = {model: book[:rows].assign(volatility_model=model) for model in ("constant", "term")}
        _, seconds = race({model: ours(rows, outputs=outputs, **tables) for model, rows in models.items()}, rounds=3)
        lines.append([work, seconds["constant"] * 1e6, seconds["term"] * 1e6, seconds["term"] / seconds["constant"]])
    print_table(["listed book", "constant, microseconds", "term", "ratio"], lines)


def _quantlib_surface() -> Any:
    days, strikes = np.rint(surfaces.MATURITIES * 365) / 365, np.geomspace(3, 1000, 300)
    volatilities = ql.Matrix(surfaces.implied(strikes[:, None], days).tolist())
    dates = [*map(quantlib.date, days)]
    surface = ql.BlackVarianceSurface(
        quantlib.TODAY, ql.NullCalendar(), dates, strikes.tolist(), volatilities, quantlib.DAY_COUNT
    )
    surface.setInterpolation("bicubic")
    surface.enableExtrapolation()
    return ql.BlackVolTermStructureHandle(surface)


def _quantlib_table() -> Any:
    """The exact local volatility, tabulated beforehand: the quickest way to feed its engine."""
    years, prices = np.linspace(0.03, 1.42, 140) ** 2, np.geomspace(3, 1000, 1500)
    table = ql.Matrix(np.sqrt(surfaces.local_variance(prices[:, None], years)).tolist())
    local = ql.FixedLocalVolSurface(quantlib.TODAY, years.tolist(), prices.tolist(), table, quantlib.DAY_COUNT)
    local.enableExtrapolation()
    return ql.LocalVolTermStructureHandle(local)


def _local() -> None:
    book = books.standard_book(LOCAL_ROWS).assign(**surfaces.MARKET, volatility_model="local")
    book["maturity"] = book["maturity"].clip(upper=2)
    sample, book = book[:JUDGED_ROWS], book.drop(columns="volatility")
    prices, seconds = race({"ours": ours(book, surface=surfaces.SKEWED)}, rounds=3)
    limit = gl.price(book[:JUDGED_ROWS], surface=surfaces.SKEWED, tolerance=2e-7, outputs=["price"])["price"]
    error = rms(prices["ours"][:JUDGED_ROWS] - limit)

    spot, rates = ql.QuoteHandle(ql.SimpleQuote(100)), map(quantlib.flat, (surfaces.YIELD, surfaces.RATE))
    process = ql.GeneralizedBlackScholesProcess(spot, *rates, _quantlib_surface(), _quantlib_table())
    runs = {
        size: quantlib.timed_prices(
            sample,
            lambda *_, size=size: ql.FdBlackScholesVanillaEngine(
                process, size, size, 2, ql.FdmSchemeDesc.Douglas(), True
            ),
        )
        for size in GRIDS
    }
    # Each is judged by its own limit, since the two read the surface differently. Its order is 1.
    its_limit = 2 * runs[GRIDS[-1]][0] - runs[GRIDS[-2]][0]
    lines = [["ours", seconds["ours"] * 1e3, error, ""]]
    for size, (theirs, taken) in runs.items():
        lines.append([f"QuantLib, {size} x {size}", taken * 1e3, rms(theirs - its_limit), taken / seconds["ours"]])
    print_table(["Americans under local volatility", "milliseconds", "RMS error", "our speed"], lines)
    print(f"The two limits are {rms(limit - its_limit):.1e} apart.\n")


def _repricing() -> None:
    lines, quarters = [], np.arange(0.1, 2, 0.25)
    for amount in (0, 0.5, 1.5, 2.5):
        dividends = pd.DataFrame({"underlying": "A", "time": quarters, "amount": amount})
        misses = surfaces.repricing_misses(np.linspace(0.02, 2, 34), surface=surfaces.SKEWED, dividends=dividends)
        lines.append([f"{4 * amount:g}%", 100 * rms(misses), 100 * np.abs(misses).max()])
    print_table(["cash dividends a year", "RMS miss of Europeans, in points", "the worst"], lines)


def main() -> None:
    _term()
    _local()
    _repricing()
