"""Whether the holder should exercise before the next business day opens."""

import numpy as np

from batches.book.columns import SAME_TIME
from batches.book.contracts import Contracts
from batches.book.dividends import Schedules
from batches.book.exercise import distance_to_exercise
from batches.table.arrays import Floats, Mask
from gpu_lattice._engine import path_state, payoffs, router, today
from gpu_lattice._engine.features import Features
from gpu_lattice._engine.job import Job

_AT_ONCE = 1e-5  # years


def exercise_now(c: Contracts, price: Floats, priced: Mask, job: Job) -> Mask:
    has = Features(c := today.knocked_in(c))
    payoff = payoffs.exercised_now(c)[0]
    payoff = np.where(has.path, path_state.exercised_now(c)[0], payoff) if has.path.any() else payoff
    pays = priced & (payoff > 0) & ~(c.linear | has.knock_in | today.knocked_out(c, has))
    now = payoffs.can_exercise_today(c) & (price <= payoff + 1e-10 * c.scale)
    expires = c.maturity < c.next_open - SAME_TIME

    # What cannot be done on the day itself must be done now: a call's exercise before an ex-date, or a Bermudan's.
    ex_dates, dates = c.dividend_times, c.exercise_times
    imminent = (ex_dates.values <= c.next_open[ex_dates.owners] + SAME_TIME) & (c.american & (c.type > 0))[
        ex_dates.owners
    ]
    paying = ex_dates.total(imminent) > 0
    # The holder cannot wait for the weekend's move, so the choice is between exercise now and holding through the drop.
    brought_forward = ex_dates.holding(np.where(imminent, np.minimum(ex_dates.values, _AT_ONCE), ex_dates.values))
    c = c.replace(dividends=Schedules.of(brought_forward, c.dividend_amounts))
    dated = paying | (dates.total(dates.values < c.next_open[dates.owners] - SAME_TIME) > 0)
    lists = router.dispatch(c, job, [(dated & pays, router.boundaries)]).lists
    due = distance_to_exercise(lists, c.type, c.spot, c.next_open, paying) <= 0 if lists else False
    return pays & (now | expires | due)
