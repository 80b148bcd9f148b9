"""Shares and futures, which hedge a book."""

import numpy as np

from batches.book.contracts import Contracts
from batches.table.arrays import Floats, Ints
from gpu_lattice._engine import dynamics
from gpu_lattice._engine.features import Features
from gpu_lattice._engine.formulas.black_scholes import exact
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.valuation import Valuation


def price(c: Contracts, job: Job) -> Valuation:
    """The forward less the strike, undiscounted. A share is the forward to today."""
    own_slope, paid, nothing = Features(c).own_slope, c.dividend_times, np.zeros(c.size)

    def growth(times: Floats, rows: Ints) -> Floats:
        neutral = c.accrual(times, rows) - c.dividend_yield[rows] * times
        return np.exp(np.where(own_slope[rows], c.drift_slope[rows] * times, neutral))

    delta = growth(c.maturity, np.arange(c.size))
    lost = c.dividend_amounts.values * delta[paid.owners] / growth(paid.values, paid.owners)
    rho = (c.spot * delta * c.maturity - paid.total(lost * (c.maturity[paid.owners] - paid.values))) * ~own_slope
    theta = -dynamics.slope(c, c.short_rate) * c.spot * delta * (c.maturity > 0)
    value = c.spot * delta - paid.total(lost) - c.strike
    return exact(value, delta=delta, gamma=nothing, theta=theta, vega=nothing, rho=rho, dividend_rho=-rho)
