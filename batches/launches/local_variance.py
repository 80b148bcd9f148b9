"""Tables of local variance, as gpu_lattice/kernels/lanes/local_variance.h reads them.

A launch's shared array holds several. Each is the count of its intervals of time, and then for each interval its end,
the centre and the deviation of its log prices, and the variance for a year at `DEVIATIONS` from that centre.
"""

from typing import NamedTuple

import numpy as np

from batches.launches.launch import FAR
from batches.table.arrays import Floats

POINTS, SQUEEZE, EDGE = 129, 4.0, 0.9
_SQUEEZED = np.linspace(-EDGE, EDGE, POINTS)  # z / (SQUEEZE + |z|), at z deviations
DEVIATIONS = SQUEEZE * _SQUEEZED / (1 - np.abs(_SQUEEZED))
_HEAD = 3


def packed(ends: Floats, centres: Floats, deviations: Floats, variances: Floats) -> Floats:
    return np.append(len(ends), np.column_stack([ends, centres, deviations, variances]))


class Warp(NamedTuple):
    """Spreads a grid's nodes out towards the wings, where the variance is high.

    An even position y stands for the plain one x = scale (sinh(a + y / (scale cosh a)) - sinh a). At 0 the two agree,
    and so do their slopes. A scale of 0 is no warp.
    """

    scale: Floats
    lean: Floats  # sinh a

    def of(self, plain: Floats) -> Floats:
        if not self.scale.any():
            return plain
        even = (
            self.scale * np.hypot(1, self.lean) * (np.arcsinh(self.lean + plain / self.scale) - np.arcsinh(self.lean))
        )
        return np.where(np.abs(plain) < FAR / 2, even, plain)

    def plain(self, even: Floats) -> Floats:
        if not self.scale.any():
            return even
        return self.scale * (np.sinh(np.arcsinh(self.lean) + even / (self.scale * np.hypot(1, self.lean))) - self.lean)

    @property
    def curvature(self) -> Floats:
        """Of `plain`, at 0."""
        return np.where(self.scale > 0, self.lean / (self.scale * (1 + self.lean**2)), 0)


def uneven_branching(variance: Floats, gain: Floats, fall: Floats, rise: Floats) -> tuple[Floats, Floats]:
    """The chances of down and up that match a step's mean and variance. All are shares of the node's price."""
    second = gain**2 + (1 + gain) ** 2 * variance * (1 + variance / 2)
    return (second - gain * rise) / (fall * (rise + fall)), (second + gain * fall) / (rise * (rise + fall))


class LocalVariance:
    """For contracts along the last axis, each with the start of its own table."""

    def __init__(self, shared: Floats, table: Floats) -> None:
        self._shared, start = shared, table.astype(int)
        self._last = shared[start].astype(int) - 1
        self._rows = start + 1 + (_HEAD + POINTS) * np.minimum(np.arange(self._last.max() + 1)[:, None], self._last)
        self._ends = np.where(np.arange(len(self._rows))[:, None] < self._last, shared[self._rows], np.inf)

    def intervals(self, start: Floats, end: Floats) -> Floats:
        """The first and the last that reach between the two times."""
        return np.array([(self._ends <= start).sum(axis=0), (self._ends < end).sum(axis=0)])

    def over(self, start: Floats, end: Floats, log_prices: Floats) -> Floats:
        """The variance between two times."""
        (first, last), contracts, total = self.intervals(start, end), np.arange(len(start)), 0 * log_prices
        for later in range(int((last - first).max()) + 1):
            interval = np.minimum(first + later, self._last)
            row, until = self._rows[interval, contracts], np.minimum(self._ends[interval, contracts], end)
            z = np.nan_to_num((log_prices - self._shared[row + 1]) / self._shared[row + 2])
            place = np.clip((z / (SQUEEZE + np.abs(z)) / EDGE + 1) * (POINTS - 1) / 2, 0, POINTS - 1)
            left = np.minimum(place.astype(int), POINTS - 2)
            low, high = (self._shared[row + _HEAD + left + side] for side in (0, 1))
            total += (until - start) * (low + (place - left) * (high - low))
            start = until
        return total
