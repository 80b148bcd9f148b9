"""Runs of the dated lattice at any level, and what three of them say of the limit."""

from typing import NamedTuple

import numpy as np

from batches.arrays import Floats, Ints
from batches.launches.dated import EXERCISE_THROUGHOUT
from gpu_lattice._engine.dated.plan import Plan, roll_back
from gpu_lattice._engine.job import Job

ORDER = 1.35  # with exercise at every step, as measured; the terms of order 3/2 carry logarithms


def run(job: Job, plan: Plan, level: Ints, like: Plan | None = None) -> Floats:
    """The kernel's results, and then the steps."""
    stretch = plan.lay_out(level, like)
    return np.vstack([roll_back(job, plan, stretch), stretch.steps.sum(axis=0)])


class Convergence(NamedTuple):
    """It takes any results of runs, with their steps last."""

    exercised: Floats
    caution: Floats

    @staticmethod
    def of(plan: Plan, rough: Floats) -> "Convergence":
        return Convergence((plan.held[-1] >= EXERCISE_THROUGHOUT).any(axis=0), 1 + rough)

    def limit(self, rows: Ints | slice, fine: Floats, coarse: Floats) -> Floats:
        # Between two barriers the steps follow a whole number of nodes, and do not exactly double.
        gain = np.maximum(fine[-1] / coarse[-1], 1.5) ** np.where(self.exercised[rows], ORDER, 2)
        return (fine + (fine - coarse) / (gain - 1))[:-1]

    def error(self, rows: Ints, fine: Floats, coarse: Floats, coarser: Floats) -> Floats:
        """One difference may vanish by chance, but hardly two."""
        near, far = np.abs(fine - coarse)[:-1], np.abs(coarse - coarser)[:-1]
        moved = np.abs(self.limit(rows, fine, coarse) - self.limit(rows, coarse, coarser))
        share = np.where(self.exercised[rows], 0.55, 0.4)
        return self.caution[rows] * np.maximum.reduce([share * near, 0.12 * far, 0.6 * moved])
