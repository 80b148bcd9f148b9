"""Gatheral's raw SVI smile, which gives the total variance at k = ln(strike / forward)."""

from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq, leastsq
from scipy.special import expit, logit

from batches.table.arrays import Floats, Ints, Lists, groups
from gpu_lattice._calibration.quotes import Quotes

FEWEST_QUOTES = 5  # at different strikes: one for each parameter
_POINTS = 201  # of the table, which spans the quotes' strikes and half as much again on each side
_STEEPEST = 1.999  # Lee's bound on a wing's slope is 2
_MOST_TRIES, _LEAST_DENSITY = 60, 0.01
_WATCHED, _CHECKED = (np.sinh(np.linspace(-8, 8, points)) for points in (80, 1600))  # from m, in sigmas


class Smile(NamedTuple):
    """Its parameters may be columns, for several smiles at once."""

    a: Any
    b: Any
    rho: Any
    m: Any
    sigma: Any

    def variance(self, k: Floats) -> Floats:
        return self.a + self.b * (self.rho * (k - self.m) + np.hypot(k - self.m, self.sigma))

    def density(self, k: Floats) -> Floats:
        """Durrleman's function: the density that it implies, over a lognormal one."""
        radius, variance = np.hypot(k - self.m, self.sigma), self.variance(k)
        slope, bend = self.b * (self.rho + (k - self.m) / radius), self.b * self.sigma**2 / radius**3
        return (1 - k * slope / (2 * variance)) ** 2 - slope**2 / 4 * (1 / variance + 1 / 4) + bend / 2

    def has_butterfly_arbitrage(self, k: Floats) -> bool:
        return bool((self.density(k) < -1e-9).any())

    def without_arbitrage(self) -> "Smile":
        """Flattened about the money, as little as that takes."""

        def flattened(kept: float) -> Smile:
            return self._replace(a=kept * self.a + (1 - kept) * self.variance(np.zeros(1))[0], b=kept * self.b)

        def least(kept: float) -> float:
            return flattened(kept).density(self.m + self.sigma * _CHECKED).min() - _LEAST_DENSITY / 10

        return self if least(1) >= 0 else flattened(brentq(least, 0, 1, xtol=1e-6))


def _fit_smile(k: Floats, deviations: Floats, weights: Floats) -> Smile:
    """`deviations` are implied volatilities times the root of maturity, and `weights` multiply the misses in them."""
    span, centre, level = np.ptp(k), (k.min() + k.max()) / 2, np.mean(deviations**2)

    def smiles(x: Floats) -> Smile:
        """Any row of five numbers gives a smile that is above zero and within Lee's bound."""
        least, left, right, m, sigma = np.clip(x, -25, 25).T[..., None]
        left, right, sigma = _STEEPEST * expit(left), _STEEPEST * expit(right), span * (1e-3 + 10 * expit(sigma))
        a = level * (1e-6 + np.exp(least)) - sigma * np.sqrt(left * right)
        return Smile(a, (left + right) / 2, (right - left) / (left + right), centre + 2.5 * span * np.tanh(m), sigma)

    def misses(x: Floats) -> Floats:
        smile = smiles(x)
        missed = weights * (np.sqrt(np.maximum(smile.variance(k), 0)) - deviations) / np.sqrt(level)
        short = np.minimum(smile.density(smile.m + smile.sigma * _WATCHED) - _LEAST_DENSITY, 0)
        return np.concatenate([missed, 0.3 * np.maximum(short, -1e3)], axis=-1)

    def slopes(x: Floats) -> Floats:
        found = misses(x + 1e-7 * np.eye(6, 5, -1))
        return (found[1:] - found[0]).T / 1e-7

    # With m and sigma fixed the smile is linear in the rest, which makes a grid of starts cheap.
    m, sigma = np.array(list(product(np.linspace(-0.5, 0.5, 7), (0.05, 0.2, 0.8)))).T
    shifted, scaled = k - (centre + span * m)[:, None], weights / deviations
    basis = np.stack([np.ones_like(shifted), shifted, np.hypot(shifted, span * sigma[:, None])], -1) * scaled[:, None]
    a, tilt, b = (np.linalg.pinv(basis) @ (deviations**2 * scaled)).T
    left, right = np.clip([b - tilt, b + tilt], 1e-3 * level / span, 0.95 * _STEEPEST)
    least = np.clip(a + span * sigma * np.sqrt(left * right), 0.05 * deviations.min() ** 2, deviations.max() ** 2)
    starts = np.array(
        [
            np.log(least / level),
            logit(left / _STEEPEST),
            logit(right / _STEEPEST),
            np.arctanh(m / 2.5),
            logit(sigma / 10),
        ]
    ).T
    best = starts[np.argsort(np.sum(misses(starts) ** 2, axis=1))[:2]]
    fits = np.array([leastsq(misses, x, Dfun=slopes, maxfev=_MOST_TRIES, ftol=1e-5, full_output=True)[0] for x in best])
    chosen = smiles(fits[np.argmin(np.sum(misses(fits) ** 2, axis=1))])
    return Smile(*(float(parameter[0]) for parameter in chosen)).without_arbitrage()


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


def at_forward(fitted: dict[str, Any], years: Floats) -> Floats:
    """The volatility where the strike is the forward."""
    a, b, rho, m, sigma = (fitted[f"svi_{name}"] for name in ("a", "b", "rho", "m", "sigma"))
    return np.sqrt((a + b * (np.hypot(m, sigma) - rho * m)) / years)
