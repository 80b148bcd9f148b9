"""Smiles as mixtures of lognormal prices, on a forward of 1.

Weights that are not negative, add up to 1 and have a mean of 1 leave no butterfly arbitrage at any strike. A narrow
lognormal costs more than a wide one, so the density is as smooth as the quotes allow.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls
from scipy.special import ndtr

from batches.table.arrays import Floats, Mask

# Each size of lognormal, with how far below and above the forward it may lie. All are in at-the-money deviations.
_SIZES = ((0.22, 2, 2), (0.45, 5, 4), (0.7, 2.1, 1.4), (1, 9, 6), (1.4, 4.2, 2.8), (2, 14, 8), (4, 20, 12), (8, 32, 16))
_WIDEST, _FURTHEST = 2.5, 8.0  # in the log price
_ROUGHNESS, _DEPARTURE = 1.0, 5.0  # the costs of a narrow lognormal, and of any but the plain one at the money
_MOST_LIMITS = 30  # on each wing, from later expiries
_ROUNDS, _FIRM = 5, 1e4
_NEAR_MISS, _FAR_MISS, _MOST_PULL = 0.6, 3, 4  # the first two in half spreads from the mid
_LEAST_FORWARD_VARIANCE = 0.05  # as a share of the variance so far, a year
_POINTS, _NEGLIGIBLE = 321, 1e-9  # of a table, which ends at that price


def black(k: Floats, deviation: Floats, mean: Floats | float = 0.0) -> Floats:
    """The option that is out of the money at log strike `k`, on a lognormal price whose mean is e^`mean`."""
    sign, d1 = np.where(k < 0, -1, 1), (mean - k) / deviation + deviation / 2
    return sign * (np.exp(mean) * ndtr(sign * d1) - np.exp(k) * ndtr(sign * (d1 - deviation)))


class Slice(NamedTuple):
    """One expiry's quotes, as bands for the price that is out of the money."""

    maturity: float
    deviation: float  # at the money
    k: Floats
    low: Floats
    high: Floats
    votes: Floats  # 0 for a quote that is only an upper limit


class Mixture(NamedTuple):
    weights: Floats
    means: Floats
    deviations: Floats

    def prices(self, k: Floats) -> Floats:
        return black(k[:, None], self.deviations, self.means) @ self.weights

    def aged(self, share: float) -> "Mixture":
        """With that much more variance."""
        return self._replace(deviations=self.deviations * np.sqrt(1 + share))


def _components(deviation: float) -> tuple[Floats, Floats, Floats]:
    """Their log means, their deviations and their costs."""
    places, sizes = np.hstack(
        [
            np.broadcast_arrays(size * np.arange(-round(below / size), round(above / size) + 1), size)
            for size, below, above in _SIZES
        ]
    )
    plain = (places == 0) & (sizes == 1)
    costs = ~plain * np.hypot(_ROUGHNESS * sizes**-2.5, _DEPARTURE * np.maximum(sizes, 1)) * (1 + places**2 / 4)
    kept = plain | ((sizes * deviation < _WIDEST) & (np.abs(places) * deviation < _FURTHEST))
    return places[kept] * deviation, sizes[kept] * deviation, costs[kept]


def _spread_out(deviation: float, ends: Floats, points: int) -> Floats:
    """Log strikes, close together at the money."""
    low, high = np.arcsinh(ends / deviation)
    return deviation * np.sinh(np.linspace(low, high, points))


def _weights(rows: Floats, targets: Floats, costs: Floats, whole: Floats) -> Floats:
    """`whole` is the total and the mean, each of 1, as two rows with a weight that makes them all but exact."""
    square = rows.T @ rows
    root = cholesky(square + np.diag(costs**2 + 1e-13 * square.trace() + 1e-6))  # far fewer rows, for the same sum
    reduced = solve_triangular(root, targets @ rows, trans="T")
    return nnls(np.vstack([root, whole]), np.append(reduced, [whole[0, 0]] * 2), maxiter=20 * len(costs))[0]


