"""Runs of the dated lattice at any level, and what three of them say of the limit."""

from typing import NamedTuple

import numpy as np

from batches.launches.dated import EXERCISE_THROUGHOUT, Terms
from batches.table.arrays import Floats, Ints
from gpu_lattice._engine.dated.plan import Plan, roll_back
from gpu_lattice._engine.job import Job

# The order in the steps, and the shares of the last two differences between runs that count as error. All as measured.
_SMOOTH = 2, 0.4, 0.12
_EXERCISED = 1.35, 0.55, 0.12  # at every step; the terms of order 3/2 carry logarithms
_LOCAL = 1, 0.3, 0.12  # the nodes' own probabilities no longer match the fourth moment


def run(job: Job, plan: Plan, level: Ints, like: Plan | None = None) -> Floats:
    """The kernel's results, and then the steps."""
    stretch = plan.lay_out(level, like)
    return np.vstack([roll_back(job, plan, stretch), stretch.steps.sum(axis=0)])


class Convergence(NamedTuple):
    """It takes any results of runs, with their steps last."""

    order: Floats
    near_share: Floats
    far_share: Floats
    caution: Floats

    @staticmethod
    def of(plan: Plan, rough: Floats) -> "Convergence":
        kinds = np.where(Terms(*plan.terms).table >= 0, 2, (plan.held[-1] >= EXERCISE_THROUGHOUT).any(axis=0))
        return Convergence._make([*np.array([_SMOOTH, _EXERCISED, _LOCAL])[kinds].T, 1 + rough])

    def limit(self, rows: Ints | slice, fine: Floats, coarse: Floats) -> Floats:
        # Between two barriers the steps follow a whole number of nodes, and do not exactly double.
        gain = np.maximum(fine[-1] / coarse[-1], 1.5) ** self.order[rows]
        return (fine + (fine - coarse) / (gain - 1))[:-1]

    def error(self, rows: Ints, fine: Floats, coarse: Floats, coarser: Floats) -> Floats:
        """One difference may vanish by chance, but hardly two."""
        near, far = np.abs(fine - coarse)[:-1], np.abs(coarse - coarser)[:-1]
        moved = np.abs(self.limit(rows, fine, coarse) - self.limit(rows, coarse, coarser))
        shares = [self.near_share[rows] * near, self.far_share[rows] * far, 0.6 * moved]
        return self.caution[rows] * np.maximum.reduce(shares)
