"""Every contract under every scenario. Scenarios that differ only in the spot share a plain option's lattice."""

from dataclasses import replace

import numpy as np

from batches.arrays import Floats, Ints
from batches.contracts import Contracts
from batches.status import Status, Statuses
from gpu_lattice._engine.evaluate import evaluate
from gpu_lattice._engine.features import Features
from gpu_lattice._engine.job import Job, groups
from gpu_lattice._engine.valuation import Valuation
from gpu_lattice._sweeps.scenarios import Scenarios, moved

_DEVIATIONS_A_RUNG = 3  # spots further apart than this on average are cheaper on lattices of their own


def under_scenarios(contracts: Contracts, statuses: Statuses, scenarios: Scenarios, job: Job) -> Valuation:
    """A row for each contract and scenario, contract by contract."""
    rows, which = np.divmod(np.arange(contracts.size * scenarios.size), scenarios.size)
    with np.errstate(all="ignore"):
        c = moved(contracts[rows], {name: values[which] for name, values in scenarios.axes.items()})
        deviation = c.volatility * np.sqrt(c.maturity)
    statuses = statuses[rows]
    statuses.mark(c.maturity < 0, Status.EXPIRED, "The contract expires before this scenario's day, and counts as 0.")
    statuses.mark(
        c.volatility < 0, Status.INVALID, "volatility is {} in this scenario. It must be at least 0.", c.volatility
    )
    statuses.mark(np.isnan(c.volatility), Status.INVALID, "volatility is empty, in the book and in this scenario.")

    valuation, alone = Valuation(c.size, statuses), statuses.codes == Status.OK
    plain, log_shifts = Features(contracts).plain, np.log1p(scenarios.moves("spot_shift"))
    for rungs in _ladders(scenarios) if job.method == "auto" else ():
        span = np.tile(np.ptp(log_shifts[rungs], axis=1), plain.sum())
        ladders = (np.flatnonzero(plain)[:, None, None] * scenarios.size + rungs).reshape(-1, rungs.shape[1])
        ladders = ladders[
            alone[ladders[:, 0]] & (span <= _DEVIATIONS_A_RUNG * rungs.shape[1] * deviation[ladders[:, 0]])
        ]
        if len(ladders):
            valuation.put(ladders.ravel(), _on_ladders(c, ladders, job))
            alone[ladders.ravel()] = False
    # This also gives the rows that have expired their zeros.
    if len(rest := np.flatnonzero(alone | (statuses.codes == Status.EXPIRED))):
        valuation.put(rest, evaluate(c[rest], job, statuses[rest]))
    return valuation


def _ladders(scenarios: Scenarios) -> list[Ints]:
    """Arrays of shape (ladders, rungs), one for each length of ladder."""
    others: list[Floats] = [
        np.nan_to_num(values, nan=-1e9) for name, values in scenarios.axes.items() if name != "spot_shift"
    ]
    _, ladder, lengths = np.unique([np.zeros(scenarios.size), *others], axis=1, return_inverse=True, return_counts=True)
    order = np.argsort(ladder, kind="stable")
    return [order[rows].reshape(-1, length) for length, rows in groups(lengths[ladder[order]]) if length > 1]


def _on_ladders(c: Contracts, ladders: Ints, job: Job) -> Valuation:
    rungs = ladders.shape[1]
    valuation = evaluate(c[ladders.ravel()], replace(job, ladder=rungs, outputs=job.outputs - {"boundary"}))
    if job.wants("boundary"):
        shared = evaluate(c[ladders[:, 0]], job.only("boundary"))
        valuation.lists = {name: lists[np.arange(len(ladders)).repeat(rungs)] for name, lists in shared.lists.items()}
    return valuation
