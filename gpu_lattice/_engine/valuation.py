"""The engine's answer for a batch of contracts."""

import numpy as np

from batches.book.contracts import Contracts
from batches.table.arrays import Floats, Ints, Lists
from batches.table.status import Statuses

_POWERS_OF_THE_SPOT = {"delta": 1, "gamma": 2, "vanna": 1, "charm": 1, "smile_delta": 1}


class Valuation:
    """Numbers by result column, NaN until they are set, with a status per row."""

    def __init__(self, size: int, statuses: Statuses | None = None, **numbers: Floats) -> None:
        self.size, self.numbers = size, numbers
        self.statuses = statuses or Statuses(size)
        self.lists: dict[str, Lists] = {}
        self.judged = False  # whether a kernel has found every number finite, and every error within the tolerance

    def __getitem__(self, name: str) -> Floats:
        if name not in self.numbers:
            self.numbers[name] = np.full(self.size, np.nan)
        return self.numbers[name]

    def __setitem__(self, name: str, values: Floats) -> None:
        self.numbers[name] = values

    def by_scenario(self, name: str, scenarios: int = 2) -> Floats:
        """Of a revaluation: an array of shape (scenarios, contracts)."""
        return self[name].reshape(-1, scenarios).T

    def in_given_spot(self, c: Contracts, repeats: int = 1) -> "Valuation":
        """With delta, gamma and the boundary against the spot that was given, where a basis has moved it."""
        if c.has("spot_basis"):
            ratio = (1 + c.spot_basis).repeat(repeats)
            for name in _POWERS_OF_THE_SPOT.keys() & self.numbers:
                self[name] = self[name] * ratio ** _POWERS_OF_THE_SPOT[name]
            for name in self.lists.keys() - {"boundary_times"}:
                self.lists[name] = (edge := self.lists[name]).holding(edge.values / ratio[edge.owners])
        return self

    def take(self, rows: Ints) -> "Valuation":
        """Without the lists."""
        return Valuation(
            len(rows), self.statuses[rows], **{name: values[rows] for name, values in self.numbers.items()}
        )

    def put(self, rows: Ints, part: "Valuation") -> None:
        """Take over `part`, which values `rows`."""
        for name, values in part.numbers.items():
            self[name][rows] = values
        for name, lists in part.lists.items():
            known = self.lists.get(name) or Lists.empty(self.size)
            source = np.arange(self.size)
            source[rows] = self.size + np.arange(len(rows))
            self.lists[name] = known.followed_by(lists)[source]
        self.statuses.put(rows, part.statuses)
