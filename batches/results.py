"""Result columns, and how they join the book's own."""

import json
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from batches.arrays import Floats, Lists
from batches.status import Statuses

FORMAT_VERSION = 1
METADATA_KEY = "gpu_lattice"

DEFAULT_OUTPUTS = ("price", "delta", "gamma", "theta", "vega", "rho", "boundary")
OUTPUTS = (*DEFAULT_OUTPUTS, "dividend_rho", "early_exercise_premium")
NUMBER_OUTPUTS = tuple(name for name in OUTPUTS if name != "boundary")
BOUNDARY_COLUMNS = ("boundary_times", "boundary", "boundary_far")

UNITS = {
    "price": "currency per unit of the underlying",
    "position_value": "price x quantity x multiplier",
    "delta": "per 1.00 of spot",
    "gamma": "per 1.00 of spot, squared",
    "theta": "per year that passes",
    "vega": "per 1.00 of volatility",
    "rho": "per 1.00 of rate",
    "dividend_rho": "per 1.00 of dividend yield",
    "early_exercise_premium": "as price",
    "boundary_times": "years from the valuation date",
    "boundary": "spot",
    "boundary_far": "spot",
    "error_estimate": "as price",
}


def numbers_to_arrow(values: Floats) -> pa.Array:
    """NaN becomes null, and a negative zero plain zero."""
    return pa.array(values + 0.0, from_pandas=True)


def result_columns(
    outputs: Collection[str],
    numbers: Mapping[str, Floats],
    lists: Mapping[str, Lists],
    statuses: Statuses,
    units_held: Floats | None,
) -> dict[str, pa.Array]:
    rows = len(statuses.codes)

    def column(name: str) -> Floats:
        return numbers[name] if name in numbers else np.full(rows, np.nan)

    columns = {name: numbers_to_arrow(column(name)) for name in NUMBER_OUTPUTS if name in outputs}
    if units_held is not None and "price" in outputs:
        columns["position_value"] = numbers_to_arrow(np.where(column("price") == 0, 0, column("price") * units_held))
    if "boundary" in outputs:
        columns |= {name: (lists.get(name) or Lists.empty(rows)).to_arrow() for name in BOUNDARY_COLUMNS}
    columns["error_estimate"] = numbers_to_arrow(column("error_estimate"))
    columns["steps"] = numbers_to_arrow(column("steps")).cast(pa.int64())
    return columns | statuses.to_arrow()


def input_names(names: list[Any], results: Collection[str]) -> list[Any]:
    """The book's column names, with `input_` before any that a result takes."""
    taken, renamed = {*names, *results}, []
    for name in names:
        if name in results:
            while name in taken:
                name = f"input_{name}"
            taken.add(name)
        renamed.append(name)
    return renamed


def beside_book(book: pa.Table, results: pa.Table) -> pa.Table:
    """Every column of the book, then the results, with the metadata of both."""
    names = input_names(book.column_names, results.column_names)
    metadata = dict(book.schema.metadata or {})
    if names != book.column_names:
        metadata.pop(b"pandas", None)  # it would give a result the dtype of the column that had its name
    metadata |= results.schema.metadata or {}
    return pa.table([*book.columns, *results.columns], [*names, *results.column_names], metadata=metadata)


def described(results: pa.Table, **run: object) -> pa.Table:
    units = {name: unit for name, unit in UNITS.items() if name in results.column_names}
    return results.replace_schema_metadata(
        {METADATA_KEY: json.dumps({"format_version": FORMAT_VERSION, **run, "units": units})}
    )
