"""Random rows of the kinds that the tables hold. Their `expected_*` columns are left empty."""

import numpy as np
import pandas as pd

from bench import books
from tests.reference import ssvi
from tests.reference.tables import scale_of

WITHIN = 2e-5  # As a share of the scale, like the rows that these extend.
SMILE_WITHIN = {"local": 0.02, "term": 0.004}
PRICE_AND_GREEKS = ("price", *books.GREEK_LIMITS)


def _expecting(book, *outputs):
    return book.assign(**{f"expected_{output}": np.nan for output in outputs})


def _with_band(book):
    return _expecting(book, "price").assign(within=[WITHIN * scale_of(row) for row in book.to_dict("records")])


def _either(book, other, random, share=0.5):
    """Each row from `other` with this probability, and otherwise from `book`."""
    chosen = random.random(len(book)) < share
    return pd.concat([book[~chosen], other[chosen]]).sort_index()


def _dividends(book, seed, random):
    return _with_band(books.with_dividends(book, seed, random.choice(["spot", "escrowed"], len(book))))


def _processes(book, seed, random):
    book = book.assign(exercise=random.choice(["european", "american"], len(book)), dividend_yield=0.0)
    return _with_band(books.mean_reverting(book, seed))


def _forwards(book, seed, _):
    return _with_band(books.watched_on_dates(books.with_barriers(book.assign(payoff="forward"), seed), seed))


def _listed_boundary(book, seed, _):
    puts = books.listed_rows(len(book), seed).assign(type="put", exercise="american")
    return _expecting(puts, "least", "most")


def _mixed(book, _, random):
    rows, seeds = len(book), iter(random.integers(2**31, size=5))
    payoffs = random.choice(["vanilla", "forward", "cash_or_nothing", "asset_or_nothing"], rows, p=[0.6, 0.2, 0.1, 0.1])
    book = book.assign(payoff=payoffs, cash=np.where(payoffs == "cash_or_nothing", 10.0, np.nan))
    book = _either(book, book.assign(exercise="european"), random, 0.3)
    book = _either(book, books.as_bermudan(book, next(seeds)), random, 0.3)
    book = _either(book, book.assign(rate=np.nan), random, 0.25)
    knocked = books.with_barriers(book, next(seeds), knock=random.choice(["in", "out"], rows))
    book = _either(book, _either(knocked, books.watched_on_dates(knocked, next(seeds)), random), random, 0.7)
    paying = books.with_dividends(book, next(seeds))
    book = _either(_either(book, books.mean_reverting(book, next(seeds)), random, 0.3), paying, random, 0.4)
    return _expecting(book, *PRICE_AND_GREEKS)


def _smile(book, seed, random):
    rows = len(book)
    book = book.drop(columns="volatility").assign(
        **ssvi.MARKET,
        strike=random.uniform(88, 112, rows),
        maturity=random.choice(ssvi.SAMPLES.query("0.3 < maturity < 1.7")["maturity"].unique(), rows),
        volatility_model=random.choice(list(SMILE_WITHIN), rows),
    )
    book = _either(book, books.with_barriers(book.assign(exercise="european"), seed).assign(rebate=0.0), random)
    return _expecting(book, "price").assign(within=book["volatility_model"].map(SMILE_WITHIN))


DRAWS = {
    "dividends": _dividends,
    "bermudan": lambda book, seed, _: _with_band(books.as_bermudan(book, seed)),
    "curve": lambda book, *_: _with_band(book.drop(columns="rate")),
    "barrier_american": lambda book, seed, _: _with_band(books.with_barriers(book, seed)),
    "processes": _processes,
    "listed": lambda book, seed, _: _expecting(books.listed_rows(len(book), seed), *PRICE_AND_GREEKS),
    "listed_boundary": _listed_boundary,
    "forwards": _forwards,
    "mixed": _mixed,
    "smile": _smile,
}


def draw(name, rows, seed=0):
    """New rows for a table. The same arguments give the same rows."""
    random = np.random.default_rng(seed)
    book_seed, terms_seed = (int(each) for each in random.integers(2**31, size=2))
    return DRAWS[name](books.standard_book(rows, book_seed), terms_seed, random)
