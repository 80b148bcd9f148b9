"""Where a path's price may be at each time. Prices are in units of the spot without any escrow."""

from functools import cached_property

import numpy as np

from batches.book.contracts import Contracts
from batches.table.arrays import Floats
from gpu_lattice._engine import dynamics
from gpu_lattice._engine.diffusion import diffusion_of
from gpu_lattice._engine.features import Features
from gpu_lattice._engine.path.timetable import Timetable

SIDES = np.array([-1, 1])[:, None, None]
_LEAST_LEFT = 1e-4  # dividends can take all; a share that they leave less of is as good as worthless


def per_step(totals: Floats) -> Floats:
    return np.diff(totals, axis=-2, append=totals[..., -1:, :])


class Band:
    """Arrays have shape (times, contracts), after any axis for the two sides. Those of a step go with its start."""

    def __init__(self, c: Contracts, table: Timetable, reach: float) -> None:
        self.diffusion, has, times = (diffusion := diffusion_of(c)), Features(c), table.times
        self.unit, self.dt, accrual = dynamics.risky_spot(c), per_step(times), c.accrual(times)
        self.interest = per_step(accrual)
        self.carry = dynamics.slope(c, np.where(self.dt > 0, self.interest / self.dt, 0)) * self.dt
        self.carry -= per_step(diffusion.carried(times) + 0 * times) * ~has.own_slope
        self.variance = c.volatility**2 * per_step(diffusion.clock(times))
        drift = self.carry - self.variance / 2
        self.centre = np.cumsum(drift, axis=0) - drift

        self.drops = has.drops * table.dividends / self.unit
        self.escrow = dynamics.escrow_by_date(has.escrowed * table.dividends / self.unit, accrual)
        self.side_variances = c.volatility**2 * np.array(diffusion.side_clocks(times))
        self._spread = SIDES * (reach * np.sqrt(self.side_variances) + self.side_variances)

    def _left(self, path: Floats) -> Floats | int:
        """The log of the share of the price that the dividends so far leave, on a path."""
        if not self.drops.any():
            return 0
        taken = self.drops * np.exp(-path)
        least = np.minimum(_LEAST_LEFT * np.exp(-path), 1)
        return np.log(np.maximum(1 - np.cumsum(taken, axis=-2) + taken, least))

    @cached_property
    def ends(self) -> Floats:
        """The lowest and the highest log price that matter."""
        return self.centre + self._spread + self._left(self.centre + self._spread)

    @property
    def side_centres(self) -> Floats:
        """What the logs of an average's prices lie around, when it ends low and when it ends high."""
        return self.with_escrow(self.centre + 0 * self._spread + self._left(self.centre + 0.6 * self._spread))

    def with_escrow(self, log_prices: Floats) -> Floats:
        return np.logaddexp(log_prices, np.log(self.escrow)) if self.escrow.any() else log_prices
