"""Totals by group, in memory that does not grow with the rows."""

from collections.abc import Iterable
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from batches.call.options import names_in
from batches.errors import BookError
from batches.table.results import input_names
from gpu_lattice._risk.results import BUCKET, BUCKET_NAMES, Part, Results

CURRENCY = "key: currency"


class Grouping:
    """Its keys go under names that no sum can have."""

    def __init__(self, by: str | Iterable[str] | None, *results: Results) -> None:
        self.names = names_in(by or [])
        for name, each in ((name, each) for name in self.names for each in results):
            if not (each.has(name) or name == BUCKET) or self.names.count(name) > 1:
                listed = ", ".join([*each.places, BUCKET])
                raise BookError(f"by names {name!r}. It takes columns of {each.label}, once each: {listed}.")
        self.keys = [f"key {place}" for place in range(len(self.names))]
        self._bucketed = not results[0].has(BUCKET)

    def keys_of(self, part: Part) -> dict[str, Any]:
        derived = {"currency": lambda: part.currencies} | ({BUCKET: lambda: part.bucket} if self._bucketed else {})
        found = [derived[name]() if name in derived else part.cells(name) for name in self.names]
        for name, column in zip(self.names, found, strict=True):
            if isinstance(column, pa.Array) and pa.types.is_nested(column.type):
                raise BookError(f"by names {name!r}, which holds lists. It takes plain columns.")
        return dict(zip(self.keys, found, strict=True))

    def summed(self, parts: Iterable[pa.Table], *, with_currency: bool) -> pa.Table:
        """Each part has the keys, `CURRENCY`, and columns to add up. There is at least one."""
        keys, total = [*self.keys, CURRENCY], None
        for part in parts:
            sums = [name for name in part.column_names if name not in keys]
            both = part if total is None else pa.concat_tables([total, part], promote_options="permissive")
            total = both.group_by(keys, use_threads=False).aggregate([(name, "sum") for name in sums])
            total = total.rename_columns({f"{name}_sum": name for name in sums})
        assert total is not None
        total = total.sort_by([(key, "ascending") for key in keys])
        labels = {name: total[key] for name, key in zip(self.names, self.keys, strict=True)}
        if BUCKET in labels and self._bucketed:
            labels[BUCKET] = pc.take(pa.array(BUCKET_NAMES), labels[BUCKET])
        labels |= {"currency": total[CURRENCY]} if with_currency and "currency" not in labels else {}
        return pa.table([*labels.values(), *total.select(sums).columns], [*input_names(list(labels), sums), *sums])


def in_form_of(given: Any, table: pa.Table) -> Any:
    return table.to_pandas() if isinstance(given, pd.DataFrame) else table
