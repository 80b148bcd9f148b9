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
_LEAST_EXCESS = 1.1  # asks for the smallest refinement
_LEVEL_BESIDE, _GREEK_LEVELS = 6, 10
# Near a fleeting region of exercise, sensitivities ripple as the steps grow, and two runs often agree by chance.
_RIPPLE_REACH = 0.6  # the time value at which that has halved, over the cost of waiting to expiry
_RIPPLE_SHARE = 1.5  # adds to _GREEK_SHARE
_RIPPLE_FLOOR = 0.1  # of the most that one step's delay in exercise can change a sensitivity
_RIPPLE_LEAP = 3  # the most excess that one round tries to cure, since a ripple overstates it
_FAINT_RIPPLE, _STRONG_RIPPLE = 0.05, 0.3
_REMOTE = 8  # exercise is remote at a time value of so many times the cost of waiting to expiry
_LEVEL_OF_JUMPS = 6  # from here on there are so many decisions that a bump may change one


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


def _time_value(o: Option, runs: Runs) -> Floats:
    return runs.fine.price - o.sign * (o.spots - o.strike)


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
        self.fleeting = np.where(on_lattice, accuracy.fleeting(o), 0)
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

    def _greek(self, greek: int, rows: Ints, values: Floats, error: Floats, absolute: Floats | float) -> Floats:
        """Writes it, and returns its error over what is allowed: `absolute`, plus a share of it, up to a limit."""
        self.results[greek][:, rows], outcome = values, self.results[_OUTCOME][:, rows]
        crowded = outcome == Outcome.CROWDED
        outcome = np.where(np.isfinite(values) | crowded, outcome, Outcome.DECLINED)
        slack = max(self.o.tolerance / DEFAULT_TOLERANCE, 1)
        more = np.minimum((0.001 if greek == _THETA else 0.005) * np.abs(values), 4 * absolute)
        excess = error / (slack * (absolute + more))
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
        share = _GREEK_SHARE + _RIPPLE_SHARE * self._ripple(rows, runs)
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
        spots, ripples = o.spots, self._ripple(rows, runs)
        rough = np.where(self._needs_check(greek, rows, runs), rough, close)
        strong, has_value = ripples > _STRONG_RIPPLE, self.has_value[rows]
        # Extrapolation would only magnify a strong ripple.
        limit, scale = np.where(strong, close, runs.limit(rough, close)), accuracy.scale_of(o, spots)
        whole_life = accuracy.carry(o, spots) / (o.volatility + bump) if greek == _VEGA else scale * o.maturity
        error = np.maximum(
            (_GREEK_SHARE + _RIPPLE_SHARE * ripples) * np.abs(close - rough),
            _RIPPLE_FLOOR * ripples * whole_life / density(self.level[rows]),
        )
        # A strong ripple needs a second opinion: the value must also agree with that of a coarser round.
        change = np.abs(limit - self.results[greek][:, rows])
        error = np.where(strong & has_value, np.maximum(error, _GREEK_SHARE * change), error)
        excess = self._greek(greek, rows, limit, error, 5e-4 * spots)
        excess = np.where(_on_any_rung(strong) & ~has_value, np.fmax(excess, _LEAST_EXCESS), excess)
        to_cure = np.where(self.fleeting[rows] > 0, np.minimum(excess, _RIPPLE_LEAP), excess)
        return _Verdict(excess > 1, to_cure, np.zeros(len(o), bool))

    def _ripple(self, rows: Ints, runs: Runs) -> Floats:
        """From 0 to 1: how much of each rung's value comes from near a fleeting region of exercise."""
        o = self.o[rows]
        near = accuracy.nearness(_time_value(o, runs), _RIPPLE_REACH * accuracy.carry(o, o.spots))
        return np.where(runs.felt, self.fleeting[rows] * near, 0)

    def _needs_check(self, greek: int, rows: Ints, runs: Runs) -> Mask:
        """Whether a sensitivity needs the coarse run to check it. Elsewhere the steps that the price took are ample."""
        o = self.o[rows]
        if greek == _VEGA:
            uneven = o.continuous & ((self.zooms[rows] > 0) | (np.abs(o.drift) > 1))
        else:
            uneven = o.american & ~(o.continuous & (_time_value(o, runs) > _REMOTE * accuracy.carry(o, o.spots)))
        return (self.level[rows] >= _LEVEL_OF_JUMPS) | _on_any_rung(uneven | (self._ripple(rows, runs) > _FAINT_RIPPLE))
