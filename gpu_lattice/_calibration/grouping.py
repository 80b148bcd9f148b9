"""Which quotes are fitted together: those of one day, and of one expiry however they were stamped."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from batches.book.book import CheckedBook
from batches.book.columns import DAYS_A_YEAR
from batches.market.market import MarketData
from batches.table import cells
from batches.table.arrays import Floats, Ints
from batches.table.results import numbers_to_arrow

IN_TIME = ("maturity", "expiry")
_SAME_EXPIRY = 0.5 / 24 / DAYS_A_YEAR


@dataclass(frozen=True)
class Groups:
    """They are numbered in the order of their keys. Those of one family differ only in their expiry."""

    of_rows: Ints
    keys: dict[str, pa.Array]  # as the rest, with an entry for each group
    families: Ints
    maturities: Floats
    firsts: Ints  # rows

    @property
    def count(self) -> int:
        return len(self.families)

    @staticmethod
    def of(
        table: pa.Table, read: CheckedBook, names: list[str], maturities: Floats, market: MarketData, *, by_day: bool
    ) -> "Groups":
        keys, shared = _keys(table, read, names, maturities, market, by_day=by_day)
        of_rows, firsts = _numbered(list(keys.values()), len(maturities))
        keys = {name: key.take(firsts) for name, key in keys.items()}
        families, _ = _numbered([key for name, key in keys.items() if name not in IN_TIME], len(firsts))
        return Groups(of_rows, keys, families, shared[firsts], firsts)


def days_of(book: CheckedBook, market: MarketData) -> Floats:
    """The day that each quote belongs to."""
    return np.floor(
        market.clock(book.values("valuation_date") if book.has("valuation_date") else None, book.size).today
    )


def _numbered(keys: list[pa.Array], rows: int) -> tuple[Ints, Ints]:
    """Each row's group, and each group's first row."""
    ranks = [pd.factorize(key.to_pandas(), sort=True)[0] for key in keys]
    _, firsts, groups = np.unique([np.zeros(rows, int), *ranks], axis=1, return_index=True, return_inverse=True)
    return groups.ravel(), firsts  # NumPy 2.0.0 gives the groups two axes


def _keys(
    table: pa.Table, read: CheckedBook, names: list[str], maturities: Floats, market: MarketData, *, by_day: bool
) -> tuple[dict[str, pa.Array], Floats]:
    """The columns that make a group, and the maturity that stands for each row's expiry. `read` has the engine's."""

    days = days_of(read, market)
    others = {name: cells.plain(table[name]) for name in names if name != "maturity"}
    family = [days, *(pd.factorize(key.to_pandas())[0] for key in others.values())]
    expiry = read.values("expiry").days if read.has("expiry") else np.full(read.size, np.nan)
    # Without a date, a run of maturities with no gap of half an hour is one expiry.
    order, runs = np.lexsort([maturities, *family]), np.empty(len(days))
    runs[order] = np.cumsum(~(np.abs(np.diff(maturities[order], prepend=np.nan)) <= _SAME_EXPIRY))
    same = pd.Series(maturities).groupby([*family, expiry, np.where(np.isnan(expiry), runs, 0)], dropna=False)
    shared = same.transform("median").to_numpy()
    keys = {name: others.get(name, numbers_to_arrow(shared)) for name in names}
    if (by_day or len(np.unique(days)) > 1) and "valuation_date" not in keys:
        keys = {"valuation_date": pa.array(days, from_pandas=True).cast(pa.int32()).cast(pa.date32())} | keys
    return keys, shared
