"""A volatility that depends on time alone: by the surface's term structure, by the market's clock, or by both."""

from functools import cached_property

import numpy as np

from batches.book.columns import VolatilityModel
from batches.book.contracts import Contracts
from batches.numerics.tolerances import LEAST_DEVIATION
from batches.table.arrays import Floats, Lists
from batches.table.status import Status, Statuses
from gpu_lattice._engine.diffusion.along_strike import AlongStrike
from gpu_lattice._engine.diffusion.on_clock import Spreading, is_watched
from gpu_lattice._engine.diffusion.varying import Varying

_NOTICED_SHARE = 0.999  # of the events' variance


class Term(Varying):
    """The surface, or the row's own volatility, says how much variance accrues by some dates, and the clock when."""

    def __init__(self, c: Contracts, like: "Term | None" = None) -> None:
        """`like` is that of the same rows at another volatility, whose knots these then share."""
        super().__init__(c)
        self._surface = AlongStrike(c) if c.volatility_model[0] == VolatilityModel.TERM else None
        if self._surface is not None:
            self.knots, self.variance = self._surface.knots, self._surface.variance
        else:
            self.knots = Lists.of_matrix(np.column_stack([0 * c.maturity, c.maturity]))
            total: Floats = np.maximum(c.volatility**2 * c.maturity, LEAST_DEVIATION**2 / 2)
            self.variance = Lists.of_matrix(np.column_stack([0 * total, total])).values
        self._turns, self._event_share = self.knots, 1 + 0 * c.maturity
        if c.on_clock[0]:
            self._spreading: Spreading = like._spreading if like else Spreading(c, self.knots)
            self.knots, (self.variance, self._event_share) = self._spreading.knots, self._spreading.of(self.variance)

    @property
    def turns(self) -> Lists:
        """A contract that can only end on its own dates needs no more than the variance between them."""
        return self.knots.where(is_watched(self.c), self._turns) if self.c.on_clock[0] else self.knots

    @cached_property
    def mean_volatility(self) -> Floats:
        return np.sqrt(self.variance[self.knots.ends] / self.c.maturity)

    @property
    def steady(self) -> Contracts:
        if self._surface is None:
            return self.c
        return self.c.replace(
            volatility=np.maximum(self.mean_volatility - self._surface.off_the_table, 0),
            dividend_yield=self.c.dividend_yield + self.carry[self.knots.ends] / self.c.maturity,
        )

    def report(self, statuses: Statuses) -> None:
        if self._surface is not None:
            self._surface.report(statuses)
        if (scaled := self._event_share < _NOTICED_SHARE).any():
            message = (
                "Its events would take more than all of its variance, so their moves are scaled down by a factor of {}."
            )
            statuses.mark(scaled, Status.OK, message, np.round(np.sqrt(self._event_share), 3))
