"""Implied volatility beside QuantLib's, and what a spot ladder costs."""

import time
from typing import Any

import numpy as np
import pandas as pd

import gpu_lattice as gl
from bench import quantlib
from bench.books import standard_book
from bench.timing import ours, print_table, race
from tests.calibration.chains import chain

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


def _fits() -> None:
    """On a chain of SPY's size, and on many small ones."""
    large = chain(days=np.geomspace(2, 850, 30).round(), strikes=np.arange(55, 145, 0.75), level=0.2)
    small = chain()
    books = {count: pd.concat(small.assign(underlying=f"U{n}") for n in range(count)) for count in (100, 400)}
    fit = {"function": gl.calibrate, "column": "fit_error", "model": "surface"}
    contenders = {
        "yardstick": lambda: quantlib.timed_prices(standard_book(5_000), quantlib.fixed_point("fast")),
        "surface": ours(large, **fit),
        "svi": ours(large, **fit | {"model": "svi"}),
        "one core": ours(books[100], **fit),
        **{count: ours(book, **fit, threads=None) for count, book in books.items()},
    }
    _, seconds = race(contenders, rounds=2)
    quoted = (large["bid"] > 0).mean()
    print(
        f"Model surface takes {seconds['surface'] / quoted / seconds['yardstick']:.1f} yardsticks a quote with a bid."
    )
    print(f"Model svi takes {seconds['svi'] * len(large) / large['maturity'].nunique() * 1e3:.0f} ms a smile.")
    print(f"On all cores 100 underlyings go {seconds['one core'] / seconds[100]:.1f}x as fast as on one, ", end="")
    print(f"and 400 take {4 * seconds[400] / seconds[100]:.1f}x their time.\n")


def main() -> None:
    _fits()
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
