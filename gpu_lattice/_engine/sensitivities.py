"""Greeks by pricing again with one input moved."""

from collections.abc import Callable, Iterator

import numpy as np

from batches.book.contracts import Contracts
from batches.market.shocks import Shocks
from batches.table.arrays import Floats
from gpu_lattice._engine import dynamics
from gpu_lattice._engine.features import Features
from gpu_lattice._engine.formulas.black_scholes import exact
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.revalue import Frozen, revalue
from gpu_lattice._engine.valuation import Valuation


def by_differences(formula: Callable[[Contracts], Floats], contracts: Contracts, job: Job) -> Valuation:
    """A closed form's value with its Greeks."""
    valuation, grid = exact(formula(contracts)), Frozen.of(formula)
    if job.wants_spot_greeks:
        # Values vary over a deviation, or beside a barrier over the shorter distance that the drift allows.
        variance = contracts.volatility**2 * contracts.maturity
        drift = np.abs(dynamics.slope(contracts, contracts.rate)) * contracts.maturity
        step = contracts.spot * np.clip(1e-3 * variance / (np.sqrt(variance) + drift), 1e-6, 1e-3)
        up, down = revalue(contracts, Shocks.up_and_down(spot_change=step), grid).by_scenario("price")
        valuation["delta"], valuation["gamma"] = (
            (up - down) / (2 * step),
            (up + down - 2 * valuation["price"]) / step**2,
        )
        valuation["theta"] = dynamics.theta(contracts, valuation)
    add_sensitivities(valuation, contracts, job, grid, size=1e-4)
    return valuation


def bumps(contracts: Contracts, job: Job, size: float) -> Iterator[tuple[str, Shocks, Floats]]:
    """Each Greek that is wanted, the shocks that move its input up and down, and the distance between the two.

    An input moves the log price at expiry by about `size` deviations.
    Vega is against `normal_volatility` where that is the only one.
    """
    if not job.wants_sensitivities:
        return
    years = contracts.maturity
    deviation = contracts.volatility * np.sqrt(years)
    local = Features(contracts).local  # rows that move by the same step share their tables
    usual = 4 ** np.floor(np.log2(contracts.volatility / 0.15) / 2) / 4 if local.any() else 0
    vega = {"volatility_shift": size * np.where(local, usual, contracts.volatility)}
    if contracts.has("normal_volatility"):
        deviation = deviation + (contracts.normal_volatility > 0) * 0.1
        vega["normal_volatility_shift"] = size * contracts.normal_volatility * (contracts.volatility == 0)
    rate_step = size * np.where(local, usual, np.clip(deviation, 1e-4, 1) / years)
    inputs = {"vega": vega, "rho": {"rate_shift": rate_step}, "dividend_rho": {"yield_shift": rate_step}}
    for greek in filter(job.wants, inputs):
        yield greek, Shocks.up_and_down(**inputs[greek]), 2 * np.sum(list(inputs[greek].values()), axis=0)


def add_sensitivities(valuation: Valuation, contracts: Contracts, job: Job, grid: Frozen, size: float) -> None:
    """By central differences."""
    for greek, shocks, width in bumps(contracts, job, size):
        up, down = revalue(contracts, shocks, grid).by_scenario("price")
        valuation[greek] = (up - down) / width
