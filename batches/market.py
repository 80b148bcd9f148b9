"""Market tables, which fill what the book leaves empty."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from batches import cells
from batches.arrays import Floats
from batches.curve import Curve
from batches.errors import BookError
from batches.reading import read_book
from batches.tables import to_day, to_table


@dataclass(frozen=True)
class Market:
    valuation_day: float | None = None
    curve: Curve | None = None

    @staticmethod
    def of(*, valuation_date: object = None, curve: Any = None) -> "Market":
        return Market(to_day(valuation_date), None if curve is None else _curve(_load(curve)))


def _load(source: Any) -> pa.Table:
    return read_book(source) if isinstance(source, str | os.PathLike) else to_table(source)


def _numbers(table: pa.Table, what: str, name: str) -> Floats:
    if name not in table.column_names:
        raise BookError(f"The {what} has no column {name}. The columns found are: {', '.join(table.column_names)}.")
    values, _ = cells.read_numbers(cells.plain(table[name]))
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        raise BookError(f"The {what}, row {bad[0] + 1}: {name} is {table[name][bad[0]].as_py()!r}. It needs a number.")
    return values


def _curve(table: pa.Table) -> Curve:
    maturities, rates = _numbers(table, "curve", "maturity"), _numbers(table, "curve", "rate")
    distinct, counts = np.unique(maturities, return_counts=True)
    if (counts > 1).any():
        raise BookError(f"The curve has maturity {distinct[counts > 1][0]:g} more than once. Keep one.")
    if (maturities < 0).any() or not (maturities > 0).any():
        raise BookError("The curve needs a maturity above 0, and none below.")
    order = np.argsort(maturities)[int(distinct[0] == 0) :]  # nothing accrues in no time, whatever the rate
    return Curve(maturities[order], rates[order])
