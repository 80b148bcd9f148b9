"""Whether the holder should exercise before the next business day opens."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from batches.book import path_state
from batches.book.columns import DAYS_A_YEAR, SAME_TIME
from batches.book.contracts import Contracts
from batches.market.shocks import Shocks
from batches.numerics.tolerances import ROUNDING
from batches.table.arrays import Floats, Mask
from gpu_lattice._engine import payoffs, today
from gpu_lattice._engine.features import Features
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.revalue import Grid, revalue


def exercise_now(c: Contracts, price: Floats, priced: Mask, job: Job, refined: Callable[[Job], Grid]) -> Mask:
    has = Features(c := today.knocked_in(c))
    payoff = payoffs.exercised_now(c)[0]
    payoff = np.where(has.path, path_state.exercised_now(c)[0], payoff) if has.path.any() else payoff
    pays = priced & (payoff > 0) & ~(c.linear | has.knock_in | today.knocked_out(c, has))
    as_good = payoff + ROUNDING * c.scale  # holding must be worth more than this
    due = (payoffs.can_exercise_today(c) & (price <= as_good)) | (c.maturity < c.next_open - SAME_TIME)

    # What cannot be done on the day itself must be done now. That belongs to the contract, whatever the method.
    undecided = pays & ~due & ~has.path
    grid = refined(Job(job.backend, frozenset(["price"]), tolerance=job.tolerance))
    ex_dates, dates = c.dividend_times, c.exercise_times
    imminent = ex_dates.any(ex_dates.values <= c.next_open[ex_dates.owners] + SAME_TIME)
    if len(rows := np.flatnonzero(undecided & imminent & c.american & (c.type > 0))):
        # The holder cannot wait for the weekend's move: the choice is between exercise and holding through the drop.
        due[rows] = revalue(c[rows], Shocks.by_row(ex_within=c.next_open[rows]), grid)["price"] <= as_good[rows]
    soon = undecided[dates.owners] & (dates.values < c.next_open[dates.owners] - SAME_TIME)
    if len(dated := dates.owners[soon]):
        until_then = replace(Shocks.by_row(days=dates.values[soon] * DAYS_A_YEAR), realise_forwards=True)
        due[dated[revalue(c[dated], until_then, grid)["price"] <= as_good[dated]]] = True
    return pays & due
