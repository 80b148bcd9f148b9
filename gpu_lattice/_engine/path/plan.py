"""Asians and lookbacks laid out for the path lattice. Arrays have shape (times, contracts), from today to expiry."""

from typing import NamedTuple

import numpy as np

from batches.arrays import Floats, Ints, Lists, Mask
from batches.contracts import Contracts
from batches.launches import path
from batches.launches.dated import EXERCISE_DATE
from batches.launches.launch import Launch, team_for
from batches.launches.path import PathTerms, Slice
from gpu_lattice._engine import dynamics
from gpu_lattice._engine.dated.timeline import Timeline
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.path.state import PathState, mixed
from gpu_lattice._engine.trees.families import Moves

_SPARE_NODES = 6  # around the band, for the read-out and the smoothing weights
_SIDES = np.array([-1, 1])[:, None, None]


class Clock(NamedTuple):
    """The time of every step, and what falls on it. Rows with fewer steps repeat their maturity."""

    times: Floats
    weights: Floats
    exercise_dates: Mask
    steps: Ints

    @staticmethod
    def of(line: Timeline, counts: Ints) -> "Clock":
        """`counts` are the steps up to each date from the one before."""
        dates, owners = line.times, line.times.owners
        steps = dates.total(counts).astype(int)
        within = Lists(counts, np.empty(counts.sum()))
        left = counts[within.owners] - 1 - within.places
        times = dates.values[within.owners] - left * (line.lengths / counts)[within.owners]

        def padded(values: Floats, fill: float) -> Floats:
            return np.vstack([np.zeros(len(dates)), Lists(steps, values).padded(fill)])

        maturity = np.maximum.reduceat(dates.values, np.searchsorted(owners, np.arange(len(dates))))
        return Clock(
            np.minimum(padded(times, np.inf), maturity),
            padded(line.amounts[within.owners] * (left == 0), 0),
            padded((line.events[within.owners] & EXERCISE_DATE) * (left == 0.0), 0) > 0,
            steps,
        )


class Layout(NamedTuple):
    terms: PathTerms
    slices: Slice

    @property
    def nodes(self) -> Floats:
        return self.slices.high.max(axis=0) + 1

    @property
    def work(self) -> Floats:
        return self.nodes * self.terms.states * (self.slices.events != path.PADDING).sum(axis=0)


def lay_out(c: Contracts, clock: Clock, averages: Floats | int, reach: float, tree: Moves | None = None) -> Layout:
    """Method auto's lattice, or a named `tree`. Nodes and states beyond `reach` deviations are dropped."""
    state, times = PathState.of(c), clock.times
    dt, accrual = np.diff(times, axis=0, append=times[-1:]), c.accrual(times)
    interest = np.diff(accrual, axis=0, append=accrual[-1:])
    carry = dynamics.slope(c, np.where(dt > 0, interest / dt, 0)) * dt
    drift = carry - c.volatility**2 * dt / 2
    centre, deviation = np.cumsum(drift, axis=0) - drift, c.volatility * np.sqrt(times)
    spread = deviation * (reach + deviation)

    throughout = state.lookback & state.continuous & (tree is None)
    on_nodes = throughout | (state.lookback & (tree is not None))
    if tree is None:
        # One spacing for all steps, which matches the fourth moment on average.
        typical = np.maximum(np.cumsum(dt**2, axis=0)[-1] / c.maturity, dt.max(axis=0) / 2)
        gap = state.side * c.volatility * np.sqrt(3 * typical)
        frame = np.where(throughout, np.where(np.abs(state.past / gap) < 1e9, state.past, 0), centre)
        carry = np.where(throughout, carry, carry - drift)
        outer = (c.volatility**2 * dt + throughout * drift**2) / gap**2
        p_up = (np.expm1(carry) - outer * np.expm1(-gap)) / (2 * np.sinh(gap))
        p_down = outer - p_up
    else:
        gap, frame = state.side * tree.up, np.zeros_like(centre)
        p_up, p_down = (
            np.where(state.side > 0, *pair) + 0 * dt for pair in ((tree.p_up, tree.p_down), (tree.p_down, tree.p_up))
        )
    middle, half = (centre - frame) / gap, spread / np.abs(gap) + _SPARE_NODES
    low, high = np.floor(middle - half + 1e-9), np.ceil(middle + half - 1e-9)
    origin = frame + low.min(axis=0) * gap
    low, high = low - low.min(axis=0), high - low.min(axis=0)

    weights = np.where(state.continuous, (dt + np.roll(dt, 1, axis=0)) / 2, clock.weights)
    weight, paid_weight, fixed = _shares(state, weights, state.continuous * dt / 2)
    if state.lookback.all():
        weight[0], (bottom, top) = 0, _extremes(state, weights > 0, centre, spread, gap)
        states = np.maximum(high.max(axis=0), 8)
    else:
        bottom, top = _averages(state, weights, centre, c.volatility**2 * dt, reach, gap)
        states = averages + 0 * gap
    state_origin, state_gap = bottom, (top - bottom) / (states - 1)
    past, least = state.past, np.full(c.size, -700.0) * state.side
    if on_nodes.any():
        # The states are the nodes themselves, from the one at or just short of the extreme so far.
        start = np.where(state.weight > 0, np.floor((past - origin[0]) / gap + 1e-6), 0)
        state_origin = np.where(on_nodes, origin[0] + (start - _SPARE_NODES) * gap, state_origin)
        state_gap = np.where(on_nodes, gap, state_gap)
        states = np.where(on_nodes, np.maximum(high.max(axis=0) - start, 0) + _SPARE_NODES + 4, states)
        least = np.where(on_nodes & ~throughout & (state.today == 0) & (state.weight > 0), past, least)
        past = np.where(on_nodes, origin[0] + start * gap, past)
    past = np.where(state.lookback & (state.weight == 0), state_origin[0], past)

    kind = np.where(state.lookback, np.where(throughout, path.EXTREME_THROUGHOUT, path.EXTREME_ON_DATES), path.AVERAGE)
    smooth, strike = np.full(c.size, float(tree is None)), np.nan_to_num(c.strike / c.spot)
    terms = PathTerms(
        kind * 1.0, state.power, c.type, strike, state.floating * 1.0, smooth, gap, states, past, least, state.today
    )
    events = _events(c, state, clock, fixed, smooth=tree is None)
    return Layout(
        terms,
        Slice(p_up, p_down, np.exp(-interest), origin, low, high, state_origin, state_gap, weight, paid_weight, events),
    )


