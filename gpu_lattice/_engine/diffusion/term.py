"""Model `term`: the surface's forward volatility along the contract's strike."""

from functools import cached_property

import numpy as np

from batches.book.contracts import Contracts
from batches.numerics.tolerances import LEAST_DEVIATION
from batches.table.arrays import Floats, Lists, Mask
from batches.table.status import Statuses
from gpu_lattice._engine.diffusion.varying import NOTICED, Varying
from gpu_lattice._engine.features import Features

_LEAST_PACE = 1e-3  # forward variance, over its mean: a clock that stood still would leave no step for its interest


class Term(Varying):
    """Its knots are the surface's maturities."""

    def __init__(self, c: Contracts) -> None:
        super().__init__(c)
        s = c.smiles
        self.knots, smiles = knots, _ = self.knots_among(s.surface.smiles, s.number)
        rows, times = knots.owners, knots.values
        # Forward variance is a difference between smiles, in which straight lines between strikes would be noise.
        volatility = (surface := s.surface.curved).on_smile(smiles, s.strike[rows])
        volatility[knots.ends] = surface.at(s.number, c.maturity + s.elapsed, s.strike)
        self._off_the_table = volatility[knots.ends] - s.volatility
        if s.elapsed.any():
            spent = surface.at(s.number, s.elapsed, s.strike) ** 2 * s.elapsed
            left = np.nan_to_num((volatility**2 * (times + s.elapsed[rows]) - spent[rows]) / times, posinf=0, neginf=0)
            volatility = np.sign(left) * np.sqrt(np.abs(left))
        volatility += s.shift[rows]
        self.variance = self._given = volatility * np.abs(volatility) * times

        least = np.maximum(_LEAST_PACE * self._given[knots.ends], LEAST_DEVIATION**2 / 2) / c.maturity
        above_least = self._given - least[rows] * times
        falls = (np.diff(above_least, prepend=0) < 0) & (times > 0)
        self._mended = np.unique(rows[falls])
        if len(self._mended):
            entries, some = knots.entries(self._mended), knots[self._mended]
            rising = np.minimum.accumulate(some.holding(above_least[entries]).padded(np.inf)[::-1], axis=0)[::-1]
            self.variance = self._given.copy()
            self.variance[entries] += np.maximum(rising[some.places, some.owners], 0) - above_least[entries]

    @property
    def turns(self) -> Lists:
        return self.knots

    @cached_property
    def mean_volatility(self) -> Floats:
        return np.sqrt(self.variance[self.knots.ends] / self.c.maturity)

    @property
    def steady(self) -> Contracts:
        c = self.c
        return c.replace(
            volatility=np.maximum(self.mean_volatility - self._off_the_table, 0),
            dividend_yield=c.dividend_yield + self.carry[self.knots.ends] / c.maturity,
        )

    def report(self, statuses: Statuses) -> None:
        has = Features(c := self.c)
        ends_only = c.european & ~(has.drops | has.barrier | has.path)
        if len(self._mended):
            self._report_falls(statuses, ends_only)
        self.read_smoothly(statuses, c.volatility + self._off_the_table * ~ends_only)

    def _report_falls(self, statuses: Statuses, ends_only: Mask) -> None:
        """A row that is paid on the last price alone needs only the total, but for its theta."""
        c, knots = self.c, self.knots
        change, falls = np.abs(self.variance - self._given), np.diff(self._given, append=0)
        falls[knots.ends] = np.inf
        worst = np.lexsort((falls, knots.owners))[knots.starts]
        needed = np.maximum.reduceat(change, knots.starts)
        worth = _as_volatility(needed, self.variance[knots.ends], c.maturity)
        self.repaired(
            statuses,
            np.isin(np.arange(c.size), self._mended) & (c.volatility * np.sqrt(c.maturity) > 2 * LEAST_DEVIATION),
            np.where(ends_only & (self._given[knots.ends] > 0), np.minimum(worth, NOTICED), worth),
            "The surface's variance along strike {} does not rise from maturity {} to {}.",
            c.smiles.strike * c.smiles.unit,
            knots.values[worst] + c.smiles.elapsed,
            knots.values[worst + 1] + c.smiles.elapsed,
        )


def _as_volatility(change: Floats, variance: Floats, years: Floats) -> Floats:
    return np.sqrt((variance + change) / years) - np.sqrt(variance / years)
