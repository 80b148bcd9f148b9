"""Asians and lookbacks on the path lattice, each refined to its tolerance: docs/method.md."""

from collections.abc import Callable

import numpy as np

from batches.book import path_state
from batches.book.contracts import Contracts
from batches.numerics.tolerances import LEAST_DEVIATION
from batches.table.arrays import Floats, Ints
from batches.table.status import Status
from gpu_lattice._engine import dynamics, payoffs
from gpu_lattice._engine.convergence import power_of_two_above, refine
from gpu_lattice._engine.diffusion import diffusion_of
from gpu_lattice._engine.formulas.black_scholes import exact
from gpu_lattice._engine.job import PATH_TOLERANCE, Job
from gpu_lattice._engine.path.plan import Layout
from gpu_lattice._engine.path.runs import TOO_MUCH, Runs
from gpu_lattice._engine.revalue import Frozen
from gpu_lattice._engine.sensitivities import add_sensitivities
from gpu_lattice._engine.valuation import Valuation

_FIRST_LEVEL = 4
_STEPS_FOR_LOCAL_GREEKS = 384


def settle(contracts: Contracts, job: Job) -> Valuation:
    """Rows that expire now."""
    payoff, delta = path_state.exercised_now(contracts)
    return exact(payoff, delta=delta, **payoffs.unmoved(contracts.size))


def price(contracts: Contracts, job: Job) -> Valuation:
    c, valuation = dynamics.with_least_deviation(contracts, LEAST_DEVIATION), Valuation(contracts.size)
    runs = Runs(c, job, reach=2.4 - 0.45 * np.log10(min(job.tolerance or PATH_TOLERANCE, PATH_TOLERANCE)))
    message = f"{TOO_MUCH}: it needs {{}} steps for its dates, or for its drift at volatility {{}}."
    too_long = ~(runs.most_level() >= _FIRST_LEVEL)
    valuation.statuses.mark(too_long, Status.UNSUPPORTED, message, runs.steps * _FIRST_LEVEL, c.volatility)
    if len(rows := np.flatnonzero(~too_long)):
        valuation.put(rows, _refined(Runs(c[rows], job, runs.reach) if too_long.any() else runs))
    valuation["error_estimate"] += dynamics.error_of_widening(c, contracts)
    runs.diffusion.report(valuation.statuses)
    return valuation


def _refined(runs: Runs) -> Valuation:
    c, job, everyone, most_level = runs.c, runs.job, np.arange(runs.c.size), runs.most_level()
    convergence, unit = runs.convergence, dynamics.risky_spot(c)
    (fine, coarse, _), level, error = refine(
        runs.run,
        lambda rows, _, *results: unit[rows] * convergence.error(rows, *results)[0],
        np.full(c.size, _FIRST_LEVEL),
        most_level / 2,
        job.allowed_error(c),
    )

    def rerun(moved: Contracts, bases: Ints) -> Floats:
        return convergence.limit(bases, *(runs.run(bases, each[bases], moved) for each in (level, level // 2)))

    valuation = valuation_of(c, job, convergence.limit(everyone, fine, coarse), rerun)
    valuation["error_estimate"], valuation["steps"] = error, runs.steps * level
    if runs.diffusion.varies_by_node and job.wants_spot_greeks:
        wanted = np.minimum(power_of_two_above(_STEPS_FOR_LOCAL_GREEKS / runs.steps, 1, 2**10), most_level)
        _look_closer(valuation, runs, np.maximum(level, wanted).astype(int))
    payoffs.exercise_today(valuation, c, valuation["price"], path_state.exercised_now(c))
    return valuation


def valuation_of(c: Contracts, job: Job, results: Floats, rerun: Callable[[Contracts, Ints], Floats]) -> Valuation:
    """Before any exercise today."""
    (value, slope, curvature, held_slope, held_curvature), unit = results, dynamics.risky_spot(c)
    held = Valuation(c.size, price=value * unit, delta=held_slope, gamma=(held_curvature - held_slope) / unit)
    theta = dynamics.theta(diffusion_of(c).today, held)
    valuation = Valuation(c.size, price=held["price"], delta=slope, gamma=(curvature - slope) / unit, theta=theta)

    def reprice(moved: Contracts, bases: Ints) -> dict[str, Floats]:
        return {"price": rerun(moved.replace(unmoved=c[bases]), bases)[0] * dynamics.risky_spot(moved)}

    add_sensitivities(valuation, c, job, Frozen(reprice), size=1e-2)
    return valuation


def _look_closer(valuation: Valuation, runs: Runs, level: Ints) -> None:
    """A steep skew in the first days hardly moves the price, but it shows in the Greeks of the spot.

    The pricing equation would need a gamma that has resolved all of it, so theta is from half of the first step.
    """
    c, everyone, unit = runs.c, np.arange(runs.c.size), dynamics.risky_spot(runs.c)
    fine, coarse = (runs.run(everyone, each) for each in (level, level // 2))
    _, slope, curvature, held_slope, _ = runs.convergence.limit(everyone, fine, coarse)
    valuation["delta"], valuation["gamma"] = slope, (curvature - slope) / unit
    if runs.job.wants("theta"):
        gained = (runs.run(everyone, level, change=_half_a_step_later)[0] - fine[0]) * unit
        valuation["theta"] = gained / (runs.first_step(level) / 2) - c.short_rate * (c.spot - unit) * held_slope


def _half_a_step_later(layout: Layout) -> Layout:
    first = layout.slices
    first.date[0] = (first.date[0] + first.date[1]) / 2
    first.gain[0], first.discount[0] = np.sqrt(1 + first.gain[0]) - 1, np.sqrt(first.discount[0])
    return layout
