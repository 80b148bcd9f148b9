"""How rows point into the market's surface: at one strike and maturity, or to be priced on the whole of it."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from batches.book.dividends import Schedules
from batches.market.surface import Carry, Surface
from batches.market.variance_clock import VarianceClock
from batches.table.arrays import Floats, Ints

_MOVES = ("factor", "shift", "skew", "yield_shift", "elapsed")
_BY_ROW = ("number", "unit", "spot", "strike", "volatility", "dividend_yield", "dividends", *_MOVES)


@dataclass(frozen=True)
class SurfacePoint:
    """Where each row read the surface, so that it can read it again when the surface moves with the spot."""

    surface: Surface
    clock: VarianceClock | None  # as it stood then
    number: Ints  # of the row's underlying, or -1
    maturity: Floats
    strike: Floats  # on the surface
    volatility: Floats  # that was read there
    weight: Floats  # how far the row's volatility follows that: 1, or 0 if it has one of its own

    def __getitem__(self, rows: Ints) -> "SurfacePoint":
        by_row = {name: getattr(self, name)[rows] for name in ("number", "maturity", "strike", "volatility", "weight")}
        return replace(self, clock=self.clock and self.clock[rows], **by_row)

    def at_strike(self, strike: Floats) -> "SurfacePoint":
        with np.errstate(all="ignore"):
            read = self.surface.at(self.number, self.maturity, strike, self.clock)
        return replace(self, strike=strike, volatility=read)


@dataclass(frozen=True)
class Smiles:
    """Each row's place in the market's surface, as it stood when that was read; and how shocks have moved it since."""

    surface: Surface
    carry: Carry | None
    number: Ints  # of the row's underlying in both
    unit: Floats  # the price that a strike of 1 on the surface stands for
    spot: Floats
    strike: Floats  # on the surface
    volatility: Floats  # at that strike and the maturity
    dividend_yield: Floats  # the carry to the maturity; NaN where the row's yield is not the surface's
    dividends: Schedules
    factor: Floats  # multiplies the whole surface
    shift: Floats  # is then added to it
    skew: Floats  # and so is this, times the log of the strike as a price
    yield_shift: Floats  # added to the whole carry
    elapsed: Floats  # years
    # What the engine has made of the surface for all rows, by kind.
    derived: defaultdict[str, dict[Any, Any]] = field(default_factory=lambda: defaultdict(dict))

    def __getitem__(self, rows: Ints) -> "Smiles":
        return replace(self, **{name: getattr(self, name)[rows] for name in _BY_ROW})
