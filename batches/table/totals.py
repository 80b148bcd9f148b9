"""The one way to sum by group, in memory that does not grow with the rows."""

from collections.abc import Iterable, Sequence

import pyarrow as pa


def summed(parts: Iterable[pa.Table], keys: Sequence[str]) -> pa.Table:
    """The keys in ascending order, and the sum of every other column. There is at least one part.

    Nulls are passed over, and a sum of nothing else is null. One thread adds the rows in their order, so the same
    parts always give the same digits. Sums can be summed again.
    """
    total = None
    for part in parts:
        sums = [name for name in part.column_names if name not in keys]
        both = part if total is None else pa.concat_tables([total, part], promote_options="permissive")
        total = both.group_by(keys, use_threads=False).aggregate([(name, "sum") for name in sums])
        total = total.rename_columns({f"{name}_sum": name for name in sums})
    assert total is not None
    return total.sort_by([(key, "ascending") for key in keys])
