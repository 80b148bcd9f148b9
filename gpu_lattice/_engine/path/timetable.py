"""The time of every step of the path lattice, and what falls on it."""

from typing import NamedTuple

import numpy as np

from batches.launches.dated import EXERCISE_DATE
from batches.table.arrays import Floats, Ints, Lists, Mask
from gpu_lattice._engine.diffusion.base import Diffusion
from gpu_lattice._engine.timeline import Timeline


def on_step_clock(line: Timeline, diffusion: Diffusion) -> Timeline:
    return line._replace(times=line.times.holding(diffusion.step_clock(line.times.values, line.times.owners)))


class Timetable(NamedTuple):
    """Arrays have shape (times, contracts). Rows with fewer steps repeat their maturity, and so does an ex-date."""

    times: Floats
    weights: Floats
    dividends: Floats  # paid between this time and its repeat
    exercise_dates: Mask
    steps: Ints

    @staticmethod
    def of(line: Timeline, counts: Ints, diffusion: Diffusion) -> "Timetable":
        """`counts` are the steps up to each date from the one before."""
        dates, clocked, paying = line.times, on_step_clock(line, diffusion), line.dividends > 0
        within = Lists(counts + paying, np.empty((counts + paying).sum()))
        date, steps = within.owners, dates.total(within.lengths).astype(int)
        left = within.lengths[date] - 1 - within.places
        early = np.maximum(left - paying[date], 0) * (clocked.lengths / counts)[date]
        times = diffusion.time_at(clocked.times.values[date] - early, dates.owners[date])

        def padded(values: Floats, fill: float) -> Floats:
            return np.vstack([np.zeros(len(dates)), Lists(steps, values).padded(fill)])

        return Timetable(
            np.minimum(padded(np.where(early > 0, times, dates.values[date]), np.inf), dates.values[dates.ends]),
            padded(line.weights[date] * (left == 0), 0),
            padded(line.dividends[date] * (left == 1), 0),
            padded((line.events[date] & EXERCISE_DATE) * (left == 0.0), 0) > 0,
            steps,
        )
