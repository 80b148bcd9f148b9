"""Asians and lookbacks on the path lattice: refined to the tolerance, or on a named trinomial tree."""

from collections.abc import Callable

import numpy as np

from batches.arrays import Floats, Ints
from batches.columns import Payoff
from batches.contracts import Contracts
from batches.launches import path
from batches.status import Status
from gpu_lattice._engine import dynamics, payoffs
from gpu_lattice._engine.dated.price import LEAST_DEVIATION
from gpu_lattice._engine.dated.timeline import Timeline, merged
from gpu_lattice._engine.diffusion import diffusion_of
from gpu_lattice._engine.features import Features
from gpu_lattice._engine.formulas.black_scholes import exact
from gpu_lattice._engine.job import PATH_TOLERANCE, Job, groups
from gpu_lattice._engine.path import state as path_state
from gpu_lattice._engine.path.plan import Layout, lay_out, roll_back
from gpu_lattice._engine.path.state import PathState
from gpu_lattice._engine.path.timetable import Timetable, on_step_clock
from gpu_lattice._engine.refinement import extrapolate, refine
from gpu_lattice._engine.sensitivities import add_sensitivities
from gpu_lattice._engine.trees import dates as tree_dates
from gpu_lattice._engine.trees import price as named
from gpu_lattice._engine.valuation import Valuation

MOST_NODE_UPDATES = 1e10  # nodes x states x steps, in one run of one row
_COST_OF_A_FIXING = 25  # of an average, in steps
_MOST_EVEN_STEPS = 1200  # at level 1
_STEPS, _FIRST_LEVEL = 12, 4  # steps over a contract's life at level 1
_SLICES_AT_ONCE = 100_000
_TOO_MUCH = "The lattice would exceed the limit on work per row"


def settle(contracts: Contracts, job: Job) -> Valuation:
    """Rows that expire now."""
    payoff, delta = path_state.exercised_now(contracts)
    return exact(payoff, delta=delta, **payoffs.unmoved(contracts.size))


