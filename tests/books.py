"""Books and comparisons that several test files share."""

from pathlib import Path

import numpy as np
import pandas as pd

from bench import books
from bench.books import standard_book

PUT = {
    "type": "put",
    "exercise": "american",
    "spot": 100.0,
    "strike": 105.0,
    "maturity": 1.0,
    "volatility": 0.3,
    "rate": 0.05,
}
DATA = Path(__file__).parent / "data"
GREEKS = ["delta", "gamma", "theta", "vega", "rho", "dividend_rho"]
PRICE_ONLY = {"outputs": ["price"]}


def reference(name):
    return pd.read_csv(DATA / f"{name}.csv")


def book_of(*changes):
    """One row of PUT for each dict of changes."""
    return pd.DataFrame([PUT | change for change in changes or [{}]])


def scale(book):
    return np.fmax(book["spot"].abs(), book["strike"].abs())


def assert_within(results):
    assert len(results) > 0
    missed = results[~((results["price"] - results["expected_price"]).abs() <= results["within"])]
    assert missed.empty, missed.dropna(axis=1, how="all").T
    assert set(results["status"]) == {"ok"}


def assert_same_results(results, expected):
    assert list(results["status"]) == list(expected["status"])
    np.testing.assert_allclose(results["price"] / scale(results), expected["price"] / scale(results), rtol=0, atol=1e-9)
    for greek in set(GREEKS).intersection(results):
        np.testing.assert_allclose(results[greek], expected[greek], rtol=1e-5, atol=1e-4, err_msg=greek)
    for name in {"boundary", "boundary_far"}.intersection(results):
        assert list(results[name].isna()) == list(expected[name].isna())
        flat = [np.concatenate([[], *table[name].dropna()]) for table in (results, expected)]
        np.testing.assert_allclose(*flat, rtol=1e-6, err_msg=name)


def differences(price, book, step=1e-3):
    """Greeks by central differences of `price`, a function of a book."""

    def slope(column, size):
        up, down = (price(book.assign(**{column: book[column] + move})) for move in (size, -size))
        return (up - down) / (2 * size), (up + down - 2 * price(book)) / size**2

    delta, gamma = slope("spot", 3 * step * book["spot"])
    others = {"vega": "volatility", "rho": "rate", "dividend_rho": "dividend_yield"}
    return {"delta": delta, "gamma": gamma} | {greek: slope(column, step)[0] for greek, column in others.items()}


def mixed_book(rows, seed=0):
    """`rows` of every kind that the dated lattice and the barrier formulas price. Some need `books.CURVE`."""
    american = standard_book(rows, seed)
    american["maturity"] = american["maturity"].clip(upper=1)
    european, bermudan, touch = (
        american.assign(exercise="european"),
        books.as_bermudan(american),
        books.as_digital(american),
    )
    knocked = [books.with_barriers(book, seed, knock=knock) for book in (european, american) for knock in ("in", "out")]
    kinds = [
        *(
            books.with_dividends(book, seed, model)
            for book in (european, american, bermudan)
            for model in ("spot", "escrowed")
        ),
        *knocked,
        *map(books.watched_on_dates, knocked),
        *map(books.with_dividends, knocked),
        books.with_barriers(american, seed, sides="both"),
        books.with_barriers(bermudan, seed),
        books.with_barriers(touch, seed),
        books.watched_on_dates(books.with_barriers(touch, seed, knock="in")),
        books.with_dividends(touch, seed),
        books.as_digital(bermudan),
        books.mean_reverting(american, seed),
        books.mean_reverting(knocked[1], seed),
        american.assign(payoff="forward"),
        american.assign(rate=np.nan),
        american,
    ]
    return pd.concat(kinds, ignore_index=True)
