"""What the rows that are priced on a whole surface keep of it."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

from batches.book.dividends import Schedules
from batches.market.surface import Carry, Surface
from batches.table.arrays import Floats, Ints

_BY_ROW = ("number", "unit", "spot", "strike", "volatility", "dividend_yield", "elapsed", "dividends")


@dataclass(frozen=True)
class Smiles:
    """Each row as it stood when the surface was read.

    A contract's `volatility` and `dividend_yield` may since have moved from these, for a Greek or a scenario. The whole
    surface and its carry then move by as much.
    """

    surface: Surface
    carry: Carry | None
    number: Ints  # of the row's underlying in both
    unit: Floats  # the price that a strike of 1 on the surface stands for
    spot: Floats
    strike: Floats  # on the surface
    volatility: Floats  # at that strike and the maturity
    dividend_yield: Floats  # the carry to the maturity; NaN where the row's yield is not the surface's
    elapsed: Floats  # years since
    dividends: Schedules
    # What the engine has made of the surface for all rows, by kind.
    derived: defaultdict[str, dict[Any, Any]] = field(default_factory=lambda: defaultdict(dict))

    def __getitem__(self, rows: Ints) -> "Smiles":
        return replace(self, **{name: getattr(self, name)[rows] for name in _BY_ROW})
