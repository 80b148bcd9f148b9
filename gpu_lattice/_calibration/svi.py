"""Gatheral's raw SVI smile, which gives the total variance at k = ln(strike / forward)."""

from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from batches.arrays import Floats, Ints, Lists
from gpu_lattice._calibration.quotes import Quotes
from gpu_lattice._engine.job import groups

FEWEST_QUOTES = 5  # at different strikes: one for each parameter
_POINTS = 201  # of the table, which spans the quotes' strikes and half as much again on each side
_STARTS = 3


class Smile(NamedTuple):
    a: float
    b: float
    rho: float
    m: float
    sigma: float

    def variance(self, k: Floats) -> Floats:
        return self.a + self.b * (self.rho * (k - self.m) + np.hypot(k - self.m, self.sigma))

    def has_butterfly_arbitrage(self, k: Floats) -> bool:
        """Whether the density that it implies is negative anywhere: Durrleman's condition."""
        radius, variance = np.hypot(k - self.m, self.sigma), self.variance(k)
        slope, bend = self.b * (self.rho + (k - self.m) / radius), self.b * self.sigma**2 / radius**3
        return bool(
            ((1 - k * slope / (2 * variance)) ** 2 - slope**2 / 4 * (1 / variance + 1 / 4) + bend / 2 < -1e-9).any()
        )


def _fit_smile(k: Floats, deviations: Floats, weights: Floats) -> Smile:
    """`deviations` are implied volatilities times the root of maturity, and `weights` multiply the misses in them."""
    span, level = np.ptp(k), np.mean(deviations**2)

    def smile(x: Floats) -> Smile:
        # The least variance stands in for a, so that a bound keeps the smile above zero.
        least, b, rho, m, sigma = x * [level, level / span, 1, span, span]
        return Smile(least - b * sigma * np.sqrt(1 - rho**2), b, rho, m, sigma)

    def misses(x: Floats) -> Floats:
        return weights * (np.sqrt(np.maximum(smile(x).variance(k), 0) / level) - deviations / np.sqrt(level))

    bounds = np.array([[1e-6, 0, -0.999, k.min() / span - 2, 1e-3], [np.inf, np.inf, 0.999, k.max() / span + 2, 10]])
    # With m and sigma fixed the smile is linear in the rest, which makes a grid of starts cheap.
    starts, scaled = [], weights / deviations
    for m, sigma in product(np.linspace(k.min(), k.max(), 5), span * np.array([0.05, 0.2, 0.8])):
        basis = np.array([np.ones(len(k)), k - m, np.hypot(k - m, sigma)])
        a, tilt, b = np.linalg.lstsq((basis * scaled).T, deviations**2 * scaled)[0]
        b = max(b, abs(tilt) / 0.99, 1e-6 * level / span)
        start = [(a + sigma * np.sqrt(b**2 - tilt**2)) / level, b * span / level, tilt / b, m / span, sigma / span]
        starts.append(np.clip(start, bounds[0] + 1e-9, bounds[1]))
    starts.sort(key=lambda x: np.sum(misses(x) ** 2))
    fits = [least_squares(misses, start, bounds=bounds, max_nfev=100, gtol=1e-12) for start in starts[:_STARTS]]
    return smile(min(fits, key=lambda fit: fit.cost).x)


def fit(quotes: Quotes, families: Ints) -> dict[str, Any]:
    """Groups of one family differ only in maturity, and are checked against each other for calendar arbitrage."""
    count = quotes.total(np.ones(quotes.size))
    forward, maturity = quotes.total(quotes.forwards) / count, quotes.total(quotes.maturities) / count
    parameters, error = np.full((len(Smile._fields), len(count)), np.nan), np.full(len(count), np.nan)
    points, variances = np.full((2, len(count), _POINTS), np.nan)
    butterfly, calendar = np.zeros((2, len(count)), bool)
    smiles = {}
    for group, rows in groups(quotes.groups):
        k, root = np.log(quotes.strikes[rows] / forward[group]), np.sqrt(maturity[group])
        weights = np.sqrt(quotes.weights[rows]) * quotes.vegas[rows]
        weights = weights / np.linalg.norm(weights)
        smiles[group] = smile = _fit_smile(k, quotes.volatilities[rows] * root, weights)
        error[group] = np.linalg.norm(weights * (np.sqrt(smile.variance(k)) / root - quotes.volatilities[rows]))
        points[group] = np.linspace(k.min() - np.ptp(k) / 2, k.max() + np.ptp(k) / 2, _POINTS)
        parameters[:, group], variances[group] = smile, smile.variance(points[group])
        butterfly[group] = smile.has_butterfly_arbitrage(points[group])

    quoted = points[:, [_POINTS // 4, -1 - _POINTS // 4]]
    for earlier, later in pairwise(sorted(smiles, key=lambda group: (families[group], maturity[group]))):
        low, high = quoted[[earlier, later], 0].max(), quoted[[earlier, later], 1].min()
        if families[earlier] == families[later] and low <= high:
            k = np.linspace(low, high, _POINTS)
            calendar[later] = (smiles[later].variance(k) < smiles[earlier].variance(k) - 1e-9).any()
    return {
        "maturity": maturity,
        "strike": Lists.of_matrix(forward[:, None] * np.exp(points)),
        "volatility": Lists.of_matrix(np.sqrt(variances / maturity[:, None])),
        "forward": forward,
        **{f"svi_{name}": values for name, values in zip(Smile._fields, parameters, strict=True)},
        "fit_error": error,
        "butterfly_arbitrage": butterfly,
        "calendar_arbitrage": calendar,
    }
