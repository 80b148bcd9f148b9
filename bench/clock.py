"""What the clock costs: the listed book with dated expiries, and an event each quarter for each name."""

import numpy as np
import pandas as pd

import gpu_lattice as gl
from bench import books
from bench.timing import ours, print_table, race

ROWS, TODAY = 30_000, pd.Timestamp("2026-03-18")


def with_dates(book: pd.DataFrame, tables: dict[str, pd.DataFrame]) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """Expiries and ex-dates from `TODAY`, in place of years."""

    def dates(years: pd.Series) -> pd.Series:
        return TODAY + pd.to_timedelta(np.rint(years * 365), "D")

    dividends = tables["dividends"].assign(date=dates(tables["dividends"]["time"])).drop(columns="time")
    return book.assign(expiry=dates(book["maturity"])).drop(columns="maturity"), tables | {"dividends": dividends}


def dated_listed_book(rows: int) -> tuple[pd.DataFrame, dict[str, pd.DataFrame], pd.DataFrame]:
    """The book, its market tables, and its events."""
    (book, tables), random = with_dates(*books.listed_book(rows)), np.random.default_rng(1)
    names = tables["market"]["underlying"]
    days = np.add.outer(random.integers(1, 92, len(names)), 91 * np.arange(8)).ravel()
    events = {"underlying": names.repeat(8), "date": TODAY + pd.to_timedelta(days, "D"), "timing": "after_close"}
    # A move is a share of its name's volatility, so that it fits into the variance of the shortest expiries.
    levels = book.groupby("underlying")["volatility"].min().reindex(names).fillna(0.2).to_numpy()
    return book, tables, pd.DataFrame(events | {"move": 0.12 * levels.repeat(8)})


def main() -> None:
    book, tables, events = dated_listed_book(ROWS)
    actual = gl.Market(valuation_date=TODAY, calendar="XNYS", **tables)
    markets = {
        "actual": actual,
        "events": actual.replace(events=events),
        "trading": actual.replace(clock="trading", events=events),
    }
    undated, in_years = books.listed_book(ROWS)
    contenders = {}
    for work, outputs in (("Price", ["price"]), ("Default outputs", None)):
        contenders[work, "undated"] = ours(undated, market=gl.Market(**in_years), outputs=outputs)
        contenders |= {(work, name): ours(book, market=market, outputs=outputs) for name, market in markets.items()}
    _, seconds = race(contenders)
    lines = [
        [
            work,
            seconds[work, "actual"] / seconds[work, "undated"],
            *(seconds[work, name] / seconds[work, "actual"] for name in ("events", "trading")),
        ]
        for work in ("Price", "Default outputs")
    ]
    print_table(
        [
            "cost",
            "actual, in the undated book's",
            "with events, in the actual's",
            "trading with events, in the actual's",
        ],
        lines,
    )
