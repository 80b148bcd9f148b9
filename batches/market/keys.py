"""Sorted values in groups, such as each underlying's maturities or each smile's strikes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from batches.table.arrays import Floats, Ints

_AT_ONCE = 2**14  # so that a search's arrays stay in cache


@dataclass(frozen=True)
class Keys:
    """Group g has `values[starts[g]:ends[g]]`, ascending. Groups may lie in any order, and leave values unused."""

    starts: Ints
    ends: Ints
    values: Floats

    @staticmethod
    def of(groups: Ints, values: Floats, count: int) -> tuple["Keys", Ints]:
        """Sorts values into `count` groups. Also returns where each key came from."""
        order, lengths = np.lexsort((values, groups)), np.bincount(groups, minlength=count)
        return Keys(np.cumsum(lengths) - lengths, np.cumsum(lengths), values[order]), order

    @cached_property
    def _strides(self) -> list[int]:
        return [2**power for power in reversed(range(int((self.ends - self.starts).max() - 1).bit_length()))]

    def below(self, groups: Ints, points: Floats) -> Ints:
        """The last key of its group that is under each point, or else the first."""
        found, last = self.starts.take(groups.ravel()), self.ends.take(groups.ravel()) - 1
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
        above = below + ((first < points) & (below + 1 < self.ends.take(groups)))
        return below, above, np.where(above > below, (points - first) / (self.values.take(above) - first), 0)

    @cached_property
    def _stand_ins(self) -> Ints:
        """Each group itself; or for an empty one, and for group -1, any that has keys."""
        filled = np.append(self.ends > self.starts, False)
        return np.where(filled, np.arange(len(filled)), filled.argmax())

    def around(self, groups: Ints, points: Floats) -> tuple[Ints, Ints, Floats]:
        """As `bracket`, with a share of NaN for a group that has no key, and for group -1."""
        below, above, share = self.bracket(searched := self._stand_ins.take(groups), points)
        return below, above, np.where(searched == groups, share, np.nan)
