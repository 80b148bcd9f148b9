"""Vega and the two rhos of a lattice, by pricing again on the same steps with one input moved."""

from collections.abc import Callable

import numpy as np

from batches.arrays import Floats
from batches.contracts import Contracts
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.valuation import Valuation


def add_sensitivities(
    valuation: Valuation,
    contracts: Contracts,
    job: Job,
    reprice: Callable[[Contracts], Floats],
    size: float,
    base: Floats | None = None,
) -> None:
    """Each input moves the log price at expiry by about `size` deviations.

    Differences are central, unless `base` gives the price that `reprice` returns for `contracts` themselves.
    """
    if not job.wants("vega", "rho", "dividend_rho"):
        return
    rate_step = size * np.clip(contracts.volatility * np.sqrt(contracts.maturity), 1e-4, 1) / contracts.maturity
    moves = {
        "vega": ("volatility", size * contracts.volatility),
        "rho": ("rate", rate_step),
        "dividend_rho": ("dividend_yield", rate_step),
    }
    for greek, (column, step) in moves.items():
        if job.wants(greek):
            level = getattr(contracts, column)
            above = reprice(contracts.replace(**{column: level + step}))
            if base is None:
                valuation[greek] = (above - reprice(contracts.replace(**{column: level - step}))) / (2 * step)
            else:
                valuation[greek] = (above - base) / step
