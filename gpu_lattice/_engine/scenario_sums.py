"""What each group of positions gains or loses in each scenario, without a table of rows x scenarios."""

from typing import NamedTuple

import numpy as np

from batches.book.contracts import Contracts
from batches.call.interrupts import checkpoint
from batches.market.shocks import Shocks
from batches.table.arrays import Floats, Ints, Mask
from batches.table.status import Status, Statuses
from gpu_lattice._engine.evaluate import Refined, evaluate
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.revalue import revalue
from gpu_lattice._engine.valuation import Valuation

_PRICES_AT_ONCE = 100_000  # rows x scenarios, which bounds the memory


class ScenarioSums(NamedTuple):
    changes: Floats  # by group and scenario: the sum of units x (the price in the scenario - the base price)
    error_estimate: Floats  # by group, in the same money
    failed: Mask  # the rows that are left out, or that miss the tolerance
    statuses: Statuses  # of each row. One that has no price in some scenario is left out of them all


def summed_changes(
    c: Contracts, statuses: Statuses, shocks: Shocks, groups: Ints, count: int, units: Floats, job: Job
) -> ScenarioSums:
    """`groups` numbers each row's group, below `count`. A contract that expires in a scenario is worth 0 there."""
    job = job.only("price")
    base = evaluate(c, job, statuses[np.arange(c.size)])
    changes, errors = np.zeros((count, shocks.scenarios)), np.zeros(count)
    priced, step = np.flatnonzero(base.statuses.priced), max(_PRICES_AT_ONCE // shocks.scenarios, 1)
    for first in range(0, len(priced), step):
        checkpoint()
        rows = priced[first : first + step]
        moved = revalue(c[rows], shocks[rows], Refined(job))
        _report(base.statuses, rows, moved)
        kept = base.statuses.priced[rows]
        prices, estimates = (moved[name].reshape(len(rows), -1)[kept] for name in ("price", "error_estimate"))
        rows = rows[kept]
        np.add.at(changes, groups[rows], units[rows, None] * (prices - base["price"][rows, None]))
        np.add.at(errors, groups[rows], np.abs(units[rows]) * (estimates.max(axis=1) + base["error_estimate"][rows]))
    return ScenarioSums(changes, errors, _gravity(base.statuses) > 0, base.statuses)


def _gravity(statuses: Statuses) -> Ints:
    """0 if all is well, 1 for a price that misses the tolerance, and 2 for none."""
    return _GRAVITIES[statuses.codes]


_GRAVITIES = np.array([{Status.OK: 0, Status.EXPIRED: 0, Status.INACCURATE: 1}.get(status, 2) for status in Status])


def _report(statuses: Statuses, rows: Ints, moved: Valuation) -> None:
    """Each of these rows takes the status of its gravest scenario, if that is graver than its own."""
    gravity = _gravity(moved.statuses).reshape(len(rows), -1)
    if len(worse := np.flatnonzero(gravity.max(axis=1) > _gravity(statuses[rows]))):
        statuses.put(rows[worse], moved.statuses[worse * gravity.shape[1] + gravity[worse].argmax(axis=1)])
