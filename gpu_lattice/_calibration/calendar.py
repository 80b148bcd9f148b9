"""An underlying's smiles, fitted in order of maturity so that they leave no calendar arbitrage."""

import numpy as np

from batches.table.arrays import Floats
from gpu_lattice._calibration.mixture import FURTHEST, Mixture, Slice, fit_mixture, spread_out

_MOST_LIMITS = 30  # on each wing, from later expiries
_LEAST_FORWARD_VARIANCE = 0.05  # as a share of the variance so far, a year
_POINTS, _NEGLIGIBLE = 321, 1e-9  # of a table, which ends at that price


def _under_later_asks(slices: list[Slice]) -> list[Slice]:
    """A wing that is left free may rise too high for the expiries after it, so their asks limit it too."""
    limited, k, high = [], np.empty(0), np.empty(0)
    for quotes in reversed(slices):
        limited.append(quotes.limited_by(k, high))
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
        earlier.append(fit_mixture(quotes, earlier[-1] if earlier else None))
        # The greatest of several prices is convex too.
        coarse = spread_out(quotes.deviation, np.array([-FURTHEST, FURTHEST]), 64)
        greatest = np.max([each.prices(coarse) for each in earlier], axis=0)
        ends = np.clip(np.flatnonzero(greatest > _NEGLIGIBLE)[[0, -1]] + [-1, 1], 0, len(coarse) - 1).astype(int)
        k = spread_out(quotes.deviation, coarse[ends], _POINTS)
        prices = np.array([each.prices(k) for each in earlier])
        k, prices = k[kept := prices.max(axis=0) > _NEGLIGIBLE], prices[:, kept]
        tables.append((k, prices.max(axis=0)))
        # Only those that show in this table can bind the next, so the work does not grow from expiry to expiry.
        earlier = [earlier[shown] for shown in np.union1d(prices.argmax(axis=0), len(earlier) - 1)]
        then = quotes.maturity
    return tables
