"""Every date of each contract, in order, with what happens on it."""

from typing import NamedTuple

import numpy as np

from batches.book.contracts import Contracts
from batches.launches.dated import EXERCISE_DATE, WATCH_DATE
from batches.table.arrays import Floats, Ints, Lists
from gpu_lattice._engine.diffusion import diffusion_of

_TICKS = 2**32  # in a contract's life; dates within one tick are the same date
_GRADING = 6  # how much longer a stretch may be than the one after it
SHORTEST_STEP = 1e-5  # of the time from today; a grid gets no finer than such a step needs


class Timeline(NamedTuple):
    """The other arrays go with the values of `times`. Maturity is last."""

    times: Lists
    dividends: Floats
    weights: Floats  # of fixings
    events: Ints

    @property
    def lengths(self) -> Floats:
        """Of the stretch that ends on each date."""
        return self.times.values - np.where(self.times.places > 0, np.roll(self.times.values, 1), 0)

    def take(self, rows: Ints) -> "Timeline":
        entries = self.times.entries(rows)
        return Timeline(self.times[rows], self.dividends[entries], self.weights[entries], self.events[entries])


def timeline(contracts: Contracts, longest_step: float, *marks: Lists) -> Timeline:
    """`marks` are further dates on which nothing happens. `longest_step` is a share of the maturity.

    A kink that has had only a short stretch to spread would fall between the nodes of a long one,
    so stretches of graded lengths are put before it.
    """
    marks = (*marks, diffusion_of(contracts).turns)
    plain = merged(contracts, marks)
    times, maturity = plain.times, contracts.maturity[plain.times.owners]
    lengths = plain.lengths
    sharp = ((plain.events > 0) | (plain.dividends > 0) | (times.values == maturity)) & (times.places > 0)
    short = np.flatnonzero(sharp & (lengths < longest_step * maturity / 2))
    grades = _GRADING ** np.arange(1, 7)[:, None] * np.maximum(lengths[short], SHORTEST_STEP * times.values[short])
    back = np.cumsum(grades, axis=0)
    wanted = (grades < longest_step * maturity[short] * _GRADING / 2) & (1.5 * back < lengths[short - 1])
    if not wanted.any():
        return plain
    owners = np.broadcast_to(times.owners[short], wanted.shape)[wanted]
    return merged(contracts, (*marks, Lists.of_pairs(contracts.size, owners, (times.values[short - 1] - back)[wanted])))


def merged(contracts: Contracts, marks: tuple[Lists, ...] = (), weights: Lists | None = None) -> Timeline:
    maturity = contracts.maturity
    kinds = [
        (contracts.dividend_times, 0),
        (contracts.fixing_times, 0),
        (contracts.exercise_times, EXERCISE_DATE),
        (contracts.monitoring_times, WATCH_DATE),
        *((dates, 0) for dates in (*marks, contracts.curve_points, Lists.of_matrix(maturity[:, None]))),
    ]
    owners = np.concatenate([dates.owners for dates, _ in kinds])
    times = np.concatenate([dates.values for dates, _ in kinds])
    events = np.concatenate([np.full(len(dates.values), event) for dates, event in kinds])
    paid, fixed = contracts.dividend_amounts.values, weights.values if weights else np.empty(0)
    amounts = np.zeros((2, len(times)))
    amounts[0, : len(paid)], amounts[1, len(paid) : len(paid) + len(fixed)] = paid, fixed

    # What happens today is settled before any lattice runs.
    coming = np.flatnonzero(times > 0)
    keys = owners[coming] * (2 * _TICKS) + np.rint(times[coming] / maturity[owners[coming]] * _TICKS).astype(np.int64)
    order = np.argsort(keys, kind="stable")
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    order = coming[order]
    distinct = Lists(
        np.bincount(owners[order[firsts]], minlength=contracts.size), np.maximum.reduceat(times[order], firsts)
    )
    paid, fixed = (np.add.reduceat(each[order], firsts) for each in amounts)
    return Timeline(distinct, paid, fixed, np.bitwise_or.reduceat(events[order], firsts))