def _fit(quotes: Slice, floor: Mixture | None) -> Mixture:
    """Least squares, reweighted: a quote that is just missed pulls harder, and one that is far off is outvoted."""
    means, deviations, costs = _components(quotes.deviation)
    prices, middle = black(quotes.k[:, None], deviations, means), (quotes.low + quotes.high) / 2
    half, limit_only = (quotes.high - quotes.low) / 2, quotes.votes == 0
    watched = _spread_out(quotes.deviation, np.clip(np.array([-12, 8]) * quotes.deviation, [-4, 0.5], [-1, 4]), 48)
    at_watched = black(watched[:, None], deviations, means)
    least = floor.prices(watched) if floor else np.zeros(len(watched))
    whole = _FIRM / quotes.deviation * np.array([np.ones(len(means)), np.exp(means)])

    pull, trust = np.sqrt(quotes.votes), np.ones(len(half))
    aim = np.where(limit_only, middle + 0.8 * half, middle)
    binding: Mask = np.zeros(len(watched), bool)
    for turn in range(_ROUNDS):
        scale, held = pull * trust / half, binding / (0.05 * least + 1e-6)
        rows = np.vstack([prices * scale[:, None], at_watched * held[:, None]])
        weights = _weights(rows, np.append(aim * scale, least * held), costs, whole)
        miss = (prices @ weights - middle) / half
        miss = np.where(limit_only, np.maximum(miss, 0), np.abs(miss))
        trust = 1 / (1 + (miss / _FAR_MISS) ** 2)
        pull = np.where(limit_only & (miss > 1), np.maximum(pull, 1), pull)
        # The first round's misses may all be one bad quote's doing.
        harder = np.where((turn > 0) & (miss < _FAR_MISS), np.clip(miss / _NEAR_MISS, 1, 2), 1)
        pull = np.minimum(pull * harder, _MOST_PULL)
        binding |= at_watched @ weights < least - 1e-8
    weights, used = weights / weights.sum(), weights > 0
    return Mixture(weights[used], means[used] - np.log(weights @ np.exp(means)), deviations[used])


def _under_later_asks(slices: list[Slice]) -> list[Slice]:
    """A wing that is left free may rise too high for the expiries after it, so their asks limit it too."""
    limited, k, high = [], np.empty(0), np.empty(0)
    for quotes in reversed(slices):
        limits = k, 0 * k, high, 0 * k
        limited.append(Slice(*quotes[:2], *map(np.append, quotes[2:], limits)))
        k, high = np.append(k, quotes.k), np.append(high, quotes.high)
        # An ask says something only if it is below all that are nearer the money.
        order = np.argsort(np.abs(k), kind="stable")
        wings = [
            wing[1:][np.diff(np.minimum.accumulate(high[wing])) < 0]
            for wing in (order[k[order] < 0], order[k[order] > 0])
        ]
        kept = np.concatenate([wing[:: -(len(wing) // _MOST_LIMITS + 1)] for wing in wings])
        k, high = k[kept], high[kept]
    return limited[::-1]


def fit_in_turn(slices: list[Slice]) -> list[tuple[Floats, Floats]]:
    """Each expiry's log strikes and prices. They are at least those of every earlier one, aged a little."""
    tables, earlier, then = [], list[Mixture](), np.nan
    for quotes in _under_later_asks(slices):
        earlier = [each.aged(_LEAST_FORWARD_VARIANCE * (quotes.maturity / then - 1)) for each in earlier]
        earlier.append(_fit(quotes, earlier[-1] if earlier else None))
        # The greatest of several prices is convex too. Few of the earlier ones are ever that, even far out.
        coarse = _spread_out(quotes.deviation, np.array([-_FURTHEST, _FURTHEST]), 64)
        prices = np.array([each.prices(coarse) for each in earlier])
        greatest = prices.max(axis=0)
        matter = ((prices > 0.9 * greatest) & (prices > _NEGLIGIBLE / 100)).any(axis=1)
        earlier = [each for each, kept in zip(earlier[:-1], matter, strict=False) if kept] + earlier[-1:]
        ends = np.clip(np.flatnonzero(greatest > _NEGLIGIBLE)[[0, -1]] + [-1, 1], 0, len(coarse) - 1).astype(int)
        k = _spread_out(quotes.deviation, coarse[ends], _POINTS)
        greatest = np.max([each.prices(k) for each in earlier], axis=0)
        tables.append((k[greatest > _NEGLIGIBLE], greatest[greatest > _NEGLIGIBLE]))
        then = quotes.maturity
    return tables
