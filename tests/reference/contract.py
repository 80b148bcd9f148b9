"""Reads a row in the library's columns into the terms of a contract. docs/contracts.md says what they mean."""

from dataclasses import dataclass

import numpy as np

SAME_TIME = 1e-9  # Years. Tables round their times, so two that are this close are one date.


def cell(row, name, default=None):
    """The row's value in a column, or the default if that is missing or empty."""
    value = row.get(name)
    if value is None or (isinstance(value, str) and not value) or (np.ndim(value) == 0 and value != value):
        return default
    return value


def numbers(row, name):
    """A list column as an array. It may be a list, one number, or text such as `0.25;0.5`."""
    value = cell(row, name, [])
    return np.array(value.split(";") if isinstance(value, str) else value, float).reshape(-1)


def snapped(times, dates):
    """The times, with each that is all but equal to one of the dates replaced by that date."""
    times = np.array(times, float)
    for date in dates:
        times[np.abs(times - date) < SAME_TIME] = date
    return times


@dataclass(frozen=True)
class Contract:
    """What is paid and when. A barrier that the contract lacks is infinite."""

    sign: float  # 1 for a call and -1 for a put.
    exercise: str
    payoff: str
    strike: float
    cash: float
    maturity: float
    exercise_times: frozenset
    knock: str
    lower: float
    upper: float
    rebate: float
    monitoring_times: frozenset

    @property
    def digital(self):
        return self.payoff in ("cash_or_nothing", "asset_or_nothing")

    @property
    def one_touch(self):
        return self.digital and self.exercise == "american"

    @property
    def free_boundary(self):
        """Whether the holder may choose to exercise at any moment."""
        return self.exercise == "american" and not self.digital

    @property
    def continuous_barrier(self):
        return self.knock != "none" and not self.monitoring_times

    def watched(self, time):
        return self.continuous_barrier or time in self.monitoring_times

    def beyond_barrier(self, price):
        return (price <= self.lower) | (price >= self.upper)

    def in_the_money(self, price):
        return self.sign * (price - self.strike) >= 0

    def proceeds(self, price):
        """What exercise pays, if it is allowed at this price."""
        if self.digital:
            return price if self.payoff == "asset_or_nothing" else np.full(np.shape(price), self.cash)
        return self.sign * (price - self.strike)

    def at_expiry(self, price):
        return np.where(self.in_the_money(price) | (self.payoff == "forward"), self.proceeds(price), 0.0)


def read_contract(row):
    maturity, knock = float(row["maturity"]), cell(row, "knock", "none")
    if maturity <= 0:
        raise ValueError("the maturity must be positive")
    dates = [maturity, *snapped(numbers(row, "dividend_times"), [maturity])]
    exercise_times = snapped(numbers(row, "exercise_times"), dates) if row["exercise"] == "bermudan" else []
    barriers = {} if knock == "none" else row
    return Contract(
        sign={"call": 1.0, "put": -1.0}[row["type"]],
        exercise=row["exercise"],
        payoff=cell(row, "payoff", "vanilla"),
        strike=float(cell(row, "strike", np.nan)),
        cash=float(cell(row, "cash", np.nan)),
        maturity=maturity,
        exercise_times=frozenset(exercise_times),
        knock=knock,
        lower=float(cell(barriers, "lower_barrier", -np.inf)),
        upper=float(cell(barriers, "upper_barrier", np.inf)),
        rebate=float(cell(barriers, "rebate", 0.0)),
        monitoring_times=frozenset(snapped(numbers(barriers, "monitoring_times"), [*dates, *exercise_times])),
    )
