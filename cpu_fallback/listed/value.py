"""The kernel listed_value: prices and Greeks, for every scenario of every contract."""

from typing import NamedTuple

import numpy as np

from batches.book.columns import SAME_TIME
from batches.launches.launch import Launch
from batches.launches.listed import BUMP, UNSETTLED, VALUE_RESULTS, Outcome
from batches.numerics.tolerances import DEFAULT_TOLERANCE
from batches.table.arrays import Floats, Ints, Mask
from cpu_fallback.listed import accuracy
from cpu_fallback.listed.formulas import MOST_DEVIATION, Kind, european, kind_of, theta
from cpu_fallback.listed.option import Option, within
from cpu_fallback.listed.runs import Runs, density, run

_OUTCOME, _PRICE, _ERROR, _STEPS, _DELTA, _GAMMA, _THETA, _VEGA, _RHO, _DIVIDEND_RHO = range(len(VALUE_RESULTS))
_INPUTS = {_VEGA: "volatility", _RHO: "rate", _DIVIDEND_RHO: "dividend_yield"}
_GREEK_SHARE = 0.5  # of the two runs' difference, as a Greek's error
_MOST_EXCESS = 2  # a Greek whose error stays above so many aims has not settled
_LEVEL_BESIDE, _GREEK_LEVELS = 6, 9
_LEVEL_OF_JUMPS = 6  # from here on there are so many decisions that a bump may change one
_CHANGE_SHARE = 3  # of a sensitivity's change since the round before, as its error
_MOST_LEAP = 6  # the most excess that one round tries to cure, since a jump or a ripple overstates it
# Near a fleeting region of exercise, Greeks ripple as the steps grow, and two runs often agree by chance.
# gpu_lattice/kernels/listed/value.h gives the measurements behind these.
_RIPPLE_REACH = 3  # the time value at which a ripple has halved, over the cost of waiting to expiry
_RIPPLE_SHARE = 4  # adds to _GREEK_SHARE
_RIPPLE_FLOOR = 0.15  # the least error of a rho, over the scale and times the density
_FAINT_RIPPLE = 0.05  # above this, extrapolation would only magnify it
_STRONG_RIPPLE = 0.3  # above this, vega needs the coarse run too, and a rho needs a second round
_SECOND_OPINION = 2.5  # the excess that asks for that round, with twice the steps
# A put's margin is what exercise on an ex-date gains deep in the money, over the next dividend.
_THIN_MARGIN = 0.17  # at which a ripple has halved
_SHORTFALL = 2.7  # the same below zero, times the density: only long steps see a region there
_TODAY_WEIGHT = 0.5  # of today's margin, which matters only to a spot near the boundary
_MOST_SHARPNESS = 30  # of the time to the next ex-date, over the time from today


def value(launch: Launch) -> Floats:
    o, results = Option.of(launch), np.empty((launch.results, launch.contracts, launch.width))
    spots, kind = o.spots, kind_of(o)
    alive = (o.maturity > 0) & ((o.elapsed == 0) | (o.maturity >= SAME_TIME))
    valid = alive & (o.volatility >= 0) & (o.escrow < spots[0])
    price, *greeks = european(o, spots)
    found = np.array([0 * price, price, accuracy.least_error(o, spots), np.zeros(spots.shape), *greeks])
    found = found[: launch.results]
    done = valid & (kind == Kind.EUROPEAN) & np.isfinite(found).all(axis=0)
    found[_OUTCOME] = np.where(done, Outcome.DONE, Outcome.DECLINED)
    waits = valid & (kind != Kind.EUROPEAN) & ((kind != Kind.LATTICE) | (o.deviation <= MOST_DEVIATION))
    if waits.any():
        found[..., waits] = _Valuing(o[waits], kind[waits], launch).finish()
    results[:, o.row, o.columns] = found
    return results.reshape(launch.results, -1)


def _on_any_rung(found: Mask) -> Mask:
    return np.logical_or.reduce(found)


def _near_exercise(o: Option, runs: Runs) -> Floats:
    """From 0 to 1: how much of each rung's value comes from near the region of exercise."""
    time_value = runs.fine.price - o.sign * (o.spots - o.strike)
    return np.where(runs.felt, accuracy.nearness(time_value, _RIPPLE_REACH * accuracy.carry(o, o.spots)), 0)


class _Fleeting(NamedTuple):
    """Whether a region of exercise is about to vanish.

    Two boundaries can meet. And a put has a region just after an ex-date only if the interest until the next outweighs
    that dividend, so a thin margin leaves too faint a one for any grid.
    """

    degree: Floats  # from 0 to 1
    sharpness: Floats  # the same, but more for a region that comes soon, since the spot sees it through little blur


