"""Implied volatility beside QuantLib's, and what a spot ladder costs."""

import time
from typing import Any

import numpy as np
import pandas as pd

import gpu_lattice as gl
from bench import quantlib
from bench.books import standard_book
from bench.timing import ours, print_table, race

ROWS, PEER_ROWS = 50_000, 200


def _quantlib_implied(book: pd.DataFrame) -> tuple[Any, float]:
    found, seconds = np.full(len(book), np.nan), 0.0
    for place, row in enumerate(book.itertuples()):
        option, process = quantlib.option(row), quantlib.process(row._replace(volatility=0.3))
        start = time.perf_counter()
        try:
            found[place] = option.impliedVolatility(row.market_price, process)
        except RuntimeError:  # no volatility gives this quote on its grid
            continue
        finally:
            seconds += time.perf_counter() - start
    return found, seconds / len(book)


def main() -> None:
    book = standard_book(ROWS)
    truth = gl.price(book, tolerance=2e-7, outputs=["price", "vega"])
    quotes, telling = book.assign(market_price=truth["price"]), truth["vega"] > 5
    volatilities, seconds = race(
        {
            "QuantLib impliedVolatility": lambda: _quantlib_implied(quotes[:PEER_ROWS]),
            "implied": ours(quotes, gl.implied, "implied_volatility"),
            "price": ours(book),
            "ladder": ours(book[:10_000], gl.sweep, spot_shift=np.linspace(-0.1, 0.1, 21)),
        }
    )
    rows = []
    for name in ("QuantLib impliedVolatility", "implied"):
        judged = slice(len(volatilities[name]))
        error = np.abs(volatilities[name] - book["volatility"][judged])[telling[judged]].max()
        rows.append([name, f"{1 / seconds[name]:,.0f}", f"{error:.1e}"])
    print_table(["solver", "quotes a second", "worst error where vega > 5"], rows)
    print(f"implied costs {seconds['implied'] / seconds['price']:.1f}x pricing.")
    print(f"A 21-point ladder, from -10% to 10%, costs {seconds['ladder'] / seconds['price']:.1f}x one price.\n")
