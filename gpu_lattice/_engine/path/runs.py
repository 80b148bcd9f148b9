"""Runs of the path lattice at any level, and what they say of the limit."""

from collections.abc import Callable

import numpy as np

from batches.book.columns import Payoff
from batches.book.contracts import Contracts
from batches.book.path_state import PathState
from batches.launches import path
from batches.table.arrays import Floats, Ints, groups
from gpu_lattice._engine import dynamics
from gpu_lattice._engine.convergence import Convergence
from gpu_lattice._engine.diffusion import diffusion_of
from gpu_lattice._engine.features import Features
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.path.plan import Layout, lay_out, roll_back
from gpu_lattice._engine.path.timetable import Timetable, on_step_clock
from gpu_lattice._engine.timeline import Timeline, merged

MOST_NODE_UPDATES = 1e10  # nodes x states x steps, in one run of one row
TOO_MUCH = "The lattice would exceed the limit on work per row"
_COST_OF_A_FIXING = 25  # of an average, in steps
_STEPS, _MOST_EVEN_STEPS = 12, 1200  # over a contract's life, at level 1
_SLICES_AT_ONCE = 100_000


# As measured: the fields of `Convergence`; then the averages for each node at level 1, and the power of the level that
# they must grow with to keep up.
_EUROPEAN = 2, 0.4, 0.12, 0.7, 24, 0.6
_EXERCISED_THROUGHOUT = 1.05, 0.3, 0.1, 0.7, 26, 0.35
_EXERCISED_ON_FIXINGS = 1.7, 1.0, 0.35, 0.7, 36, 0.5  # each leaves a kink, so that the error is irregular


def _convergence_of(c: Contracts) -> tuple[Convergence, Floats, Floats]:
    kinds = np.where(c.european, 0, np.where(c.american & (c.fixing_times.lengths == 0), 1, 2))
    order, near, far, limit, averages, power = np.array([_EUROPEAN, _EXERCISED_THROUGHOUT, _EXERCISED_ON_FIXINGS])[
        kinds
    ].T
    # A drop past an extreme leaves a kink too. Local probabilities no longer match the fourth moment.
    has = Features(c)
    rough = (has.drops & (c.payoff == Payoff.LOOKBACK) & (c.fixing_times.lengths == 0)) | (has.local & (kinds == 2))
    return Convergence(np.where(has.local, 1, order), near * (1 + rough), far * (1 + 2 * rough), limit), averages, power


class Runs:
    """At level n each stretch between two dates has n times its `counts` of steps."""

    def __init__(self, c: Contracts, job: Job, reach: float) -> None:
        self.c, self.job, self.reach, self.line = c, job, reach, timeline_of(c)
        self.diffusion, self._state = diffusion_of(c), PathState.of(c)
        self.convergence, averages, self._power = _convergence_of(c)
        life = self.diffusion.clock(c.maturity)
        self._counts = self._counts_of_steps(life)
        self.steps = self.line.times.total(self._counts)
        # Averages must cover the heavier wing as closely.
        self._averages = averages * np.sqrt(self.diffusion.side_clocks(c.maturity) / life).mean(axis=0)

    def _counts_of_steps(self, life: Floats) -> Ints:
        c, state, clocked = self.c, self._state, on_step_clock(self.line, self.diffusion)
        deviation, on_curve = c.volatility * np.sqrt(life), np.abs(c.accrual(c.maturity) - c.short_rate * c.maturity)
        drift = np.abs(dynamics.slope(c, c.short_rate)) * c.maturity + on_curve
        # A grid that stands still keeps its probabilities positive only with enough steps.
        still = (state.lookback & state.continuous) | self.diffusion.varies_by_node
        for_drift = still * 4 * (drift / deviation + deviation / 2) ** 2
        step = life / np.maximum(_STEPS * np.maximum(np.round(deviation), 1), for_drift)
        # A discrete extreme converges evenly only if the steps are alike, over weekends too.
        step = np.where(state.lookback, np.minimum(step, np.fmax(_median(clocked), life / _MOST_EVEN_STEPS)), step)
        return np.fmin(np.rint(clocked.lengths / step[clocked.times.owners]), 1e7).clip(1).astype(int)

    def most_level(self) -> Floats:
        """Within the limit on work; 0 if there is none."""
        c, state, level = self.c, self._state, 2.0 ** np.arange(11)[:, None]
        nodes = 2 * (self.reach + c.volatility * np.sqrt(c.maturity)) * np.sqrt(self.steps * level / 3) + 12
        fixings = np.where(state.continuous, self.steps * level, c.fixing_times.lengths)
        passes = self.steps * level + ~state.lookback * _COST_OF_A_FIXING * fixings
        work = nodes * np.where(state.lookback, nodes, self._averages * level**self._power) * passes
        return np.where(work <= MOST_NODE_UPDATES, level, 0).max(axis=0)

    def _timetable(self, rows: Ints, level: Ints) -> Timetable:
        dates = self.line.take(rows)
        counts = self._counts[self.line.times.entries(rows)] * level[dates.times.owners]
        return Timetable.of(dates, counts, diffusion_of(self.c[rows]))

    def first_step(self, level: Ints) -> Floats:
        first = self.line.times.starts
        clocked = self.diffusion.step_clock(self.line.times.values[first]) / (self._counts[first] * level)
        return self.diffusion.time_at(clocked, np.arange(self.c.size))

    def run(
        self, rows: Ints, level: Ints, moved: Contracts | None = None, change: Callable[[Layout], Layout] | None = None
    ) -> Floats:
        """The kernel's results, and then the steps. `moved` are these rows after a shock."""
        c, averages = moved or self.c[rows], np.ceil(self._averages[rows] * level ** self._power[rows])

        def layout(part: Ints) -> Layout:
            laid_out = lay_out(c[part], self._timetable(rows[part], level[part]), averages[part], self.reach)
            return change(laid_out) if change else laid_out

        steps = self.steps[rows] * level
        return np.vstack([in_batches(self.job, c, steps, layout), steps])


def timeline_of(c: Contracts) -> Timeline:
    return merged(c, weights=PathState.of(c).weights)


def _median(line: Timeline) -> Floats:
    """Of the times between dates."""
    dates = line.times
    return line.lengths[np.lexsort((line.lengths, dates.owners))][dates.starts + dates.lengths // 2]


def in_batches(job: Job, c: Contracts, steps: Floats | Ints, layout: Callable[[Ints], Layout]) -> Floats:
    """Rows of one kind and of like length together, few enough at a time for their slices to stay small."""
    results = np.empty((path.RESULTS, c.size))
    for _, alike in groups(2 * np.ceil(2 * np.log2(steps)).astype(int) + (c.payoff == Payoff.LOOKBACK)):
        for rows in np.array_split(alike, min(int(steps[alike].sum() // _SLICES_AT_ONCE) + 1, len(alike))):
            results[:, rows] = roll_back(job, layout(rows))
    return results
