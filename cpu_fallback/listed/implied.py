"""The kernel listed_implied. Its volatility field holds the quote."""

from dataclasses import replace

import numpy as np

from batches.launches.launch import Launch
from batches.launches.listed import Outcome
from batches.numerics.search import ROUGH_ROUNDS, Search
from batches.table.arrays import Floats
from cpu_fallback.listed import accuracy
from cpu_fallback.listed.formulas import Kind, certain, kind_of
from cpu_fallback.listed.option import Option
from cpu_fallback.listed.runs import run

_SETTLED, _SETTLED_EXACTLY = 2e-4, 1e-6  # a step below this share of the volatility is the last
_ROUGH_LEVELS = 4


def implied(launch: Launch) -> Floats:
    o, results = Option.of(launch), np.full((launch.results, launch.contracts), np.nan)
    quotes, scale, lower = o.volatility, accuracy.scale_of(o, o.spot), certain(o, o.spots).price[0]
    carry, cash = np.exp(-o.dividend_yield * o.maturity), o.strike * np.exp(-o.accrued(o.maturity).interest)
    # No option is worth more than what it delivers, at the best time.
    upper = np.maximum(np.where(o.call, o.spot * carry, cash), np.where(o.call, o.spot, o.strike) * o.american)
    refused = {
        Outcome.DECLINED: ~((o.escrow < o.spot) & (o.maturity > 0)),
        Outcome.BELOW_BOUND: quotes < lower - 1e-9 * scale,
        Outcome.AT_BOUND: quotes <= lower + 1e-12 * scale * (lower > 0),
        Outcome.ABOVE_BOUND: quotes >= upper,
    }
    results[0] = outcome = np.select(list(refused.values()), list(refused), Outcome.DONE)
    results[-1] = np.where(outcome == Outcome.ABOVE_BOUND, upper, lower)
    share = np.maximum(o.spot - o.all_dividends().value, 1e-3 * o.spot) * carry
    search, rows = Search(o.sign, quotes, share, cash, o.maturity), np.flatnonzero(outcome == Outcome.DONE)
    levels, zooms, turns = np.zeros((3, len(o)))  # a level never falls once the rough rounds are over
    while len(rows):
        now = search.volatility[rows]
        tried = replace(o[rows], volatility=now)
        kind, usual = kind_of(tried), accuracy.first_level(tried)
        turn = np.where(on_lattice := kind == Kind.LATTICE, turns[rows], np.maximum(turns[rows], ROUGH_ROUNDS))
        rough = np.where(turn > 0, levels[rows], np.maximum(usual - _ROUGH_LEVELS, 0))
        level = np.where(exact := turn >= ROUGH_ROUNDS, np.maximum(levels[rows], usual * on_lattice), rough)
        search.forget(rows[level != levels[rows]])

        runs = run(tried, kind, level, zooms[rows], launch.margin)
        (price,), (error,), (reading,) = accuracy.judge(tried, kind, runs, level, zooms[rows])
        miss, allowed = price - quotes[rows], o.tolerance * scale[rows]
        step, trusted = search.advance(rows, miss, turn)
        refines = (
            exact
            & (runs.steps > 0)
            & (error > allowed)
            & (level < accuracy.last_level(tried))
            & (np.abs(step) <= 0.02 * now)
        )
        small = np.abs(step) <= np.where(on_lattice, _SETTLED, _SETTLED_EXACTLY) * now
        settled = exact & ~refines & (small | search.pinned(rows))
        ended = {
            Outcome.CROWDED: runs.steps < 0,
            Outcome.DECLINED: ~np.isfinite(miss),
            Outcome.OUT_OF_REACH: exact & ~settled & search.stuck(rows, turn),
            # A lattice cannot tell a time value smaller than its own error from none.
            Outcome.AT_BOUND: settled & (runs.steps > 0) & (quotes[rows] - lower[rows] <= error),
            Outcome.DONE: settled,
        }
        # The last step is too small to need a lattice of its own.
        last_step = np.where(settled & trusted, step, 0)
        outcome = np.select(list(ended.values()), list(ended), -1)
        results[:-1, rows] = outcome, price + last_step * search.slope[rows], error, runs.steps, now + last_step

        finer = accuracy.refined(tried, level, zooms[rows], (error - reading) / allowed, reading > 0)
        levels[rows], zooms[rows] = np.where(refines, finer, [level, zooms[rows]])
        search.forget(rows[refines])
        turns[rows], rows = turn + 1, rows[outcome < 0]
    return results
