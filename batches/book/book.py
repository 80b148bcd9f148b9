"""A book's own cells, each read and checked once. It holds nothing of any market."""

from collections.abc import Collection
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from batches.book import positions
from batches.book.cell_checks import read_column
from batches.book.columns import COLUMNS, Kind
from batches.book.dates import Dates
from batches.errors import BookError
from batches.market.names import Names
from batches.reading.brief import listed
from batches.table import cells
from batches.table.arrays import Ints, Lists
from batches.table.status import Statuses

_REQUIRED = ("type", "exercise", "spot", "strike", "maturity", "volatility", "rate")
_ALTERNATIVES = {"strike": "strike_type", "maturity": "expiry", "volatility": "normal_volatility"}


class _Cells:
    """One column. It is read when first used, so that each thread reads its own slice of a table."""

    def __init__(self, name: str, given: pa.ChunkedArray) -> None:
        self.name, self.given = name, given

    @cached_property
    def read(self) -> tuple[Any, Statuses]:
        statuses = Statuses(len(self.given))
        return read_column(COLUMNS[self.name], self.given, statuses), statuses

    def __getitem__(self, rows: slice) -> "_Cells":
        some = _Cells(self.name, self.given[rows])
        if "read" in self.__dict__:
            some.read = _sliced(self.read[0], rows), self.read[1][rows]
        return some


def _sliced(values: Any, rows: slice) -> Any:
    def moments(of: cells.Moments, places: Ints | slice) -> cells.Moments:
        return cells.Moments(of.days[places], of.offsets[places], of.zone)

    if isinstance(values, Dates):
        entries = Lists(values.lengths, values.moments.days).entries(np.arange(rows.start, rows.stop))
        return Dates(values.lengths[rows], moments(values.moments, entries))
    if isinstance(values, Lists):
        return values[np.arange(rows.start, rows.stop)]
    return moments(values, rows) if isinstance(values, cells.Moments) else values[rows]


class CheckedBook:
    """The columns of a table that the engine reads, under their own names."""

    def __init__(self, table: pa.Table) -> None:
        self.size, self.headers, self.notes = table.num_rows, table.column_names, list[str]()
        spelt = [name.strip().lower().replace(" ", "_") for name in self.headers]
        meant = [self._meant(name, table.column(place), typed="type" in spelt) for place, name in enumerate(spelt)]
        self._columns = {name: _Cells(name, table.column(place)) for place, name in enumerate(meant) if name in COLUMNS}
        # Books may have had such a column before it meant anything here, so it is read only when asked for.
        self.expiry_times = Names(table.column(spelt.index("expiry_time"))) if "expiry_time" in spelt else None
        self._twice = {name for name in self._columns if meant.count(name) > 1}

    def _meant(self, name: str, given: pa.ChunkedArray, *, typed: bool) -> str:
        """What a column under that name is read as."""
        if name not in positions.IF_THEY_FIT or positions.fits(COLUMNS[name], given):
            return name
        if name == "side" and positions.fits(COLUMNS["type"], given):
            return "" if typed else "type"
        self.notes.append(
            f"The column {name} does not hold {' or '.join(COLUMNS[name].words)}, so it is not read. "
            f"For a file's own codes, add --map {name}=FROM:TO."
        )
        return ""

    @property
    def columns(self) -> Collection[str]:
        return self._columns.keys()

    def has(self, name: str) -> bool:
        return name in self._columns

    def values(self, name: str) -> Any:
        return self._columns[name].read[0]

    def cells(self, name: str) -> pa.Array:
        return cells.plain(self._columns[name].given)

    def names(self, key: str) -> Names:
        names: Names = self.values(key)
        return names

    def read(self) -> tuple[dict[str, Any], Statuses]:
        """Every column but the names, and the first wrong cell of each row. Both are the caller's to change."""
        values, statuses = {}, Statuses(self.size)
        for name, column in self._columns.items():
            if COLUMNS[name].kind is not Kind.TEXT:
                values[name], faults = column.read
                statuses.add(faults)
        return values, statuses

    def check_all(self) -> None:
        for name in self._columns.keys() - {"id"}:
            self.values(name)

    def __getitem__(self, rows: slice) -> "CheckedBook":
        if rows.stop - rows.start == self.size:
            return self
        some = copy(self)
        some.size, some._columns = rows.stop - rows.start, {name: each[rows] for name, each in self._columns.items()}
        some.expiry_times = None if self.expiry_times is None else self.expiry_times[rows]
        return some

    def without(self, names: Collection[str]) -> "CheckedBook":
        if self._columns.keys().isdisjoint(names):
            return self
        rest = copy(self)
        rest._columns = {name: column for name, column in self._columns.items() if name not in names}
        return rest

    def require_columns(self, supplied: Collection[str], *, joined: bool = False) -> None:
        """Refuses a book that no row of could be priced. `supplied` are the columns that it can do without."""
        if twice := sorted(self._twice.intersection(self._columns)):
            raise BookError(f"The book has more than one column named {', '.join(twice)}. Rename or drop one.")
        known = {*self._columns, *supplied}
        required = [*_REQUIRED, *["underlying"] * joined, *["market_price"] * (not {"bid", "ask"} <= known)]
        missing = [name for name in required if name not in known and _ALTERNATIVES.get(name) not in known]
        if missing and self.has("type") and self.size and positions.are_linear(self.values("type")).all():
            missing = [name for name in missing if name in ("spot", "underlying")]
        if missing:
            others = {"maturity": "maturity (or expiry)", "market_price": "market_price (or bid and ask)"}
            raise BookError(
                f"The book has no column {', '.join(others.get(name, name) for name in missing)}. "
                f"Give one value for all rows with --set {missing[0]}=VALUE, or name a header with --column "
                f"{missing[0]}=HEADER. The columns found are: {listed(self.headers) or 'none'}."
            )
