"""Reading the market tables. A fault in one refuses the whole run, since it would reach many rows."""

import logging
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from batches import cells
from batches.arrays import Floats, Ints, Lists
from batches.columns import Kind
from batches.errors import BookError
from batches.market.curve import Curve
from batches.market.fill import Dividends, Market, underlying_names
from batches.market.surface import Surface
from batches.reading import open_table
from batches.reading.hints import Hints, flag_name
from batches.reading.vocabulary import TABLES
from batches.tables import to_day, to_table

_log = logging.getLogger("gpu_lattice")


class SideTable:
    """A table that goes with the book, given as a path or in memory."""

    def __init__(self, what: str, source: Any, hints: Hints | None = None) -> None:
        self.what, self.label, self._lines = what, f"The {what} table", None
        if isinstance(source, str | os.PathLike):
            file = open_table(source, what, hints or Hints())
            self.table, self._lines = file.whole()
            self.label += f" {file.source.label}"
        else:
            self.table = to_table(source)
        self._rows = np.arange(self.table.num_rows)

    def keep(self, rows: Ints) -> None:
        self.table, self._rows = cells.take_rows(self.table, rows), self._rows[rows]

    def has(self, name: str) -> bool:
        return name in self.table.column_names

    def cells(self, name: str) -> pa.Array:
        if not self.has(name):
            raise BookError(
                f"{self.label} has no column {name}. It has: {', '.join(self.table.column_names)}. "
                f"Rename one, or add --column {flag_name(self.what, name)}=HEADER."
            )
        return cells.plain(self.table[name])

    def refuse(self, rows: Any, name: str, cure: str) -> None:
        if len(bad := np.flatnonzero(rows)):
            row, value = self._rows[bad[0]], self.table[name][bad[0]].as_py()
            place = f"row {row + 1}" if self._lines is None else f"line {self._lines[row]}"
            raise BookError(f"{self.label}, {place}: {name} is {'empty' if value is None else repr(value)}. {cure}")

    def numbers(self, name: str, *, may_be_empty: bool = False) -> Floats:
        column = TABLES[self.what][name]
        values, unreadable = (cells.read_days if column.kind is Kind.DATE else cells.read_numbers)(self.cells(name))
        self.refuse(
            unreadable | np.isinf(values) | (np.isnan(values) & (not may_be_empty)),
            name,
            f"It needs a {column.kind.value}.",
        )
        self.refuse((values < column.low) | (values > column.high), name, f"It must be {column.range}.")
        return values

    def underlyings(self) -> tuple[list[str], Ints]:
        """The distinct names, and each row's place among them."""
        names = underlying_names(self.cells("underlying"))
        self.refuse(~cells.filled(names), "underlying", "It needs a name.")
        encoded = names.dictionary_encode()
        return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()

    def require_distinct(self, keys: Mapping[str, Any]) -> None:
        order = np.lexsort(columns := np.array([*keys.values()], float))
        if len(twice := order[1:][~np.diff(columns[:, order]).any(axis=0)]):
            key = ", ".join(f"{name} {self.table[name][twice.min()].as_py()}" for name in keys if self.has(name))
            raise BookError(f"{self.label} has {key} more than once. Keep one.")


def load_market(
    *,
    valuation_date: object = None,
    market: Any = None,
    dividends: Any = None,
    curve: Any = None,
    surface: Any = None,
    hints: Hints | None = None,
) -> Market:
    parts: dict[str, Any] = {}
    for what, source, read in (
        ("market", market, _levels),
        ("dividends", dividends, _dividends),
        ("curve", curve, _curve),
        ("surface", surface, _surface),
    ):
        if source is not None:
            parts |= read(SideTable(what, source, hints))
    if curve is not None and "rate" in parts.get("levels", ()):
        _log.warning("The market table has rates of its own. The curve only fills their gaps.")
    return Market(to_day(valuation_date), **parts)


def _levels(table: SideTable) -> dict[str, Any]:
    names, places = table.underlyings()
    table.require_distinct({"underlying": places})
    wanted = [name for name in TABLES["market"] if name != "underlying"]
    if not (levels := {name: table.numbers(name, may_be_empty=True) for name in wanted if table.has(name)}):
        raise BookError(f"The market table has none of the columns {', '.join(wanted)}.")
    return {"underlyings": names, "levels": levels}


def _dividends(table: SideTable) -> dict[str, Any]:
    if table.has("time") == table.has("date"):
        raise BookError("The dividends table needs a column time, in years, or a column date, and not both.")
    when, (names, places) = "time" if table.has("time") else "date", table.underlyings()
    moments, amounts = table.numbers(when), table.numbers("amount")
    table.require_distinct({"underlying": places, when: moments})
    order = np.argsort(moments)
    order = order[amounts[order] > 0]
    by_name = (Lists.of_pairs(len(names), places[order], values[order]) for values in (moments, amounts))
    return {"dividends": Dividends(names, next(by_name), next(by_name), dated=when == "date")}


def _curve(table: SideTable) -> dict[str, Any]:
    maturities, rates = table.numbers("maturity"), table.numbers("rate")
    table.require_distinct({"maturity": maturities})
    # Nothing accrues in no time, whatever the rate.
    if not len(order := [row for row in np.argsort(maturities) if maturities[row] > 0]):
        raise BookError("The curve table needs a maturity above 0.")
    return {"curve": Curve(maturities[order], rates[order])}


def _surface(table: SideTable) -> dict[str, Any]:
    """A row holds one point, or a whole smile as two lists. `calibrate` leaves them empty where it found none.

    Without strikes, as from a flat fit, each smile is flat.
    """
    if not table.has("strike"):
        anywhere = pa.array(np.zeros(table.table.num_rows), mask=~cells.filled(table.cells("volatility")))
        table.table = table.table.append_column("strike", anywhere)
    smiles = {name: cells.read_lists(table.cells(name)) for name in ("strike", "volatility")}
    for name, (lists, unreadable) in smiles.items():
        table.refuse(unreadable | (lists.total(lists.values < 0) > 0), name, "It needs numbers of at least 0.")
    strikes, volatilities = (lists for lists, _ in smiles.values())
    table.refuse(strikes.lengths != volatilities.lengths, "volatility", "It needs one value for each strike.")
    if not len(strikes.values):
        raise BookError("The surface table has no points.")
    table.keep(strikes.owners)
    maturities = table.numbers("maturity")
    table.refuse(maturities == 0, "maturity", "It must be above 0.")
    names, places = table.underlyings() if table.has("underlying") else (None, np.zeros(len(maturities), int))
    table.table = table.table.drop_columns("strike").append_column("strike", pa.array(strikes.values))
    table.require_distinct({"underlying": places, "maturity": maturities, "strike": strikes.values})
    return {
        "surface": Surface.of(places, maturities, strikes.values, volatilities.values),
        "surface_underlyings": names,
    }
