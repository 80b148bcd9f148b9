"""The usable quotes of a book, in their groups."""

from typing import Any, NamedTuple

import numpy as np

from batches.table.arrays import Floats, Ints, Mask
from batches.table.status import Statuses


class Fit(NamedTuple):
    columns: dict[str, Any]  # with an entry for each group
    used: Mask  # of the quotes
    outcome: Statuses  # of the groups
    more: dict[str, Any]  # columns that go after the status


class Quotes(NamedTuple):
    group_count: int
    groups: Ints
    prices: Floats
    weights: Floats  # of a squared miss in price
    volatilities: Floats  # implied
    vegas: Floats
    strikes: Floats
    forwards: Floats
    maturities: Floats

    @property
    def size(self) -> int:
        return len(self.groups)

    def total(self, values: Floats) -> Floats:
        return np.bincount(self.groups, values, self.group_count).astype(float, copy=False)

    def extreme(self, which: np.ufunc, values: Floats) -> Floats:
        found = np.full(self.group_count, np.nan)
        which.at(found, self.groups, values)
        return found
