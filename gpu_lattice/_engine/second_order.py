"""Vanna, volga and charm, from three more valuations of any contract."""

from collections.abc import Callable

import numpy as np

from batches.book.contracts import Contracts
from batches.market.shocks import Shocks
from batches.table.status import Status
from gpu_lattice._engine.features import Features
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.revalue import Grid, revalue
from gpu_lattice._engine.sensitivities import bumps
from gpu_lattice._engine.valuation import Valuation

# A share of the volatility, and of a deviation.
_VOLATILITY_STEP, _SPOT_STEP = 0.05, 0.005


def add_second_order(valuation: Valuation, c: Contracts, job: Job, refined: Callable[[Job], Grid]) -> None:
    """`valuation` has gamma and theta."""
    settled = (valuation["gamma"] == 0) & (valuation["theta"] == 0)  # exercised, or worth what it pays
    if job.wants("vanna", "volga"):
        ((_, shocks, width),) = bumps(c, job.only("vega"), _VOLATILITY_STEP)
        moved = revalue(c, shocks, refined(job.only("price", "delta")))
        valuation.statuses.mark(
            ~moved.statuses.ok.reshape(-1, 2).all(axis=1) & Features(c).whole_surface,
            Status.INACCURATE,
            "vanna and volga shift the surface by {}, which gives it arbitrage. Leave them out of outputs.",
            width / 2,
        )
        (up, down), (delta_up, delta_down) = map(moved.by_scenario, ("price", "delta"))
        flat = settled | (width == 0)
        valuation["vanna"] = np.where(flat, 0, (delta_up - delta_down) / width)
        valuation["volga"] = np.where(flat, 0, (up + down - 2 * valuation["price"]) / (width / 2) ** 2)
    if job.wants("charm"):
        # It is also theta's slope in the spot, which crosses no date. The step is away from exercise.
        noise = (c.volatility * np.abs(c.spot) + c.normal_volatility) * np.sqrt(c.maturity)
        step = np.clip(_SPOT_STEP * noise, 1e-6 * np.abs(c.spot), 0.01 * np.abs(c.spot) + c.normal_volatility)
        room = np.fmin(np.abs(c.spot - c.lower_barrier), np.abs(c.spot - c.upper_barrier)) / 4
        step = -np.sign(c.type) * np.where(room > 0, np.minimum(step, room), step)
        theta = revalue(c, Shocks.by_row(spot_change=step), refined(job.only("theta")))["theta"]
        valuation["charm"] = np.where(settled, 0, (theta - valuation["theta"]) / step)
    valuation.judged = False
