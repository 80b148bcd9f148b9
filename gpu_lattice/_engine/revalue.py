"""The one way to price contracts again: for scenarios, Greeks, trial prices and the exercise notice."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from batches.book.contracts import Contracts
from batches.market.shocks import Shocks
from batches.table.arrays import Floats, Ints, Mask
from batches.table.status import Statuses
from gpu_lattice._engine.valuation import Valuation


class Grid:
    """How shocked contracts are priced. `evaluate.Refined` refines a grid for each, and `Frozen` keeps the base's."""

    def value(self, shocked: Contracts, rows: Ints, statuses: Statuses) -> Valuation:
        """`rows` says which contract of the base each one is."""
        raise NotImplementedError

    def shortcut(self, c: Contracts, shocks: Shocks, statuses: Statuses) -> tuple[Valuation, Mask] | None:
        """What a kernel can do for all the scenarios of a contract at once, and which results that settles."""
        return None


@dataclass(frozen=True)
class Frozen(Grid):
    """The steps and nodes that each base contract was priced on.

    A refined grid would jump as an input moves, and a small move's difference would be mostly that jump.
    """

    roll_back: Callable[[Contracts, Ints], dict[str, Floats]]

    @staticmethod
    def of(price: Callable[[Contracts], Floats]) -> "Frozen":
        """For a closed form, or a tree of fixed steps."""
        return Frozen(lambda shocked, _: {"price": price(shocked)})

    def value(self, shocked: Contracts, rows: Ints, statuses: Statuses) -> Valuation:
        return Valuation(shocked.size, statuses, **self.roll_back(shocked, rows))


def revalue(c: Contracts, shocks: Shocks, grid: Grid, statuses: Statuses | None = None) -> Valuation:
    """A row for each contract and scenario, contract by contract. `statuses` are those of the contracts."""
    statuses, everything = statuses or Statuses(c.size), np.arange(c.size * shocks.scenarios)
    with np.errstate(all="ignore"):
        valuation, settled = grid.shortcut(c, shocks, statuses) or (None, None)
        rest = everything if settled is None else np.flatnonzero(~settled)
        if valuation is None or len(rest):
            rows, scenarios = np.divmod(rest, shocks.scenarios)
            found = grid.value(shocks.applied(c, rows, scenarios), rows, statuses[rows])
            if valuation is None:
                return found
            valuation.put(rest, found)
    valuation.statuses.remarks = None if statuses.remarks is None else statuses.remarks.repeat(shocks.scenarios)
    return valuation
