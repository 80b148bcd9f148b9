"""Bermudan dates, fixings and escrowed dividends on a tree whose steps are fixed."""

import numpy as np

from batches.arrays import Floats, Ints, Lists, Mask
from batches.contracts import Contracts
from batches.launches.launch import FAR
from batches.status import Status
from gpu_lattice._engine.features import Features
from gpu_lattice._engine.valuation import Valuation

_ON_STEP = 1e-7  # of a step


def _in_steps(times: Lists, contracts: Contracts, steps: int) -> Floats:
    return times.values / contracts.maturity[times.owners] * steps


def nearest_steps(times: Lists, contracts: Contracts, steps: int) -> Ints:
    """Only today's date falls on today."""
    exact = _in_steps(times, contracts, steps)
    return np.maximum(np.rint(exact), exact > 0).astype(int)


def on_steps(contracts: Contracts, column: str, steps: int) -> Lists:
    times: Lists = getattr(contracts, column)
    return times.holding(nearest_steps(times, contracts, steps) / steps * contracts.maturity[times.owners])


def strikes(contracts: Contracts, steps: int) -> Floats:
    """What the tree's own price is struck against at each step, shape (steps + 1, rows). Empty if always the strike."""
    features = Features(contracts)
    if not (features.bermudan | features.dividends).any():
        return np.empty((0, contracts.size))
    return np.where(exercisable(contracts, steps), contracts.strike - escrows(contracts, steps), contracts.type * FAR)


def escrows(contracts: Contracts, steps: int) -> Floats:
    """The value at each step of the dividends still to come."""
    dividends, owners = contracts.dividend_times, contracts.dividend_times.owners
    # An American call is exercised just before a dividend that falls on a step; anything else just after.
    before = (contracts.american & (contracts.type > 0))[owners]
    last_step = np.floor(_in_steps(dividends, contracts, steps) + np.where(before, _ON_STEP, -_ON_STEP)).astype(int)
    present = np.zeros((steps + 1, contracts.size))
    amounts = contracts.dividend_amounts.values * np.exp(-contracts.rate[owners] * dividends.values)
    np.add.at(present, (np.maximum(last_step, 0), owners), amounts)
    growth = np.exp(np.outer(np.arange(steps + 1) / steps, contracts.rate * contracts.maturity))
    return np.cumsum(present[::-1], axis=0)[::-1] * growth


def exercisable(contracts: Contracts, steps: int) -> Mask:
    allowed = np.repeat(contracts.american[None], steps + 1, axis=0)
    allowed[nearest_steps(contracts.exercise_times, contracts, steps), contracts.exercise_times.owners] = allowed[
        -1
    ] = True
    return allowed


def note_moved_dates(valuation: Valuation, contracts: Contracts, steps: int) -> None:
    def first_between_steps(times: Lists) -> Floats:
        exact = _in_steps(times, contracts, steps)
        return times.first(np.abs(exact - np.rint(exact)) > _ON_STEP)

    cure = f"Method auto keeps every date; {steps} steps do not."
    for name in ("exercise_times", "fixing_times"):
        date = first_between_steps(getattr(contracts, name))
        valuation.statuses.mark(
            ~np.isnan(date), Status.OK, f"{name}, such as {{}}, were moved to the nearest step. {cure}", date
        )
    dividend = first_between_steps(contracts.dividend_times)
    valuation.statuses.mark(
        ~np.isnan(dividend) & contracts.american,
        Status.OK,
        f"Exercise around dividends, such as that at {{}}, was moved to the steps on either side. {cure}",
        dividend,
    )
