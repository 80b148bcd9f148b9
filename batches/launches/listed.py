"""The launches of the listed lattice, in the order of the enums in gpu_lattice/kernels/listed.

The shared table holds `Settings`, `Knots`, the dividends' times and amounts, and `Ladders`, one after another.
The launch's margin is the length of each of three arrays of nodes.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from batches.arrays import Floats
from batches.launches.launch import Launch
from batches.market.curve import Curves

VALUE_RESULTS = (
    "outcome",
    "price",
    "error_estimate",
    "steps",
    "delta",
    "gamma",
    "theta",
    "vega",
    "rho",
    "dividend_rho",
)
IMPLIED_RESULTS = ("outcome", "price", "error_estimate", "steps", "implied_volatility", "bound")
INTERVALS = 16  # between a boundary's even times
TOO_WIDE = -1  # in place of the count of a boundary's entries
SCRATCH_A_RUNG = 20


class Outcome(IntEnum):
    DONE = 0
    DECLINED = 1  # out of the tolerance, or not a number
    CROWDED = 2  # the scratch is too short
    BELOW_BOUND = 3
    AT_BOUND = 4
    ABOVE_BOUND = 5
    OUT_OF_REACH = 6


class Fields(NamedTuple):
    sign: Floats
    spot: Floats
    strike: Floats
    maturity: Floats
    volatility: Floats  # or the quote to invert
    rate: Floats
    dividend_yield: Floats
    american: Floats
    curve: Floats  # its number; 0 for a flat rate
    escrowed: Floats
    first_dividend: Floats  # in the shared table
    dividends: Floats


class Settings(NamedTuple):
    tolerance: float
    float32: float
    results: float
    knots: float
    curves: float
    payments: float
    rungs: float


class Knots(NamedTuple):
    """A row for each curve, from time 0 on. Each forward rate holds from its knot to the next."""

    time: Floats
    accrual: Floats
    forward: Floats
    least_forward: Floats  # so far
    most_forward: Floats

    @staticmethod
    def of(curves: Curves | None) -> "Knots":
        if curves is None:
            return Knots(*np.zeros((5, 1, 1)))
        least, most = (extreme.accumulate(curves.forwards, axis=1) for extreme in (np.minimum, np.maximum))
        return Knots(np.broadcast_to(curves.times, least.shape), curves.accruals, curves.forwards, least, most)


class Ladders(NamedTuple):
    """Scenarios, in groups that differ only in the spot and so share a lattice."""

    level: Floats  # of volatility; negative to keep each contract's own
    volatility_shift: Floats
    rate_shift: Floats
    elapsed: Floats  # years
    first_rung: Floats
    rung_count: Floats
    factors: Floats  # of the spot, for each rung; they ascend within a ladder
    columns: Floats  # each rung's place among a contract's results


UNMOVED = Ladders(*np.array([[-1.0], [0], [0], [0], [0], [1], [1], [0]]))


class Tables(NamedTuple):
    settings: Settings
    knots: Knots
    dividend_times: Floats
    dividend_amounts: Floats
    ladders: Ladders

    def packed(self) -> Floats:
        return np.concatenate(
            [self.settings, *self.knots, self.dividend_times, self.dividend_amounts, *self.ladders], None
        )

    @staticmethod
    def of(launch: Launch) -> "Tables":
        settings = Settings(*launch.shared[: len(Settings._fields)])
        lengths = (
            [settings.knots * settings.curves] * 5 + [settings.payments] * 2 + [launch.variants] * 6 + [settings.rungs]
        )
        parts = np.split(launch.shared[len(settings) :], np.cumsum(lengths, dtype=int))
        return Tables(
            settings,
            Knots(*np.reshape(parts[:5], (5, int(settings.curves), -1))),
            parts[5],
            parts[6],
            Ladders(*parts[7:]),
        )
