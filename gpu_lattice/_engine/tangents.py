"""The slope of a price in each of a row's market points, on the grid that the row was priced on.

Every lattice chooses its steps from a row's terms. A move that is small enough leaves that choice as it was, so the
difference of two prices is a tangent. The output `steps` says whether it did.
"""

from dataclasses import dataclass

import numpy as np

from batches.book.contracts import Contracts
from batches.market.point_moves import Move, PointShock
from batches.table.arrays import Floats, Ints, Lists, Mask, groups
from batches.table.status import Statuses
from gpu_lattice._engine.evaluate import evaluate
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.revalue import Grid, revalue
from gpu_lattice._engine.valuation import Valuation

BUMP = 1e-7  # in the log of a price or of a discount factor, or in volatility
_ROUNDING = 1e-13  # of the scale: a smaller change in a price is no change
# In bumps. If the steps change right at the base, as they do at a rate of exactly 0, both prices are taken to one side.
_SPANS = ((0, 1), (1, 2), (-1, -2))


@dataclass(frozen=True)
class _SameSteps(Grid):
    """For shocks that are too small to change a row's steps. No ladder stands in for its own lattice."""

    job: Job

    def value(self, shocked: Contracts, rows: Ints, statuses: Statuses) -> Valuation:
        return evaluate(shocked, self.job, statuses)


def tangents(c: Contracts, base: Valuation, job: Job, move: Move, places: Lists) -> Floats:
    """One for each of the rows' `places`; NaN where no two prices have the same steps. `base` is priced by `job`."""
    slopes, grid = np.full(len(places.values), np.nan), _SameSteps(job.only("price"))

    def priced(rows: Ints, place: int, bumps: int) -> tuple[Floats, Floats]:
        if not bumps:
            return base["price"][rows], base["steps"][rows]
        found = revalue(c[rows], PointShock({}, move=move, place=place, size=bumps * BUMP), grid)
        return found["price"], found["steps"]

    for place, entries in groups(places.values.astype(np.intp)):
        for start, end in _SPANS:
            rows = places.owners[entries]
            (before, steps), (after, steps_after) = (priced(rows, place, bumps) for bumps in (start, end))
            change = np.where(np.abs(after - before) < _ROUNDING * c.scale[rows], 0, after - before)
            same: Mask = (steps == steps_after) & np.isfinite(change)
            slopes[entries[same]] = change[same] / ((end - start) * BUMP)
            if not len(entries := entries[~same]):
                break
    return slopes