def _find_fleeting(o: Option, kind: Ints, level: Floats) -> _Fleeting:
    on_lattice = kind == Kind.LATTICE
    degree = sharpness = np.where(on_lattice & o.two_boundaries, 1.0, 0.0)
    count = o.dividends * (on_lattice & o.continuous & ~o.call)
    time_value = np.zeros(len(o))  # deep in the money, just after `end`
    for index in reversed(range(count.max(initial=0))):
        (start, _), (end, dividend) = o.dividend(index - 1), o.dividend(index)
        interest, forgone = np.subtract(o.accrued(end), o.accrued(start))
        gain, paid = o.strike * interest - o.spot * forgone - dividend - time_value, count > index
        near = accuracy.nearness(gain, dividend * np.where(gain > 0, _THIN_MARGIN, _SHORTFALL / density(level)))
        thin = np.where(paid & (dividend > 0), near * (1 if index else _TODAY_WEIGHT), 0)
        soon = np.sqrt(within((end - start) / start, 0, _MOST_SHARPNESS)) if index else 1
        degree, sharpness = np.maximum(degree, thin), np.maximum(sharpness, thin * soon)
        time_value = np.where(paid, np.fmax(-gain, 0), 0)
    return _Fleeting(degree, sharpness)


class _Verdict(NamedTuple):
    """On one result of each row, over its rungs."""

    failed: Mask
    excess: Floats  # its error over what is allowed, if more steps are the cure
    beside: Mask  # whether it needs a closer look at the boundary


