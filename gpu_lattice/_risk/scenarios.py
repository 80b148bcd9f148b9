"""The scenarios of a sweep, from its axes or from a table."""

import math
from collections.abc import Mapping
from decimal import Decimal, InvalidOperation
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from batches.book.book import CheckedBook
from batches.call.findings import Findings
from batches.errors import BookError
from batches.market.names import Directory
from batches.market.shocks import Shocks
from batches.market.side_table import SideTable
from batches.reading.hints import Hints
from batches.reading.survey import USUAL_MOST
from batches.reading.vocabulary import TABLES
from batches.table import cells
from batches.table.arrays import Floats, Ints

AXES = ("volatility", "volatility_shift", "rate_shift", "days", "spot_shift")
MOST_SCENARIOS = 100_000


def read_axis(name: str, given: Any) -> Floats:
    """Numbers, or text: `0.1,0.2`, or `0.10:0.60:0.05` for first, last and step."""
    try:
        if isinstance(given, str) and ":" in given:
            first, last, step = map(Decimal, given.split(":"))
            if step <= 0 or last < first:
                raise BookError(f"{name} is {given}. A range is first:last:step, rising, with a step above 0.")
            _require_size(name, count := int((last - first) / step) + 1)
            points: Any = [first + index * step for index in range(count)]
        else:
            points = given.replace(",", " ").split() if isinstance(given, str) else given
        values = np.array(points, float).ravel()
    except BookError:
        raise
    except (ValueError, TypeError, InvalidOperation, OverflowError) as error:
        raise BookError(f"{name} is {given!r}. Give numbers, such as 0.1,0.2 or the range 0.1:0.6:0.05.") from error
    _require_size(name, len(values))
    if isinstance(given, str) and np.median(np.abs(values)) > USUAL_MOST.get(name, np.inf):
        raise BookError(f"{name} is {given}, which looks like percent. Give decimals: 0.1 is 10%.")
    column = TABLES["scenarios"][name]
    if len(bad := values[~(np.isfinite(values) & (values >= column.low) & (values <= column.high))]):
        raise BookError(f"{name} holds {bad[0]:g}. Each must be {column.range}.")
    return values


def _require_size(what: str, count: int) -> None:
    if not 1 <= count <= MOST_SCENARIOS:
        raise BookError(f"{what} has {count:,} points. A grid needs at least 1, and the limit is {MOST_SCENARIOS:,}.")


class Scenarios(NamedTuple):
    names: pa.Array
    # Only the axes that were given, with a row for each of the `underlyings` and a last one for all others.
    # NaN leaves the input as it is.
    axes: dict[str, Floats]
    underlyings: Directory = Directory([])

    @staticmethod
    def of(table: Any, axes: Mapping[str, Any], hints: Hints | None = None) -> "Scenarios":
        given = {name: read_axis(name, axes[name]) for name in AXES if axes.get(name) is not None}
        if (table is None) == (not given):
            raise BookError(f"A sweep needs either a table of scenarios, or some of {', '.join(AXES)}.")
        if table is not None:
            return _named(SideTable("scenarios", table, hints))
        _require_size("The product of the axes", count := math.prod(map(len, given.values())))
        grid = np.meshgrid(*given.values(), indexing="ij")
        moves = {name: points.reshape(1, -1) for name, points in zip(given, grid, strict=True)}
        return Scenarios(pa.array(np.arange(count)), moves)

    @property
    def size(self) -> int:
        return len(self.names)

    def shocks(self, book: CheckedBook, findings: Findings) -> Shocks:
        sets: Ints = np.full(book.size, -1)
        if len(self.underlyings) and book.size:
            sets = book.names("underlying").find(self.underlyings)
            counts = np.bincount(sets + 1, minlength=len(self.underlyings) + 1)[1:]
            for name, count in zip(self.underlyings.names, counts.tolist(), strict=True):
                findings.join(f"scenarios' underlying {name}", matched=count > 0)
        return Shocks(self.axes, sets)

    def unmoved(self) -> Ints:
        """For each row of the axes, its first scenario that leaves everything as it is; or -1."""
        still = np.all(
            [
                np.isnan(moves) if name == "volatility" else ~(np.abs(moves) > 1e-15)
                for name, moves in self.axes.items()
            ],
            axis=0,
        )
        return np.where(still.any(axis=1), still.argmax(axis=1), -1)


def _named(table: SideTable) -> Scenarios:
    names = cells.to_text(table.cells("scenario"))
    _require_size("The scenarios table", len(names))
    table.refuse(~cells.filled(names), "scenario", "It needs a name.")
    key, encoded = "underlying" if table.has("underlying") else None, names.dictionary_encode()
    (underlyings, places), which = table.names(key, may_be_empty=True), encoded.indices.to_numpy()
    table.require_distinct({"scenario": which, "underlying": places})
    table.refuse_other_keys(key, np.zeros(len(places), int))
    # A misspelt move would otherwise be no move.
    numeric = [field.name for field in table.table.schema if cells.is_number(field.type)]
    if unknown := [name for name in numeric if name not in (*AXES, "scenario", "underlying")]:
        raise BookError(f"The scenarios table has a column {unknown[0]}. Its moves can be: {', '.join(AXES)}.")
    if not (axes := {name: table.numbers(name, may_be_empty=True) for name in AXES if table.has(name)}):
        raise BookError(f"The scenarios table has none of the columns {', '.join(AXES)}.")

    # An underlying takes a scenario's row for itself, or else the row that names no underlying.
    named = [name for name in underlyings if name]
    sets = np.cumsum([bool(name) for name in underlyings]) - 1
    own, rows = (
        np.array([bool(name) for name in underlyings])[places],
        np.full((len(named) + 1, len(encoded.dictionary)), -1),
    )
    rows[:, which[~own]] = np.flatnonzero(~own)
    rows[sets[places[own]], which[own]] = np.flatnonzero(own)
    moves = {name: np.append(values, np.nan)[rows] for name, values in axes.items()}
    return Scenarios(encoded.dictionary, moves, Directory(named))
