"""Each family of real contracts beside QuantLib's finite differences, at equal error."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import QuantLib as ql

import gpu_lattice as gl
from bench import books, quantlib
from bench.timing import ours, print_table, race, rms

ROWS, JUDGED_ROWS = 10_000, 12
GRIDS = (50, 100, 200, 400, 800, 1600)  # QuantLib's nodes, and as many time steps


class Family(NamedTuple):
    book: pd.DataFrame
    engine: Callable[[Any, Any, int], Any]  # from a process, its row and the size of the grid
    instrument: Callable[[Any], Any] = quantlib.option


def _vanilla(process: Any, row: Any, size: int) -> Any:
    return ql.FdBlackScholesVanillaEngine(process, size, size, 2)


def _with_dividends(process: Any, row: Any, size: int) -> Any:
    model = getattr(ql.FdBlackScholesVanillaEngine, row.dividend_model.title())
    scheme = ql.FdmSchemeDesc.Douglas()
    return ql.FdBlackScholesVanillaEngine(
        process, quantlib.dividends(row), size, size, 2, scheme, False, -ql.nullDouble(), model
    )


def _on_curve(_: Any, row: Any, size: int) -> Any:
    years, rates = [0, *books.CURVE["maturity"], 10], [0, *books.CURVE["rate"], books.CURVE["rate"].iloc[-1]]
    curve = ql.DiscountCurve(
        [*map(quantlib.date, years)], np.exp(-np.multiply(years, rates)).tolist(), quantlib.DAY_COUNT
    )
    return _vanilla(quantlib.process(row, ql.YieldTermStructureHandle(curve)), row, size)


def _barrier(process: Any, row: Any, size: int) -> Any:
    return ql.FdBlackScholesBarrierEngine(process, quantlib.dividends(row), size, size, 2)


def _reverting(_: Any, row: Any, size: int) -> Any:
    process = ql.OrnsteinUhlenbeckProcess(row.reversion_speed, row.normal_volatility, row.spot, row.reversion_level)
    return ql.FdOrnsteinUhlenbeckVanillaEngine(process, quantlib.flat(row.rate).currentLink(), size, size, 2)


def families() -> dict[str, Family]:
    american = books.standard_book(ROWS)
    european = american.assign(exercise="european")
    reverting = books.mean_reverting(american).assign(volatility=0.0, normal_volatility=60 * american["volatility"])
    return {
        "American, spot dividends": Family(books.with_dividends(american), _with_dividends),
        "American, escrowed dividends": Family(books.with_dividends(american, model="escrowed"), _with_dividends),
        "Bermudan": Family(books.as_bermudan(american), _vanilla),
        "American on a curve": Family(american.assign(rate=np.nan), _on_curve),
        "knock-out, dividends": Family(
            books.with_dividends(books.with_barriers(european)), _barrier, quantlib.barrier_option
        ),
        "digital, dividends": Family(books.with_dividends(books.as_digital(european)), _with_dividends),
        "American, mean reversion": Family(reverting, _reverting),
    }


def _line(name: str, family: Family) -> list[Any]:
    sample = family.book[:JUDGED_ROWS]
    truth = gl.price(sample, curve=books.CURVE, tolerance=1e-7, outputs=["price"])["price"]
    prices, seconds = race({"ours": ours(family.book, curve=books.CURVE)}, rounds=3)
    error = rms(prices["ours"][:JUDGED_ROWS] - truth)
    for size in GRIDS:
        theirs, taken = quantlib.timed_prices(
            sample, lambda process, row, size=size: family.engine(process, row, size), family.instrument
        )
        if equal := rms(theirs - truth) <= error:
            break
    ratio = f"{'' if equal else 'over '}{taken / seconds['ours']:.0f}x"
    return [
        name,
        f"{seconds['ours'] * 1e6:.0f}",
        f"{error:.1e}",
        size,
        f"{taken * 1e6:.0f}",
        f"{rms(theirs - truth):.1e}",
        ratio,
    ]


def main() -> None:
    header = ["family", "microseconds", "RMS error", "QuantLib's grid", "its microseconds", "its RMS error", "speed"]
    print_table(header, [_line(name, family) for name, family in families().items()])
    book = books.standard_book(ROWS)
    _, seconds = race({"with": ours(books.with_dividends(book)), "without": ours(book)})
    print(f"An American with quarterly dividends costs {seconds['with'] / seconds['without']:.1f}x one without.\n")