class _Valuing:
    """Results are settled in turn, each by refining only if it must. So none depends on which later ones are wanted."""

    def __init__(self, o: Option, kind: Ints, launch: Launch) -> None:
        self.o, self.kind, self.band, self.wanted = o, kind, launch.margin, launch.results
        on_lattice = kind == Kind.LATTICE
        self.level, self.last_level = np.where(on_lattice, [accuracy.first_level(o), accuracy.last_level(o)], 0)
        self.zooms = np.zeros(len(o))
        self.has_value = np.zeros(len(o), bool)  # whether a coarser round has written `next`
        self.next = np.full(len(o), _PRICE)
        self.results = np.full((len(VALUE_RESULTS), *o.spots.shape), np.nan)

    def finish(self) -> Floats:
        while len(rows := np.flatnonzero(self.next < self.wanted)):
            runs = self._run(self.o[rows], rows)
            for result, write, following in (
                (_PRICE, self._prices, _DELTA),
                (_DELTA, self._spot_greeks, _VEGA),
                *((greek, self._sensitivity, greek + 1) for greek in _INPUTS),
            ):
                if result < self.wanted and (mine := self.next[rows] == result).any():
                    self._settle(rows[mine], result, following, write(rows[mine], runs.of(mine)))
        return self.results[: self.wanted]

    def _run(self, o: Option, rows: Ints) -> Runs:
        runs = run(o, self.kind[rows], self.level[rows], self.zooms[rows], self.band)
        crowded = rows[runs.steps < 0]
        self.results[_OUTCOME][:, crowded], self.next[crowded] = Outcome.CROWDED, self.wanted
        return runs

    def _settle(self, rows: Ints, result: int, following: int, verdict: _Verdict) -> None:
        """Rows that have not failed, or can be refined no further, go on to `following`."""
        level, last = self.level[rows], self.last_level[rows]
        again = verdict.failed & (level < last)
        finer, zooms = accuracy.refined(self.o[rows], level, self.zooms[rows], verdict.excess, verdict.beside)
        self.level[rows[again]], self.zooms[rows[again]] = np.minimum(finer, last)[again], zooms[again]
        self.has_value[rows] = again
        self.next[rows[~again]] = np.maximum(self.next[rows[~again]], following)
        if result == _PRICE:
            self.last_level[rows[~again]] = np.minimum(last, np.maximum(level, 4) + _GREEK_LEVELS)[~again]

    def _prices(self, rows: Ints, runs: Runs) -> _Verdict:
        o = self.o[rows]
        price, error, reading = accuracy.judge(o, self.kind[rows], runs, self.level[rows], self.zooms[rows])
        allowed = o.tolerance * accuracy.scale_of(o, o.spots)
        outcome = np.where((error <= allowed) & np.isfinite(price), Outcome.DONE, Outcome.DECLINED)
        self.results[:_DELTA, :, rows] = np.broadcast_arrays(outcome, price, error, runs.steps)
        over, excess = error > allowed, np.fmax.reduce((error - reading) / allowed)
        return _Verdict(_on_any_rung(over), excess, _on_any_rung(over & (reading > 0)))

    def _greek(
        self,
        greek: int,
        rows: Ints,
        values: Floats,
        error: Floats,
        absolute: Floats | float,
        capped: Mask | bool = True,
    ) -> Floats:
        """Writes it, and returns its error over what is allowed: `absolute`, plus a share of the value.

        Where steps cure an error quickly, that share is `capped`.
        """
        self.results[greek][:, rows], outcome = values, self.results[_OUTCOME][:, rows]
        crowded = outcome == Outcome.CROWDED
        outcome = np.where(np.isfinite(values) | crowded, outcome, Outcome.DECLINED)
        slack = max(self.o.tolerance / DEFAULT_TOLERANCE, 1)
        more = (0.001 if greek == _THETA else 0.005) * np.abs(values)
        excess = error / (slack * (absolute + np.where(capped, np.minimum(more, 4 * absolute), more)))
        unsettled = (excess > _MOST_EXCESS) & (self.level[rows] >= self.last_level[rows]) & ~crowded
        self.results[_OUTCOME][:, rows] = outcome + unsettled * (UNSETTLED << (greek - _DELTA))
        return np.fmax.reduce(excess)

    def _spot_greeks(self, rows: Ints, runs: Runs) -> _Verdict:
        o, coarse, fine = self.o[rows], np.array(runs.coarse[:3]), np.array(runs.fine[:3])
        spots, (price, delta, gamma), gap = o.spots, runs.limit(coarse, fine), fine - coarse
        # Without dividends a value is convex, and on a flat rate an American gains from more time.
        gamma = np.where(o.dividends == 0, np.maximum(gamma, 0), gamma)
        ages = (runs.fine.held > 0) & (self.kind[rows] != Kind.PERPETUAL)
        decay = np.where(ages, theta(o, spots, price, delta, gamma), 0)
        decay = np.where(o.plain & o.american, np.minimum(decay, 0), decay)
        ripples = _find_fleeting(o, self.kind[rows], self.level[rows]).degree * _near_exercise(o, runs)
        share = _GREEK_SHARE + _RIPPLE_SHARE * ripples
        excess: Floats = np.fmax.reduce(
            [
                self._greek(_DELTA, rows, delta, share * np.abs(gap[1]), 2e-4),
                self._greek(_GAMMA, rows, gamma, share * np.abs(gap[2]), 2e-2 / spots),
                self._greek(_THETA, rows, decay, share * np.abs(theta(o, spots, *gap)), 1e-4 * spots),
            ]
        )
        # Beside the boundary two runs can agree and both be wrong.
        beside, zoomed = _on_any_rung(runs.beside), self.zooms[rows] > 0
        excess = np.where(beside & zoomed & (self.level[rows] < _LEVEL_BESIDE), np.fmax(excess, 2), excess)
        return _Verdict((excess > 1) | (beside & ~zoomed), np.where(beside & ~zoomed, 0, excess), beside)

    def _sensitivity(self, rows: Ints, runs: Runs) -> _Verdict:
        o, greek = self.o[rows], int(self.next[rows[0]])
        bump = BUMP * (np.fmax(o.volatility, 1e-2) if greek == _VEGA else within(o.deviation, 1e-2, 1) / o.maturity)
        again = self._run(o.moved(_INPUTS[greek], bump), rows)
        rough, close = (again.coarse.price - runs.coarse.price) / bump, (again.fine.price - runs.fine.price) / bump
        # The coarse run judges the first round. The round before judges a later one, which looks at no coarse run.
        later, level = self.has_value[rows], self.level[rows]
        near = np.where(later, _near_exercise(o, runs._replace(coarse=runs.fine)), _near_exercise(o, runs))
        fleeting = _find_fleeting(o, self.kind[rows], level)
        ripples = fleeting.degree * near
        strong = _on_any_rung(ripples > _STRONG_RIPPLE)
        rough = np.where(self._converges_unevenly(greek, rows) | (level >= _LEVEL_OF_JUMPS) | strong, rough, close)
        slope = np.where(later | (ripples > _FAINT_RIPPLE), close, runs.limit(rough, close))
        change = np.abs(slope - self.results[greek][:, rows])
        error = np.where(
            later, _CHANGE_SHARE * change, (_GREEK_SHARE + _RIPPLE_SHARE * ripples) * np.abs(close - rough)
        )
        if greek != _VEGA:
            # A rho jumps at the edge of a fleeting region. A grid can misplace that edge alike in several rounds.
            jump = fleeting.sharpness * near * accuracy.scale_of(o, o.spots)
            error = np.maximum(error, _RIPPLE_FLOOR * jump / density(level))
        excess = self._greek(greek, rows, slope, error, 5e-4 * o.spots, fleeting.degree <= _FAINT_RIPPLE)
        # A thin margin hardly moves with the volatility, but the place where two boundaries meet does.
        doubtful = strong & ~later & ((greek != _VEGA) | o.two_boundaries)
        excess = np.where(doubtful, np.fmax(excess, _SECOND_OPINION), excess)
        return _Verdict(excess > 1, np.minimum(excess, _MOST_LEAP), np.zeros(len(o), bool))

    def _converges_unevenly(self, greek: int, rows: Ints) -> Mask:
        """Where early exercise may keep a sensitivity from converging at second order."""
        o = self.o[rows]
        return o.continuous & ((greek != _VEGA) | (self.zooms[rows] > 0) | (np.abs(o.drift) > 1))
