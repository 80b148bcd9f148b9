"""Reads a row and its market into the process that the price follows.

The state X is the price less any escrow of dividends, and dX = (a + bX) dt + (c + volatility X) dW(clock(t)). The
clock is calendar time, unless a cumulative variance is given. It then runs in proportion to that, and reaches the
maturity at maturity.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tests.reference.contract import SAME_TIME, cell, numbers, snapped


@dataclass(frozen=True)
class Model:
    spot: float
    volatility: float  # With a local volatility, this is a shift of it.
    normal_volatility: float
    local_volatility: Callable | None
    clock_times: np.ndarray
    clock_readings: np.ndarray
    curve_times: np.ndarray
    curve_interest: np.ndarray  # Minus the log of the discount factor.
    dividend_yield: float
    intercept: float
    slope: float | None  # None stands for the rate less the yield.
    dividends: dict
    escrowed: bool
    rate_shift: float = 0.0

    def interest(self, time):
        """The integral of the short rate from today."""
        return np.interp(time, self.curve_times, self.curve_interest) + self.rate_shift * time

    def growth(self, time):
        """The integral of the drift's slope b from today."""
        return self.interest(time) - self.dividend_yield * time if self.slope is None else self.slope * time

    def clock(self, time, side="right"):
        """The clock's reading just after a time, or with `side="left"` just before it."""
        times, readings = self.clock_times, self.clock_readings
        index = np.searchsorted(times, time, side)
        if index in (0, len(times)):
            return readings[min(index, len(times) - 1)]
        return np.interp(time, times[index - 1 : index + 1], readings[index - 1 : index + 1])

    @property
    def jump_times(self):
        return self.clock_times[1:][(np.diff(self.clock_times) == 0) & (np.diff(self.clock_readings) > 0)]

    def escrow(self, time, first_date):
        """The value at `time` of the escrowed dividends that go ex on or after `first_date`."""
        if not self.escrowed:
            return 0.0 * time
        today = sum(paid * np.exp(-self.interest(date)) for date, paid in self.dividends.items() if date >= first_date)
        return today * np.exp(self.interest(time))

    def escrow_after(self, time):
        """The escrow at a time, once any dividend of that date has left it."""
        return self.escrow(time, time + SAME_TIME / 2)

    def drop(self, time):
        """How far the state falls on a date."""
        return 0.0 if self.escrowed else self.dividends.get(time, 0.0)

    @property
    def start(self):
        """Today's state."""
        return self.spot - self.escrow_after(0.0)

    def noise(self, state, time):
        """The coefficient of dW."""
        volatility = self.volatility
        if self.local_volatility:
            volatility = volatility + self.local_volatility(np.maximum(state, np.finfo(float).eps * self.spot), time)
        return self.normal_volatility + volatility * state


def _read_curve(row, curve, maturity):
    """The log discount factor is linear between the points, and beyond the last its zero rate holds."""
    if (rate := cell(row, "rate")) is not None:
        curve = {"maturity": [maturity], "rate": [rate]}
    if curve is None:
        raise ValueError("a row without a rate needs a curve")
    times, rates = (np.asarray(curve[name], float) for name in ("maturity", "rate"))
    times = np.r_[0.0, times, times[-1] + maturity]
    return times, times * np.r_[0.0, rates, rates[-1]]


def _read_variance(variance, maturity, dates):
    """The clock's times and readings, and the constant volatility that has the same variance to maturity."""
    times, totals = snapped(variance[0], dates), np.asarray(variance[1], float)
    if times[0] > 0:
        times, totals = np.r_[0.0, times], np.r_[0.0, totals]
    if times[0] < 0 or totals[0] != 0 or times[-1] < maturity or min(np.diff(times).min(), np.diff(totals).min()) < 0:
        raise ValueError("the variance must start from 0 today, never fall, and be given up to maturity")
    last = np.searchsorted(times, maturity, "right") - 1
    whole = np.interp(maturity, times[last : last + 2], totals[last : last + 2])
    return times, totals * maturity / whole, np.sqrt(whole / maturity)


def read_model(row, contract, curve=None, variance=None, local_volatility=None):
    maturity, dividends = contract.maturity, {}
    times = snapped(numbers(row, "dividend_times"), [maturity])
    for time, amount in zip(times, numbers(row, "dividend_amounts"), strict=True):
        if 0 < time <= maturity and amount > 0:
            dividends[time] = dividends.get(time, 0.0) + amount

    intercept, slope = cell(row, "drift_intercept", 0.0), cell(row, "drift_slope")
    if (speed := cell(row, "reversion_speed")) is not None:
        intercept, slope = speed * row["reversion_level"], -speed
    if slope is None and cell(row, "underlying_type") == "future":
        slope = 0.0

    normal_volatility = cell(row, "normal_volatility", 0.0)
    if sum([variance is not None, local_volatility is not None, normal_volatility > 0]) > 1:
        raise ValueError("give only one of a variance, a local volatility and a normal volatility")
    calendar = np.array([0.0, maturity])
    clock = calendar, calendar, 0.0 if local_volatility else cell(row, "volatility", 0.0)
    if variance is not None:
        dates = {maturity, *dividends, *contract.exercise_times, *contract.monitoring_times}
        clock = _read_variance(variance, maturity, dates | {*numbers(row, "fixing_times")})
    if not (clock[2] > 0 or normal_volatility > 0 or local_volatility):
        raise ValueError("the row has no volatility")

    curve_times, curve_interest = _read_curve(row, curve, maturity)
    return Model(
        spot=float(row["spot"]),
        volatility=float(clock[2]),
        normal_volatility=float(normal_volatility),
        local_volatility=local_volatility,
        clock_times=clock[0],
        clock_readings=clock[1],
        curve_times=curve_times,
        curve_interest=curve_interest,
        dividend_yield=float(cell(row, "dividend_yield", 0.0)),
        intercept=float(intercept),
        slope=slope,
        dividends=dividends,
        escrowed=bool(dividends) and cell(row, "dividend_model") == "escrowed",
    )
