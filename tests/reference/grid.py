"""Lays out the nodes and the time steps.

Each is a smooth map of an even grid, and a refinement of 2 halves every cell and step of a refinement of 1. The error
then falls by a steady factor of four, which Richardson extrapolation needs.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

CELLS = 400  # At a refinement of 1.
STEPS = 40  # At a refinement of 1, for a life that has no dates in it.
LEAST_STEPS = 4  # Between two dates.
LEAST_STEPS_TO_TODAY = 16  # The Greeks are read off these, so there are more.
REACH = 6.5  # Standard deviations from the mean to an open edge.
LOCAL_REACH = 14.0  # The same under a local volatility, whose wings may be well above its value at the money.
MOST_LOG_REACH = 16.0  # A martingale grows by this log with a probability of 1e-7 at most.
DRIFT_PER_GRID = 5.0  # Each time the mean travels this many deviations, the grid gets as many cells and steps again.
MOST_GRIDS = 4.0


class Period(NamedTuple):
    """The steps from one date back to the one before. In a jump of the variance, the times stand still."""

    times: np.ndarray
    readings: np.ndarray


def dates_of(contract, model):
    """Today, the maturity, and the times between them at which the value may get a kink or a jump."""
    dates = {*model.dividends, *contract.exercise_times, *contract.monitoring_times, *model.jump_times}
    return [0.0, *sorted(date for date in dates if 0 < date < contract.maturity), contract.maturity]


def absorbing_levels(contract):
    """The prices at which something happens on the first touch. Each must be a node."""
    barriers = [contract.lower, contract.upper] * contract.continuous_barrier
    return [level for level in barriers + [contract.strike] * contract.one_touch if np.isfinite(level)]


def option_range(contract):
    """The prices between which the option lives on, once any knock-in has happened."""
    low, high = -np.inf, np.inf
    if contract.continuous_barrier and contract.knock == "out":
        low, high = contract.lower, contract.upper
    if contract.one_touch:
        low, high = (low, min(high, contract.strike)) if contract.sign > 0 else (max(low, contract.strike), high)
    return low, high


def _subdivided(points, parts):
    return np.interp(np.arange((len(points) - 1) * parts + 1) / parts, np.arange(len(points)), points)


class Layout:
    """The grids for one contract and model. Bumped models use them too, so that the grid's error cancels.

    Nodes are placed in a coordinate in which the noise is about constant: the state itself under a normal process, and
    otherwise its logarithm, straightened near zero so that a share that its dividends ruin is on the grid. They crowd
    around the spot, the path of the mean, the strike and the barriers by a sum of inverse hyperbolic sines, as in
    Tavella and Randall's book. `cover` lists further states that the grid must reach.
    """

    def __init__(self, contract, model, cover=()):
        self.contract, self.model, self.dates = contract, model, dates_of(contract, model)
        self.start, maturity = model.start, contract.maturity
        self.normal = model.volatility == 0 and not model.local_volatility
        self.offset = model.normal_volatility / model.volatility if model.volatility else 0.0
        if not self.normal and self.start + self.offset <= 0:
            raise ValueError("the spot, less any escrow, must be above the price at which the noise vanishes")
        noise = float(model.noise(self.start, maturity / 2))
        deviation = noise * np.sqrt(maturity) / (1 if self.normal else self.start + self.offset)
        self.knee = 0.1 * (self.start + self.offset) * np.exp(-min(2 * deviation, 7))

        times = np.linspace(0, maturity, 33)
        growth = np.exp(model.growth(times))
        inflow = model.intercept * np.r_[0, np.cumsum(np.diff(times) * (1 / growth[1:] + 1 / growth[:-1]) / 2)]
        means = growth * (self.start + inflow)
        drops = np.array([sum(model.drop(date) for date in model.dividends if date <= time) for time in times])
        low, high = self._edges(means, deviation, drops[-1] * growth.max(), cover)

        path = self._coordinate(means - np.minimum(drops, 0.9 * np.abs(means)))
        self.size = min(1 + np.ptp(path) / (DRIFT_PER_GRID * deviation), MOST_GRIDS)
        width = deviation if self.normal else min(deviation, 1.0)
        if model.slope is not None and model.slope < 0:  # Mean reversion bounds the variance.
            width *= np.sqrt(np.expm1(2 * model.slope * maturity) / (2 * model.slope * maturity))
        first_share = max(model.clock(self.dates[1], "left") / maturity, 1e-4)
        crowds = [(path[0], 0.5 * width * np.sqrt(first_share), 0.5)]
        crowds += [(centre, max(0.7 * width, np.ptp(path) / 4), 0.3) for centre in path[::8]]
        for level, narrowness in ((contract.strike, 0.5), (contract.lower, 0.15), (contract.upper, 0.15)):
            if low <= (state := level - model.escrow_after(0.0)) <= high:
                crowds.append((self._coordinate(state), narrowness * width, 0.3))
        self.centres, self.widths, self.weights = np.array(crowds).T

        inner = [level for level in (self.start, *absorbing_levels(contract)) if low < level < high]
        self.anchors = np.unique([low, *inner, high])
        ranks = self._rank(self._coordinate(self.anchors))
        cells = np.maximum(np.rint(np.diff(ranks) / np.ptp(ranks) * CELLS * self.size), 2)
        self.anchor_indices = np.r_[0, np.cumsum(cells)].astype(int)
        self.rank_of_index = PchipInterpolator(self.anchor_indices, ranks)

    def _edges(self, means, deviation, dropped, cover):
        reach = deviation * (LOCAL_REACH if self.model.local_volatility else REACH)
        if self.normal:
            reach *= max(1.0, np.exp(self.model.growth(self.contract.maturity)))
            low, high = means.min() - reach - dropped, means.max() + reach
        else:
            factor = np.exp(min(reach, MOST_LOG_REACH))
            low = max((means.min() + self.offset) / factor - dropped, 0.0) - self.offset
            high = (means.max() + self.offset) * factor - self.offset
        low, high = min([low, *cover]), max([high, *cover])
        if self.contract.knock == "in":
            return low, high
        alive = option_range(self.contract)
        return max(low, alive[0]), min(high, alive[1])

    def _coordinate(self, state):
        return state if self.normal else np.arcsinh((state + self.offset) / self.knee)

    def _rank(self, coordinate):
        """The number of nodes below a coordinate, up to a shift and a scale."""
        return np.arcsinh((coordinate[:, None] - self.centres) / self.widths) @ self.weights

    def nodes(self, refinement):
        ranks = self.rank_of_index(np.arange(self.anchor_indices[-1] * refinement + 1) / refinement)
        table = np.sort((self.centres + self.widths * np.sinh(np.linspace(-15, 15, 151))[:, None]).ravel())
        coordinate = np.interp(ranks, self._rank(table), table)
        for _ in range(2):  # Newton's method.
            density = 1 / np.hypot(coordinate[:, None] - self.centres, self.widths) @ self.weights
            coordinate -= (self._rank(coordinate) - ranks) / density
        nodes = coordinate if self.normal else self.knee * np.sinh(coordinate) - self.offset
        nodes[self.anchor_indices * refinement] = self.anchors
        return nodes

    def periods(self, refinement):
        """For each date from the maturity back, the periods that lead from it to the date before."""
        found = {}
        for earlier, date in pairwise(self.dates):
            periods = [self._jump(date, refinement), self._passage(earlier, date, refinement)]
            periods += [self._jump(0.0, refinement)] if earlier == 0 else []
            found[date] = [period for period in periods if period is not None]
        return dict(reversed(found.items()))

    def _count(self, share, to_today):
        least = LEAST_STEPS_TO_TODAY if to_today else LEAST_STEPS
        return int(max(np.ceil(STEPS * self.size * np.sqrt(share)), least))

    def _jump(self, date, refinement):
        before, after = self.model.clock(date, "left"), self.model.clock(date)
        if date not in self.model.jump_times:
            return None
        steps = refinement * self._count((after - before) / self.contract.maturity, to_today=True)
        return Period(np.full(steps + 1, date), after - (after - before) * np.linspace(0, 1, steps + 1) ** 2)

    def _passage(self, earlier, date, refinement):
        """Steps are even in the root of the time gone back, since an exercise boundary moves as that root does.

        That time is the mean of the calendar's and the clock's. Every corner of the curve or the clock ends a step.
        """
        model = self.model
        inside = (model.clock_times > earlier) & (model.clock_times < date)
        times = np.r_[earlier, model.clock_times[inside], date]
        readings = np.r_[model.clock(earlier), model.clock_readings[inside], model.clock(date, "left")]
        blend = (times + readings) / 2
        length = blend[-1] - blend[0]

        corners = np.r_[times, model.curve_times]
        if model.local_volatility:  # A skew may steepen without bound towards today.
            corners = np.r_[corners, self.contract.maturity * np.linspace(0, 0.5, STEPS // 2) ** 2]
        corners = np.interp(corners[(corners > earlier) & (corners < date)], times, blend)
        even = np.linspace(0, 1, self._count(length / self.contract.maturity, earlier == 0) + 1)
        roots = np.unique(np.r_[even, np.sqrt((blend[-1] - corners) / length)].round(9))
        points = blend[-1] - length * _subdivided(roots, refinement) ** 2
        return Period(np.interp(points, blend, times), np.interp(points, blend, readings))
