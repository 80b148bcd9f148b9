"""Asians and lookbacks on a named trinomial tree: the path lattice at fixed steps, with no smoothing."""

import numpy as np

from batches.arrays import Floats, Ints
from batches.columns import Payoff
from batches.contracts import Contracts
from batches.status import Status
from gpu_lattice._engine import fixed_steps, payoffs
from gpu_lattice._engine.diffusion import diffusion_of
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.path.plan import Layout, lay_out
from gpu_lattice._engine.path.price import valuation_of
from gpu_lattice._engine.path.runs import MOST_NODE_UPDATES, TOO_MUCH, in_batches, timeline_of
from gpu_lattice._engine.path.timetable import Timetable
from gpu_lattice._engine.path_state import exercised_now
from gpu_lattice._engine.trees import price as trees
from gpu_lattice._engine.valuation import Valuation


def price(contracts: Contracts, job: Job) -> Valuation:
    """Fixings and exercise dates go to the nearest step; a continuous extreme is taken over the steps."""
    steps = job.fixed_steps
    averages = job.averages or 16 + int(6 * steps**0.75)
    valuation = Valuation(contracts.size)
    if (
        7 * steps**1.5 * np.where(contracts.payoff == Payoff.LOOKBACK, 4 * steps**0.5, averages).max()
        > MOST_NODE_UPDATES
    ):
        valuation.statuses.mark(
            valuation.statuses.priced, Status.UNSUPPORTED, f"{TOO_MUCH}. Use fewer steps or averages."
        )
        return valuation
    c = contracts.replace(
        **{name: fixed_steps.on_steps(contracts, name, steps) for name in ("fixing_times", "exercise_times")}
    )
    line = timeline_of(c)
    counts = np.rint(line.lengths * (steps / c.maturity)[line.times.owners]).astype(int)

    def run(moved: Contracts) -> Floats:
        def layout(rows: Ints) -> Layout:
            table = Timetable.of(line.take(rows), counts[line.times.entries(rows)], diffusion_of(c[rows]))
            return lay_out(moved[rows], table, averages, 6.0, trees.moves_of(moved[rows], job.method, steps))

        return in_batches(job, moved, np.full(c.size, steps), layout)

    valuation = valuation_of(c, job, run(c), run)
    payoffs.exercise_today(valuation, c, valuation["price"], exercised_now(c))
    valuation["steps"] = np.full(c.size, float(steps))
    fixed_steps.note_moved_dates(valuation, contracts, steps)
    return valuation