def price(contracts: Contracts, job: Job) -> Valuation:
    c = dynamics.with_least_deviation(contracts, LEAST_DEVIATION)
    tolerance = job.tolerance or PATH_TOLERANCE
    line, reach = _timeline(c), 2.4 - 0.45 * np.log10(min(tolerance, PATH_TOLERANCE))
    diffusion, state = diffusion_of(c), PathState.of(c)
    deviation, clocked = c.volatility * np.sqrt(life := diffusion.clock(c.maturity)), on_step_clock(line, diffusion)
    # A grid that stands still keeps its probabilities positive only with enough steps.
    still = (state.lookback & state.continuous) | diffusion.varies_by_node
    drift = (
        np.abs(dynamics.slope(c, c.short_rate)) + np.abs(c.accrual(c.maturity) / c.maturity - c.short_rate)
    ) * c.maturity
    over_life = np.maximum(
        _STEPS * np.maximum(np.round(deviation), 1),
        still * 4 * (drift / deviation + deviation / 2) ** 2,
    )
    # A discrete extreme converges evenly only if the steps are alike, over weekends too.
    step = np.where(state.lookback, np.fmax(_median(clocked), life / _MOST_EVEN_STEPS), np.inf)
    step = np.minimum(step, life / over_life)
    counts = np.clip(np.rint(clocked.lengths / step[line.times.owners]), 1, 1e7).astype(int)
    steps = line.times.total(counts)
    last_level = _most_level(c, state, steps, reach) / 2
    valuation = Valuation(c.size)
    message = f"{_TOO_MUCH}: it needs {{}} steps for its dates, or for its drift at volatility {{}}."
    valuation.statuses.mark(
        ~(last_level >= _FIRST_LEVEL / 2), Status.UNSUPPORTED, message, steps * _FIRST_LEVEL, c.volatility
    )
    if not len(rows := np.flatnonzero(valuation.statuses.priced)):
        return valuation
    c, counts, line, steps = c[rows], counts[line.times.entries(rows)], line.take(rows), steps[rows]

    order, near_weight, far_weight, states, states_power = _convergence(c)
    # Averages must cover the heavier wing as closely.
    states = states * (np.sqrt(diffusion.side_clocks(contracts.maturity)).mean(axis=0) / np.sqrt(life))[rows]

    def run(moved: Contracts, rows: Ints, level: Ints) -> Floats:
        def layout(part: Ints) -> Layout:
            some, dates = rows[part], line.take(rows[part])
            finer = counts[line.times.entries(some)] * level[part][dates.times.owners]
            table = Timetable.of(dates, finer, diffusion_of(c[some]))
            return lay_out(moved[some], table, np.ceil(states[some] * level[part] ** states_power[some]), reach)

        return _in_batches(job, moved[rows], steps[rows] * level, layout)

    def limit(rows: Ints, fine: Floats, coarse: Floats) -> Floats:
        return extrapolate(fine, coarse, order[rows])

    def estimate(rows: Ints, level: Ints, fine: Floats, coarse: Floats, coarser: Floats) -> Floats:
        near, far = np.abs(fine[0] - coarse[0]), np.abs(coarse[0] - coarser[0])
        moved = np.abs(limit(rows, fine, coarse)[0] - limit(rows, coarse, coarser)[0])
        return _unit(c)[rows] * np.maximum.reduce([near_weight[rows] * near, far_weight[rows] * far, 0.7 * moved])

    first = np.full(c.size, _FIRST_LEVEL)
    (fine, coarse, _), level, error = refine(
        lambda *chosen: run(c, *chosen), estimate, first, last_level[rows], job.allowed_error(c), runs=3
    )
    everyone = np.arange(c.size)
    part = _valuation(
        c,
        job,
        limit(everyone, fine, coarse),
        lambda moved: limit(everyone, run(moved, everyone, level), run(moved, everyone, level // 2)),
    )
    part["error_estimate"] = error + 0.4 * (c.volatility - contracts.volatility[rows]) * np.sqrt(c.maturity) * c.scale
    part["steps"] = steps * level
    valuation.put(rows, part)
    diffusion.report(valuation.statuses)
    return valuation


def _median(line: Timeline) -> Floats:
    """Of the times between dates."""
    dates = line.times
    return line.lengths[np.lexsort((line.lengths, dates.owners))][dates.starts + dates.lengths // 2]


def _most_level(c: Contracts, state: PathState, steps: Floats, reach: float) -> Floats:
    """Within the limit on work; 0 if there is none."""
    level, (*_, averages, power) = 2.0 ** np.arange(11)[:, None], _convergence(c)
    nodes = 2 * (reach + c.volatility * np.sqrt(c.maturity)) * np.sqrt(steps * level / 3) + 12
    fixings = np.where(state.continuous, steps * level, c.fixing_times.lengths)
    passes = steps * level + ~state.lookback * _COST_OF_A_FIXING * fixings
    work = nodes * np.where(state.lookback, nodes, averages * level**power) * passes
    return np.where(work <= MOST_NODE_UPDATES, level, 0).max(axis=0)


def _convergence(c: Contracts) -> Floats:
    """Per row, as measured: the order; how far each of the last two differences between runs counts as error;
    the averages per node at level 1; and the power of the level that they must grow with to keep up.
    """
    european = (2, 0.4, 0.12, 24, 0.6)
    exercised_throughout = (1.05, 0.3, 0.1, 26, 0.35)
    exercised_on_fixings = (1.7, 1.0, 0.35, 36, 0.5)  # each leaves a kink, so that the error is irregular
    kinds = np.where(c.european, 0, np.where(c.american & (c.fixing_times.lengths == 0), 1, 2))
    order, *rest = np.array([european, exercised_throughout, exercised_on_fixings])[kinds].T
    # Under local volatility the nodes' probabilities no longer match the fourth moment.
    return np.array([np.where(Features(c).local, 1, order), *rest])


def price_on_tree(contracts: Contracts, job: Job) -> Valuation:
    """Fixings and exercise dates go to the nearest step; a continuous extreme is taken over the steps."""
    steps = job.fixed_steps
    averages = job.averages or 16 + int(6 * steps**0.75)
    valuation = Valuation(contracts.size)
    if (
        7 * steps**1.5 * np.where(contracts.payoff == Payoff.LOOKBACK, 4 * steps**0.5, averages).max()
        > MOST_NODE_UPDATES
    ):
        valuation.statuses.mark(
            valuation.statuses.priced, Status.UNSUPPORTED, f"{_TOO_MUCH}. Use fewer steps or averages."
        )
        return valuation
    c = contracts.replace(
        **{name: tree_dates.on_steps(contracts, name, steps) for name in ("fixing_times", "exercise_times")}
    )
    line = _timeline(c)
    counts = np.rint(line.lengths * (steps / c.maturity)[line.times.owners]).astype(int)

    def run(moved: Contracts) -> Floats:
        def layout(rows: Ints) -> Layout:
            table = Timetable.of(line.take(rows), counts[line.times.entries(rows)], diffusion_of(c[rows]))
            return lay_out(moved[rows], table, averages, 6.0, named.moves_of(moved[rows], job.method, steps))

        return _in_batches(job, moved, np.full(c.size, steps), layout)

    valuation = _valuation(c, job, run(c), run)
    valuation["steps"] = np.full(c.size, float(steps))
    tree_dates.note_moved_dates(valuation, contracts, steps)
    return valuation


def _timeline(c: Contracts) -> Timeline:
    return merged(c, weights=PathState.of(c).weights)


def _in_batches(job: Job, c: Contracts, steps: Floats | Ints, layout: Callable[[Ints], Layout]) -> Floats:
    """Rows of one kind and of like length together, few enough at a time for their slices to stay small."""
    results = np.empty((path.RESULTS, c.size))
    for _, alike in groups(2 * np.ceil(2 * np.log2(steps)).astype(int) + (c.payoff == Payoff.LOOKBACK)):
        for rows in np.array_split(alike, min(int(steps[alike].sum() // _SLICES_AT_ONCE) + 1, len(alike))):
            results[:, rows] = roll_back(job, layout(rows))
    return results


def _unit(c: Contracts) -> Floats:
    """Of the lattice's prices."""
    return c.spot - dynamics.escrow(c)


def _valuation(c: Contracts, job: Job, results: Floats, rerun: Callable[[Contracts], Floats]) -> Valuation:
    (value, slope, curvature, held_slope, held_curvature), unit = results, _unit(c)
    held = Valuation(c.size, price=value * unit, delta=held_slope, gamma=(held_curvature - held_slope) / unit)
    theta = dynamics.theta(diffusion_of(c).today, held)
    valuation = Valuation(c.size, price=held["price"], delta=slope, gamma=(curvature - slope) / unit, theta=theta)
    add_sensitivities(valuation, c, job, lambda moved: rerun(moved.replace(unmoved=c))[0] * _unit(moved), size=1e-2)
    payoffs.exercise_today(valuation, c, valuation["price"], path_state.exercised_now(c))
    return valuation
