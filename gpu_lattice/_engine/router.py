"""Which pricer takes which row."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from batches.arrays import Mask
from batches.columns import Exercise, Knock, Payoff
from batches.contracts import Contracts
from batches.status import Status, Statuses
from gpu_lattice._engine import limits, named, vanilla, vanilla_boundary
from gpu_lattice._engine.black_scholes import european
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.put import NO_VOLATILITY, PERPETUAL_DRIFT, Put
from gpu_lattice._engine.valuation import Valuation

Pricer = Callable[[Contracts, Job], Valuation]
Routes = Iterable[tuple[Mask | bool, Pricer]]


def dispatch(contracts: Contracts, job: Job, routes: Routes, statuses: Statuses | None = None) -> Valuation:
    """Each row goes to the first route that wants it. The others keep their `statuses`."""
    valuation, waiting = Valuation(contracts.size, statuses), np.ones(contracts.size, bool)
    for wanted, pricer in routes:
        if len(rows := np.flatnonzero(waiting & wanted)):
            if len(rows) == contracts.size:
                return pricer(contracts, job)
            valuation.put(rows, pricer(contracts[rows], job))
            waiting[rows] = False
            if not waiting.any():
                break
    return valuation


def refusal(message: str) -> Pricer:
    def refuse(contracts: Contracts, job: Job) -> Valuation:
        valuation = Valuation(contracts.size)
        valuation.statuses.mark(np.ones(contracts.size, bool), Status.UNSUPPORTED, message)
        return valuation

    return refuse


def prices(contracts: Contracts, job: Job) -> Valuation:
    return dispatch(contracts, job, (_automatic if job.method == "auto" else _named)(contracts, job))


def boundaries(contracts: Contracts, job: Job) -> Valuation:
    """The boundary belongs to the contract, so it comes from the default lattice whatever the method."""
    return dispatch(
        contracts, job, [(contracts.american & Put.of(contracts).ever_exercised, vanilla_boundary.boundary)]
    )


def _beyond_plain(c: Contracts) -> Routes:
    exotic = (c.payoff != Payoff.VANILLA) | (c.exercise == Exercise.BERMUDAN) | (c.knock != Knock.NONE)
    exotic |= (c.dividend_times.lengths > 0) | (c.normal_volatility > 0)
    exotic |= ~np.isnan(c.drift_intercept) | ~np.isnan(c.drift_slope)
    yield exotic, refusal("Only plain European and American calls and puts are priced.")


def _automatic(contracts: Contracts, job: Job) -> Routes:
    yield from _beyond_plain(contracts)
    put = Put.of(contracts)
    yield contracts.european | ~put.ever_exercised, european
    yield (put.deviation < NO_VOLATILITY) | (contracts.strike == 0), limits.deterministic
    yield (put.drift > PERPETUAL_DRIFT) & (put.rate >= 0), limits.perpetual
    yield True, vanilla.price


def _named(contracts: Contracts, job: Job) -> Routes:
    yield from _beyond_plain(contracts)
    yield contracts.maturity == 0, lambda now, job: prices(now, replace(job, method="auto"))
    yield named.admits_arbitrage(contracts, job), named.refuse_arbitrage
    yield True, _named_with_error


def _named_with_error(contracts: Contracts, job: Job) -> Valuation:
    """A plain tree oscillates too much to judge itself: its error is its distance from a quick default lattice."""
    valuation = named.price(contracts, job)
    tolerance = min(job.tolerance / 4 if job.tolerance else 1, 1e-3, max(0.1 / job.fixed_steps, 1e-5))
    yardstick = prices(contracts, Job(job.backend, frozenset(["price"]), tolerance=tolerance))
    valuation["error_estimate"] = np.abs(valuation["price"] - yardstick["price"]) + yardstick["error_estimate"]
    return valuation
