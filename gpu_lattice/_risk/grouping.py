"""Which positions are summed together: by the user's columns or the bucket of maturity, and never across currencies."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from batches.book.book import CheckedBook
from batches.book.columns import DAYS_A_YEAR, SAME_TIME
from batches.book.contracts import Contracts
from batches.book.positions import signed
from batches.call.options import names_in
from batches.errors import BookError
from batches.market.fx import Fx, currencies_of
from batches.table import cells
from batches.table.arrays import Floats, Ints
from batches.table.results import input_names
from batches.table.totals import summed

CURRENCY = "key: currency"
BUCKET = "maturity_bucket"
_BUCKETS = {"1 week": 7, "1 month": 31, "3 months": 92, "6 months": 184, "1 year": 366, "2 years": 731}  # days
BUCKET_NAMES = (*(f"up to {name}" for name in _BUCKETS), "beyond 2 years", "no expiry")


def bucket_of(maturity: Floats) -> Ints:
    """Among `BUCKET_NAMES`. A month, or a year, is its longest. A stock's maturity is NaN."""
    found = np.searchsorted(list(_BUCKETS.values()), (maturity - SAME_TIME) * DAYS_A_YEAR)
    return np.where(np.isnan(maturity), len(BUCKET_NAMES) - 1, found)


def in_money(currencies: pa.Array, fx: Fx | None) -> tuple[pa.Array, Floats]:
    """The currency that each row is counted in, and what one of its own buys of that."""
    if fx is None:
        return currencies, np.ones(len(currencies))
    return pa.repeat(fx.reporting, len(currencies)), fx.at(currencies)


def units_summed(c: Contracts) -> Floats:
    """A book without `quantity` holds one of each contract."""
    return (c.quantity if c.has("quantity") else signed(np.ones(c.size), c.side)) * c.multiplier


def numbered(labels: pa.Table) -> tuple[Ints, Ints]:
    """The first row with each distinct set of labels, and each row's set. They are numbered as they first appear."""
    sets = np.zeros(labels.num_rows, np.int64)
    for column in labels.columns:
        coded = pc.dictionary_encode(cells.plain(column), null_encoding="encode")
        both = pc.dictionary_encode(pa.array(sets * len(coded.dictionary) + coded.indices.to_numpy()))
        sets = both.indices.to_numpy().astype(np.int64)
    return np.flatnonzero(np.diff(np.maximum.accumulate(sets), prepend=-1)), sets


class Grouping:
    """Its keys go under names that no sum can have."""

    def __init__(self, by: str | Iterable[str] | None, tables: Mapping[str, Collection[str]]) -> None:
        """`tables` are the columns of each table that will be summed, by what to call it."""
        self.names = names_in(by or [])
        for name, (label, columns) in ((name, table) for name in self.names for table in tables.items()):
            if not (list(columns).count(name) == 1 or name == BUCKET) or self.names.count(name) > 1:
                raise BookError(
                    f"by names {name!r}. It takes columns of {label}, once each: {', '.join([*columns, BUCKET])}."
                )
        self.keys = [f"key {place}" for place in range(len(self.names))]
        self.bucketed = BUCKET in self.names and BUCKET not in next(iter(tables.values()))

    def keys_of(
        self, cells_of: Callable[[str], pa.Array], currencies: pa.Array, maturity: Callable[[], Floats]
    ) -> dict[str, pa.Array]:
        found = []
        for name in self.names:
            if name == BUCKET and self.bucketed:
                found.append(pa.array(bucket_of(maturity())))
            elif pa.types.is_nested((column := currencies if name == "currency" else cells_of(name)).type):
                raise BookError(f"by names {name!r}, which holds lists. It takes plain columns.")
            else:
                found.append(column)
        return dict(zip(self.keys, found, strict=True))

    def keys_of_book(
        self, table: pa.Table, book: CheckedBook, maturity: Floats, fx: Fx | None
    ) -> tuple[dict[str, pa.Array], pa.Array, Floats]:
        """The keys with `CURRENCY`, each row's own currency, and what one of its own buys of that."""
        own = currencies_of(pa.table({"currency": book.names("currency").text()}) if book.has("currency") else table)
        keys = self.keys_of(lambda name: cells.plain(table[name]), own, lambda: maturity)
        keys[CURRENCY], rates = in_money(own, fx)
        return keys, own, rates

    def summed(self, parts: Iterable[pa.Table], *inner: str) -> pa.Table:
        """Each part has the keys, `CURRENCY`, any `inner` keys, and columns to add up."""
        return summed(parts, [*self.keys, CURRENCY, *inner])

    def labelled(self, total: pa.Table, *, with_currency: bool, columns: Mapping[str, Any] | None = None) -> pa.Table:
        """Its keys under the user's names, and then its sums, or the `columns` made of them."""
        labels = {name: total[key] for name, key in zip(self.names, self.keys, strict=True)}
        if self.bucketed:
            labels[BUCKET] = pc.take(pa.array(BUCKET_NAMES), labels[BUCKET])
        labels |= {"currency": total[CURRENCY]} if with_currency and "currency" not in labels else {}
        columns = columns or {name: total[name] for name in total.column_names if name not in (*self.keys, CURRENCY)}
        return pa.table([*labels.values(), *columns.values()], [*input_names(list(labels), columns), *columns])
