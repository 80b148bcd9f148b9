"""Book rows as QuantLib instruments. Times must be whole days of a 365-day year."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import QuantLib as ql

TODAY = ql.Date(5, 1, 2026)
DAY_COUNT = ql.Actual365Fixed()
ql.Settings.instance().evaluationDate = TODAY

Engine = Callable[[Any, Any], Any]  # from a process and its row


def date(years: float) -> Any:
    assert abs(years * 365 - round(years * 365)) < 1e-6, "QuantLib would move this time to a whole day"
    return TODAY + round(years * 365)


def flat(rate: float) -> Any:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAY_COUNT))


def process(row: Any, rates: Any = None) -> Any:
    volatility = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), row.volatility, DAY_COUNT)
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(row.spot))
    return ql.BlackScholesMertonProcess(spot, flat(row.dividend_yield), rates or flat(row.rate), volatility)


def payoff(row: Any) -> Any:
    sign, kind = ql.Option.Call if row.type == "call" else ql.Option.Put, getattr(row, "payoff", "vanilla")
    if kind == "cash_or_nothing":
        return ql.CashOrNothingPayoff(sign, row.strike, row.cash)
    return (ql.AssetOrNothingPayoff if kind == "asset_or_nothing" else ql.PlainVanillaPayoff)(sign, row.strike)


def exercise(row: Any) -> Any:
    if row.exercise == "bermudan":
        return ql.BermudanExercise(sorted({*map(date, row.exercise_times), date(row.maturity)}))
    if row.exercise == "american":
        return ql.AmericanExercise(TODAY, date(row.maturity))
    return ql.EuropeanExercise(date(row.maturity))


def option(row: Any) -> Any:
    return ql.VanillaOption(payoff(row), exercise(row))


def barrier_option(row: Any) -> Any:
    down = not np.isnan(row.lower_barrier)
    kind = getattr(ql.Barrier, ("Down" if down else "Up") + row.knock.title())
    return ql.BarrierOption(
        kind, row.lower_barrier if down else row.upper_barrier, row.rebate, payoff(row), exercise(row)
    )


def asian_option(row: Any) -> Any:
    geometric = getattr(row, "average", "") == "geometric"
    mean, nothing_yet = (ql.Average.Geometric, 1.0) if geometric else (ql.Average.Arithmetic, 0.0)
    return ql.DiscreteAveragingAsianOption(
        mean, nothing_yet, 0, [*map(date, row.fixing_times)], payoff(row), exercise(row)
    )


def dividends(row: Any) -> Any:
    return ql.DividendVector([date(time) for time in row.dividend_times], list(row.dividend_amounts))


def fixed_point(scheme: str) -> Engine:
    """Andersen, Lake and Offengenden's method, at the scheme `fast`, `accurate` or `highPrecision`."""
    settings = getattr(ql.QdFpAmericanEngine, f"{scheme}Scheme")()
    return lambda process, row: ql.QdFpAmericanEngine(process, settings)


def binomial(tree: str, steps: int) -> Engine:
    return lambda process, row: ql.BinomialVanillaEngine(process, tree, steps)


def timed_prices(book: pd.DataFrame, engine: Engine, instrument: Callable[[Any], Any] = option) -> tuple[Any, float]:
    """The prices, and the seconds per row spent in `NPV` alone."""
    prices, seconds = [], 0.0
    for row in book.itertuples():
        contract = instrument(row)
        contract.setPricingEngine(engine(process(row), row))
        start = time.perf_counter()
        value = contract.NPV()
        seconds += time.perf_counter() - start
        prices.append(value)
    return np.array(prices), seconds / len(book)


def prices(book: pd.DataFrame, engine: Engine, instrument: Callable[[Any], Any] = option) -> Any:
    return timed_prices(book, engine, instrument)[0]
