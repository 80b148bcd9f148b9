"""Asians beside QuantLib's finite differences, and the memory that a book of them takes."""

from typing import Any

import QuantLib as ql

import gpu_lattice as gl
from bench import books, quantlib
from bench.memory import peak_megabytes
from bench.timing import ours, print_table, race, rms

ROWS, JUDGED_ROWS = 200, 10


def _finite_differences(process: Any, row: Any) -> Any:
    return ql.FdBlackScholesAsianEngine(process, 100, 200, 100)


def main() -> None:
    american = books.standard_book(ROWS)
    monthly, continuous = books.as_asian(american.assign(exercise="european"), fixings=12), books.as_asian(american)
    sample = monthly[:JUDGED_ROWS]
    daily = books.as_asian(american[:JUDGED_ROWS].assign(exercise="european", maturity=3.0), fixings=756)
    contenders = {
        "12 fixings, QuantLib at 100 x 200 x 100": lambda: quantlib.timed_prices(
            sample, _finite_differences, quantlib.asian_option
        ),
        "12 fixings": ours(monthly),
        "American, continuous": ours(continuous),
        **{f"{payoff}, 756 daily fixings": ours(daily.assign(payoff=payoff)) for payoff in ("asian", "lookback")},
    }
    prices, seconds = race(contenders, rounds=2)
    truths = [
        gl.price(book, tolerance=5e-6, outputs=["price"])["price"]
        for book in (sample, sample, continuous[:JUDGED_ROWS], daily, daily.assign(payoff="lookback"))
    ]
    rows = [
        [name, seconds[name] * 1e3, f"{rms(prices[name][:JUDGED_ROWS] - truth):.1e}"]
        for name, truth in zip(contenders, truths, strict=True)
    ]
    print_table(["pricer", "milliseconds a row", "RMS error"], rows)
    print(f"12 fixings: {rows[0][1] / rows[1][1]:.0f}x QuantLib.")
    program = "gl.price(books.as_asian(books.standard_book(10_000).assign(exercise='european'), 12), outputs=['price'])"
    megabytes, _ = peak_megabytes("-c", f"import gpu_lattice as gl; from bench import books; {program}")
    print(f"10,000 Asians peak at {megabytes:.0f} MB.\n")