def _shares(state: PathState, weights: Floats, still_to_come: Floats) -> tuple[Floats, Floats, Mask]:
    """Each price's share in the state and in the average paid on, and whether there is a state yet.

    A continuous average follows the trapezoid rule, so half of a price's weight belongs to the step after it.
    """
    total = state.weight + np.cumsum(weights, axis=0)
    paid = np.where(total > still_to_come, (weights - still_to_come) / (total - still_to_come), 1)
    return np.where(total > 0, weights / total, 0), paid, total > 0


def _averages(state: PathState, weights: Floats, centre: Floats, variance: Floats, reach: float, gap: Floats) -> Floats:
    """The likely range of the log average at each time."""
    total, term = np.cumsum(weights, axis=0), np.where(state.power == 0, centre, np.exp(state.power * centre))
    mean = np.cumsum(weights * term, axis=0) / total
    mean = np.where(state.power == 0, mean, state.power * np.log(mean))
    # The noise of each step enters with the weight that comes after it.
    plain, once, twice = (np.cumsum(part, axis=0) - part for part in (variance, variance * total, variance * total**2))
    deviation = np.sqrt(np.maximum(total**2 * plain - 2 * total * once + twice, 0)) / total
    coming = mean + _SIDES * deviation * (reach + 2 * deviation)
    ends = np.where(total > 0, mixed(state.so_far, coming, total / (state.weight + total), state.power), state.so_far)
    # The read-out moves the spot by a few nodes, and with it all of the average that is not past.
    past = np.nan_to_num(state.weight * (1 - state.today) / (state.weight + total))
    return _held_between_fixings(ends + _SIDES * gap * (0.5 + 3 * (1 - past)), weights > 0)


def _extremes(state: PathState, fixes: Mask, centre: Floats, spread: Floats, gap: Floats) -> Floats:
    """The likely range of the log extreme, from the lesser to the greater.

    It is the same at all times, so that a fixing which sets no new extreme needs no interpolation.
    """
    side = state.side
    start = np.where(state.weight > 0, side * state.past, (side * centre - spread).min(axis=0))
    end = np.maximum(np.where(fixes, side * centre + spread, -np.inf).max(axis=0), start)
    return side * np.array([start, end])[:, None] + 4 * _SIDES * gap + 0 * centre


def _held_between_fixings(ends: Floats, fixes: Mask) -> Floats:
    latest = np.maximum.accumulate(np.arange(len(fixes))[:, None] * fixes, axis=0)
    return np.take_along_axis(ends, latest[None], axis=1)


def _events(c: Contracts, state: PathState, clock: Clock, fixed: Mask, *, smooth: bool) -> Floats:
    """Exercise needs a state to pay on. An American may also exercise the moment before a fixing."""
    step, dates = np.arange(len(clock.times))[:, None], c.exercise_times
    on_date = clock.exercise_dates | ((step == 0) & (dates.total(dates.values == 0) > 0))
    events = path.EXERCISE * ((c.american | on_date) & fixed) + path.EXPIRY * (step == clock.steps)
    if smooth:
        events += path.EXERCISE_BEFORE * (
            c.american & ~state.lookback & (clock.weights > 0) & np.roll(fixed, 1, axis=0)
        )
        on_date |= (events & path.EXERCISE_BEFORE) > 0
        events += path.KINK * ((on_date & fixed & (step > 0)) | (step == clock.steps))
    return np.where(step > clock.steps, path.PADDING, events) * 1.0


def roll_back(job: Job, layout: Layout) -> Floats:
    fields = np.vstack([layout.terms, np.stack(layout.slices, axis=1).reshape(-1, len(layout.terms.gap))])
    size = layout.nodes * layout.terms.states

    def launch(size_class: int, rows: Ints) -> Launch:
        states = int(layout.terms.states[rows].max())
        nodes = states + path.LAYERS * (int(size[rows].max()) + path.SPARE)
        steps, work, team = len(layout.slices.events) - 1, layout.work[rows].mean(), team_for(2**size_class)
        return Launch("path_value", fields[:, rows], path.RESULTS, steps, nodes, states, work=work, team=team)

    return job.run_by_size(np.log2(size).astype(int), launch)
