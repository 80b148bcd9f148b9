"""Model `term` for the listed kernels, as a clock on which the volatility is constant."""

from typing import NamedTuple

import numpy as np

from batches.book.contracts import Contracts
from batches.book.dividends import Schedules
from batches.launches.launch import FAR
from batches.launches.listed import BUMP, Ticks
from batches.market.shocks import shocked
from batches.table.arrays import Floats, Ints, Lists
from gpu_lattice._engine.diffusion.polyline import Polyline
from gpu_lattice._engine.diffusion.term import Term

_NOTHING, _NEAR_EXPIRY = 1e-8, 1e-3  # shares of the strike and the maturity. Less would drown in sums of dividends
_LARGE_EVENT = 0.05  # of all the variance
_NEAR_THE_MONEY = -0.25  # deviations


class Clocks(NamedTuple):
    volatility: Floats
    first: Ints  # of each contract's ticks
    ticks: Ticks
    dividends: Schedules

    @staticmethod
    def of(term: Term, *, for_vega: bool) -> "Clocks":
        clocks = _clocks(term, events := _decisive_events(term.c))
        if not for_vega:
            return clocks
        bump = BUMP * np.maximum(clocks.volatility, 1e-2)
        moved = _clocks(Term(shocked(term.c, volatility_shift=bump).replace(unmoved=term.c)), events)
        both = clocks.dividends.where(np.ones(term.c.size, bool), moved.dividends)
        return clocks._replace(ticks=Ticks(*np.hstack([clocks.ticks, moved.ticks])), dividends=both)


def _times(term: Term) -> Floats:
    return term.variance / (term.mean_volatility**2).repeat(term.knots.lengths)


def dates_of(term: Term, times: Lists) -> Lists:
    """From the clock to the calendar."""
    dates = Polyline(term.knots.holding(_times(term))).at(term.knots.values, times.values, times.owners)
    return term.c.at_maturity(times.holding(dates))


def _clocks(term: Term, events: Lists) -> Clocks:
    """Ticks fall on the surface's maturities and the curve's points."""
    c, knots, times, points = term.c, term.knots, _times(term), term.c.curve_points
    counts = np.bincount(term.line.knot_before(points.values, points.owners), minlength=len(times)) + 1
    firsts = np.cumsum(counts) - counts + 1
    knot = np.append(0, np.arange(len(times)).repeat(counts))
    is_point = np.ones(len(knot), bool)
    is_point[0] = is_point[firsts] = False

    ticks = Ticks(*np.zeros((len(Ticks._fields), len(knot))))
    years = np.diff(knots.values, append=0)
    (years / np.diff(times, append=0)).take(knot, out=ticks.pace)
    knots.values.take(knot, out=ticks.date)
    since = -ticks.date
    ticks.date[is_point] = points.values
    since += ticks.date
    np.add(times.take(knot), since / ticks.pace, out=ticks.time)
    ticks.time[firsts[knots.ends]] = FAR
    if term.follows_carry.any():
        (np.diff(term.carry, append=0) / years).take(knot, out=ticks.more_yield)
        np.add(term.carry.take(knot), since * ticks.more_yield, out=ticks.carried)
    if c.curve is not None:
        ticks.accrual[:], ticks.forward[:] = c.curve.from_on(
            c.curve_number.repeat(knots.lengths).take(knot), ticks.date
        )
    paid, amounts = c.dividend_times, c.dividend_amounts
    if len(events.values):
        owners, tokens = np.append(paid.owners, events.owners), _NOTHING * c.strike[events.owners]
        paid, amounts = (
            Lists.of_pairs(c.size, owners, np.append(*pair))
            for pair in ((paid.values, events.values), (amounts.values, tokens))
        )
    dividends = Schedules.of(paid.holding(term.line.at(times, paid.values, paid.owners)), amounts)
    return Clocks(term.mean_volatility, firsts[knots.starts], ticks, dividends)


def _decisive_events(c: Contracts) -> Lists:
    """The times of the large events of American puts that are near the money or in it.

    Such a put waits for the event, and may be exercised straight after. A step that ran over that moment would make an
    error of first order, so each gets a dividend of next to nothing: the kernel ends a step on every ex-date.
    """
    if not (c.has("clock") and c.clock.events is not None):
        return Lists.empty(c.size)
    variance = c.volatility**2 * c.maturity
    exposed = c.american & (c.type < 0) & (np.log(c.strike / c.spot) > _NEAR_THE_MONEY * np.sqrt(variance))
    return c.clock.event_times(np.where(exposed, c.maturity * (1 - _NEAR_EXPIRY), 0), above=_LARGE_EVENT * variance)
