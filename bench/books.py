"""The books that speed and accuracy are quoted on."""

import numpy as np
import pandas as pd

from gpu_lattice._cli.listed_book import LISTED_CURVE as LISTED_CURVE
from gpu_lattice._cli.listed_book import listed_book


def standard_book(rows: int, seed: int = 0) -> pd.DataFrame:
    """American calls and puts, mostly within a year of expiry and mostly with a dividend yield."""
    random = np.random.default_rng(seed)
    days = np.where(random.random(rows) < 0.75, random.integers(7, 366, rows), random.integers(366, 1096, rows))
    return pd.DataFrame(
        {
            "type": random.choice(["call", "put"], rows),
            "exercise": "american",
            "spot": 100.0,
            "strike": random.uniform(70, 130, rows),
            "maturity": days / 365,
            "volatility": random.uniform(0.1, 0.6, rows),
            "rate": random.uniform(0.005, 0.08, rows),
            "dividend_yield": np.where(random.random(rows) < 0.75, random.uniform(0, 0.06, rows), 0),
        }
    )


def _days_within(book: pd.DataFrame, random: np.random.Generator, count: int) -> list[list[float]]:
    lives = np.rint(book["maturity"] * 365).astype(int)
    return [sorted({*(random.integers(1, life + 1, count) / 365)}) for life in lives]


def wide_book(rows, seed=0):
    """Far outside the standard book: negative rates, days to decades, quiet to wild."""
    random, book = np.random.default_rng(seed), standard_book(rows, seed)
    book["exercise"] = random.choice(["american", "european"], rows, p=[0.85, 0.15])
    book["volatility"] = np.exp(random.uniform(np.log(0.04), np.log(1.0), rows))
    book["maturity"] = np.ceil(np.exp(random.uniform(0, np.log(3650), rows))) / 365
    book["strike"] = 100 * np.exp(random.normal(size=rows) * book["volatility"] * np.sqrt(book["maturity"]))
    book["rate"], book["dividend_yield"] = random.uniform(-0.04, 0.1, (2, rows))
    return book


def with_dividends(book: pd.DataFrame, seed: int = 0, model: str = "spot") -> pd.DataFrame:
    """Quarterly, from 0.4 to 2 on the spot of 100, in place of the yield."""
    random, lives = np.random.default_rng(seed), np.rint(book["maturity"] * 365).astype(int)
    times = [np.arange(random.integers(1, min(life, 92)), life, 91) / 365 for life in lives]
    amounts = [np.full(len(dates), random.uniform(0.4, 2)) for dates in times]
    return book.assign(dividend_yield=0.0, dividend_times=times, dividend_amounts=amounts, dividend_model=model)


def as_bermudan(book: pd.DataFrame, seed: int = 0) -> pd.DataFrame:
    return book.assign(exercise="bermudan", exercise_times=_days_within(book, np.random.default_rng(seed), 5))


def with_barriers(book: pd.DataFrame, seed: int = 0, sides: str = "one", knock: str = "out") -> pd.DataFrame:
    random = np.random.default_rng(seed)
    lower, upper, down = (
        random.uniform(70, 97, len(book)),
        random.uniform(103, 135, len(book)),
        random.random(len(book)) < 0.5,
    )
    return book.assign(
        knock=knock,
        lower_barrier=np.where(down | (sides == "both"), lower, np.nan),
        upper_barrier=np.where(~down | (sides == "both"), upper, np.nan),
        rebate=random.choice([0.0, 1.0, 2.0], len(book)),
    )


def watched_on_dates(book: pd.DataFrame, seed: int = 0) -> pd.DataFrame:
    return book.assign(monitoring_times=_days_within(book, np.random.default_rng(seed + 1), 8))


def as_digital(book: pd.DataFrame) -> pd.DataFrame:
    return book.assign(payoff="cash_or_nothing", cash=10.0)


def mean_reverting(book: pd.DataFrame, seed: int = 0) -> pd.DataFrame:
    """The noise is proportional, normal, or half of each."""
    random = np.random.default_rng(seed)
    normal = random.choice([0, 0.5, 1], len(book))
    return book.assign(
        reversion_speed=random.uniform(0.5, 4, len(book)),
        reversion_level=random.uniform(85, 115, len(book)),
        normal_volatility=normal * book["volatility"] * 60,
        volatility=(1 - normal) * book["volatility"],
    )


def as_asian(book: pd.DataFrame, fixings: int = 0, **terms: str) -> pd.DataFrame:
    """With `fixings` on evenly spread whole days, or continuous."""
    lives = np.rint(book["maturity"] * 365)
    times = [np.unique(np.ceil(np.arange(1, fixings + 1) * life / max(fixings, 1))) / 365 for life in lives]
    return book.assign(**{"payoff": "asian", "fixing_times": times} | terms)


CURVE = pd.DataFrame({"maturity": np.array([91, 365, 730]) / 365, "rate": [0.055, 0.045, 0.035]})

# On a spot of 100, a Greek may be off by this plus half a percent of it.
GREEK_LIMITS = {"delta": 2e-4, "gamma": 2e-4, "theta": 0.01, "vega": 0.05, "rho": 0.05}


def listed_rows(rows: int, seed: int = 0) -> pd.DataFrame:
    """Listed positions on a spot of 100, each with its own terms, so that only `LISTED_CURVE` goes with them."""
    book, tables = listed_book(rows, seed, names=rows)
    book, paid = book.merge(tables["market"], on="underlying"), dict(list(tables["dividends"].groupby("underlying")))
    times, amounts = [], []
    for row in book.itertuples():
        within = paid.get(row.underlying, tables["dividends"][:0])
        within = within[within["time"] <= row.maturity]
        times.append(within["time"].to_numpy())
        amounts.append(within["amount"].to_numpy() * 100 / row.spot)
    book = book.assign(strike=book["strike"] * 100 / book["spot"], spot=100.0)
    return book.assign(dividend_times=times, dividend_amounts=amounts).drop(columns="underlying")
