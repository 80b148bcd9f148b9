"""What a fit asks of the engine, on all the run's threads."""

from collections.abc import Callable

import numpy as np

from batches.book.contracts import Contracts
from batches.market.shocks import Shocks
from batches.table.arrays import Floats, Ints
from batches.table.status import Status, Statuses
from gpu_lattice._calibration.inversion import solve
from gpu_lattice._engine.evaluate import Refined
from gpu_lattice._engine.revalue import revalue
from gpu_lattice._engine.valuation import Valuation
from gpu_lattice._pricing.run import Run


def _in_slices(run: Run, c: Contracts, work: Callable[[Ints], Valuation]) -> Valuation:
    index, valuation = np.arange(c.size), Valuation(c.size)
    for rows, part in run.map(lambda some: (index[some], work(index[some])), c.size):
        valuation.put(rows, part)
    return valuation


def implied_by(run: Run, c: Contracts, quotes: Floats, statuses: Statuses | None = None) -> Floats:
    """NaN where a quote is, or implies no volatility. Adds to `statuses`."""
    statuses = statuses or Statuses(c.size)
    statuses.mark(np.isnan(quotes), Status.INVALID, "There is no quote.")
    solved = _in_slices(run, c, lambda rows: solve(c[rows], quotes[rows], run.job, statuses[rows]))
    statuses.put(np.arange(c.size), solved.statuses)
    return solved["implied_volatility"]


def valued_at(run: Run, c: Contracts, volatilities: Floats, *outputs: str) -> Valuation:
    """A NaN volatility leaves its row out."""
    shocks, grid, statuses = Shocks.by_row(volatility=volatilities), Refined(run.job.only(*outputs)), Statuses(c.size)
    statuses.mark(np.isnan(volatilities), Status.INVALID, "")
    return _in_slices(run, c, lambda rows: revalue(c[rows], shocks[rows], grid, statuses[rows]))


def priced_on_grid(run: Run, c: Contracts, volatilities: Floats) -> Floats:
    """By contract and volatility."""
    shocks, grid = Shocks({"volatility": volatilities[None]}, np.zeros(c.size, np.intp)), Refined(run.job.only("price"))
    index = np.arange(c.size)
    parts = run.map(lambda some: revalue(c[index[some]], shocks[index[some]], grid)["price"], c.size, len(volatilities))
    return np.concatenate(parts).reshape(c.size, -1)
