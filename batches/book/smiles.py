"""How the rows that are priced on a whole surface point into it."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

from batches.book.dividends import Schedules
from batches.market.surface import Carry, Surface
from batches.table.arrays import Floats, Ints

_MOVES = ("shift", "yield_shift", "elapsed")
_BY_ROW = ("number", "unit", "spot", "strike", "volatility", "dividend_yield", "dividends", *_MOVES)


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
    shift: Floats  # added to the whole surface
    yield_shift: Floats  # added to the whole carry
    elapsed: Floats  # years
    # What the engine has made of the surface for all rows, by kind.
    derived: defaultdict[str, dict[Any, Any]] = field(default_factory=lambda: defaultdict(dict))

    def __getitem__(self, rows: Ints) -> "Smiles":
        return replace(self, **{name: getattr(self, name)[rows] for name in _BY_ROW})
