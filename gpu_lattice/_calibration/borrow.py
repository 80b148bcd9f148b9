"""One underlying's implied forwards, as a spot basis and a smooth borrow curve: docs/calibration.md.

With the rate and the known dividends taken out, the log forward at maturity T is

    basis - (the borrow earned until T) + noise.

The forward borrow rate is taken to be a random walk in maturity. The log forwards are then a Gaussian process, and the
estimate is its conditional mean, which is a smoothing spline (Wahba, 1978). Where tight quotes contradict that, the
likeliest of a few wider explanations takes its place.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from batches.table.arrays import Floats, Ints

# The deviations that may be assumed, the usual one first, each with its cost in log likelihood.
_BASIS = {0.005: 0, 0.3: 3}
_BORROW = {0.05: 0, 1.0: 3}  # of the rate today
_WALK = {0.02: 0, 0.1: 6, 0.5: 9, 2.5: 12}  # of its change over a year
_SURPRISE, _COST_OF_A_SURPRISE = 0.03, 8  # a step in the log forward, or one expiry's own error
_MOST_SURPRISES = 16
_HALF_SPREAD = 3  # in uncertainties
_OUT_OF_STEP = 0.008  # of the volatility: what the price may move by in the minutes that a chain takes to read
_ORDINARY = 0.03  # a yield
_LAST_HOURS = 1 / 365
_MOST_PULL = 0.015  # of yield, by which one expiry's tight quotes may pull it off the smooth curve
_WELL_KNOWN = 0.01  # a borrow rate that the quotes tell this closely needs no guess to lean on
_LONE_BORROW_FROM = (
    0.05  # years: before then, a stale spot is likelier than a borrow cost that moves the forward as far
)


class Split(NamedTuple):
    basis: float  # in the log of the spot
    earned: Floats  # the yield times each maturity
    steps: Floats  # of the log forward since the maturity before, where it is not smooth; else 0
    strays: Ints  # the maturities whose forward agrees with no other, and is not kept


class _Explanation(NamedTuple):
    cost: float
    scales: tuple[float, float, float]
    surprises: list[int]  # the first half of the numbers are steps, and the second strays


def split(years: Floats, logs: Floats, uncertainties: Floats, volatility: float, *, with_basis: bool) -> Split:
    """`logs` are the log forwards over those of no yield at the spot given, in order of maturity."""
    if len(years) == 1:
        likely = (min(_BORROW) * years) ** 2  # wide quotes that allow no borrow at all are drawn towards none
        logs = logs * np.where(np.abs(logs) < _HALF_SPREAD * uncertainties, likely / (likely + uncertainties**2), 1)
        basis = float(logs[0]) * bool(with_basis and years[0] < _LONE_BORROW_FROM)
        return Split(basis, basis - logs, np.zeros(1), np.empty(0, int))
    process = _Process(years, logs, uncertainties, volatility, with_basis=with_basis)
    usual = process.explained(*(next(iter(options)) for options in (_BASIS, _BORROW, _WALK)))
    if not usual.surprises and process.is_likely(usual):
        return process.estimate(usual)
    best = min(process.explained(*scales, usual.scales[2]) for scales in product(_BASIS, _BORROW))
    if best.surprises or not process.is_within_spreads(best):
        best = min(process.explained(*scales) for scales in product(_BASIS, _BORROW, _WALK))
    return process.estimate(best)


class _Process:
    def __init__(
        self, years: Floats, logs: Floats, uncertainties: Floats, volatility: float, *, with_basis: bool
    ) -> None:
        self._with_basis = with_basis
        self._years, self._logs, self._noise = years, logs, uncertainties**2
        self._unnoticed = np.maximum(_HALF_SPREAD * uncertainties, _OUT_OF_STEP * volatility)
        earlier, later = np.minimum.outer(years, years), np.maximum.outer(years, years)
        self._walk = earlier**2 * (3 * later - earlier) / 6  # the covariance of a Brownian motion's integral
        # A column for each surprise. A step before the first maturity would be the basis.
        self._shapes = np.hstack([np.tri(len(years)) * (np.arange(len(years)) > 0), np.eye(len(years))])

    def _precision(self, scales: tuple[float, float, float], surprises: list[int]) -> Floats:
        (basis, borrow, walk), shapes = scales, _SURPRISE * self._shapes[:, surprises]
        smooth = self._with_basis * basis**2 + borrow**2 * np.outer(self._years, self._years) + walk**2 * self._walk
        return np.linalg.inv(smooth + shapes @ shapes.T + np.diag(self._noise))

    def explained(self, basis: float, borrow: float, walk: float) -> _Explanation:
        """Adds one surprise after another, while each gains more likelihood than it costs."""
        precision, surprises = self._precision(scales := (basis, borrow, walk), []), list[int]()
        cost = (self._logs @ precision @ self._logs - np.linalg.slogdet(precision)[1]) / 2
        cost += _BASIS[basis] + _BORROW[borrow] + _WALK[walk]
        seen = precision @ self._shapes
        while len(surprises) < _MOST_SURPRISES:
            told = 1 / _SURPRISE**2 + np.maximum((seen * self._shapes).sum(axis=0), 0)
            gains = ((self._logs @ seen) ** 2 / told - np.log(_SURPRISE**2 * told)) / 2 - _COST_OF_A_SURPRISE
            gains[np.abs(self._logs @ seen) / told < np.tile(self._unnoticed, 2)] = -np.inf
            # At the last maturity the two kinds are one. It is taken for a step, so that its quotes still reprice.
            gains[-1] = -np.inf
            gains[1] = gains[1] if self._years[0] > _LAST_HOURS else -np.inf  # an expiring forward is the one astray
            if gains[best := int(gains.argmax())] <= 0:
                break
            seen = seen - np.outer(seen[:, best], self._shapes[:, best] @ seen) / told[best]  # Sherman and Morrison
            cost, surprises = cost - gains[best], [*surprises, best]
        return _Explanation(cost, scales, surprises)

    def is_likely(self, found: _Explanation) -> bool:
        """Whether it is no further from its own assumptions than chance would take it."""
        return bool(
            self._logs @ self._precision(*found[1:]) @ self._logs < len(self._logs) + 2
        ) and self.is_within_spreads(found)

    def is_within_spreads(self, found: _Explanation) -> bool:
        misses = self._noise * (self._precision(*found[1:]) @ self._logs)
        return bool((np.abs(misses) < self._unnoticed).all())

    def estimate(self, found: _Explanation) -> Split:
        years, (basis, borrow, walk), count = self._years, found.scales, len(self._years)
        centred = years - np.average(years, weights=1 / self._noise)
        if (centred**2 / self._noise).sum() > _WELL_KNOWN**-2:
            basis, borrow = max(_BASIS), max(_BORROW)
        weights = self._precision((basis, borrow, walk), found.surprises) @ self._logs
        sizes = np.zeros(2 * count)
        sizes[found.surprises] = _SURPRISE**2 * (weights @ self._shapes[:, found.surprises])
        steps, level = sizes[:count], self._with_basis * basis**2 * weights.sum()
        misses, strays = self._noise * weights, sizes[count:]
        smooth = level - (self._logs - misses - strays)
        # Tight quotes pull their own forward off the curve, and so does a dividend that is dated on the wrong side of
        # one expiry. That is allowed for as long as the yield stays ordinary.
        pull = np.sign(misses) * np.maximum(np.abs(misses) - np.sqrt(self._noise), 0)
        pull, ordinary = (
            np.clip(pull, -_MOST_PULL * years, _MOST_PULL * years),
            np.maximum(np.abs(smooth), _ORDINARY * years),
        )
        earned = np.clip(smooth - pull - strays, -ordinary, ordinary)
        return Split(level, earned, steps, np.flatnonzero(np.abs(earned - (smooth - strays)) > self._unnoticed))
