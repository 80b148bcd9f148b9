"""Sorted values in groups, such as each underlying's maturities or each smile's strikes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from batches.table.arrays import Floats, Ints, Mask

_AT_ONCE = 2**14  # so that a search's arrays stay in cache


@dataclass(frozen=True)
class Keys:
    groups: Ints  # ascending
    values: Floats  # ascending within each group

    @staticmethod
    def distinct(groups: Ints, values: Floats) -> tuple["Keys", Ints, Ints]:
        """Also returns where each first occurs, and the key of each pair."""
        keys, first, places = np.unique(groups + 1j * values, return_index=True, return_inverse=True)
        return Keys(groups[first], keys.imag.copy()), first, places

    @staticmethod
    def joined(parts: list[tuple["Keys", int]]) -> "Keys":
        """Each comes with the number that its groups count from."""
        groups, values = zip(*((keys.groups + first, keys.values) for keys, first in parts), strict=True)
        return Keys(np.concatenate(groups), np.concatenate(values))

    @cached_property
    def bounds(self) -> Ints:
        """Where each group starts, and where the last one ends."""
        return np.searchsorted(self.groups, np.arange(self.groups[-1] + 2))

    @cached_property
    def _strides(self) -> list[int]:
        return [2**power for power in reversed(range(int(np.diff(self.bounds).max() - 1).bit_length()))]

    def below(self, groups: Ints, points: Floats) -> Ints:
        """The last key of its group that is under each point, or else the first."""
        found, last = self.bounds.take(groups.ravel()), self.bounds.take(groups.ravel() + 1) - 1
        # A bisection of many at once waits far less for memory than searchsorted does.
        for start in range(0, len(found), _AT_ONCE):
            some = slice(start, start + _AT_ONCE)
            low, most, wanted = found[some], last[some], points.ravel()[some]
            for stride in self._strides:
                step = np.minimum(most - low, stride)
                step *= self.values.take(low + step) < wanted
                low += step
        return found.reshape(groups.shape)

    def after(self, groups: Ints, points: Floats) -> Ints:
        """The first key that is not under each point, or the place after its group."""
        return (below := self.below(groups, points)) + (self.values.take(below) < points)

    def bracket(self, groups: Ints, points: Floats) -> tuple[Ints, Ints, Floats]:
        """The two keys of its group around each point, and the share of the second. Beyond an end both are that."""
        first = self.values.take(below := self.below(groups, points))
        above = below + ((first < points) & self._has_next.take(below))
        return below, above, np.where(above > below, (points - first) / (self.values.take(above) - first), 0)

    @cached_property
    def _has_next(self) -> Mask:
        return np.diff(self.groups, append=-1) == 0

    def around(self, groups: Ints, points: Floats) -> tuple[Ints, Ints, Floats]:
        """As `bracket`, with a share of NaN for a group that has no key."""
        known = np.append(np.diff(self.bounds) > 0, False).take(np.minimum(groups, len(self.bounds) - 1))
        below, above, share = self.bracket(np.where(known, groups, self.groups[0]), points)
        return below, above, np.where(known, share, np.nan)
