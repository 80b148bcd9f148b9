"""Market tables, and how they fill what the book leaves empty."""

import unicodedata
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from batches import cells
from batches.arrays import Floats, Ints, Lists
from batches.columns import DAYS_A_YEAR, SAME_TIME
from batches.market.curve import Curve
from batches.market.surface import Surface
from batches.status import Status, Statuses


def underlying_names(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    return pc.utf8_trim_whitespace(cells.to_text(cells.plain(column)))


def _find(names: pa.Array, among: list[str]) -> Ints:
    """-1 for a name that is not there. Letter case and Unicode form count only where they tell two entries apart."""
    encoded, places = names.dictionary_encode(), {name: place for place, name in enumerate(among)}
    wanted = encoded.dictionary.to_pylist()
    if not places.keys() >= set(wanted):
        alike: dict[str, int] = {}
        for name, place in places.items():
            alike[_folded(name)] = -1 if _folded(name) in alike else place
        places = {name: places.get(name, alike.get(_folded(name), -1)) for name in wanted}
    return np.array([*map(places.get, wanted), -1])[encoded.indices.fill_null(-1).to_numpy()]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKD", name).casefold()


class Dividends(NamedTuple):
    underlyings: list[str]
    moments: Lists  # years, or days since 1970 if `dated`
    amounts: Lists
    dated: bool


@dataclass(frozen=True)
class Market:
    valuation_day: float | None = None
    curve: Curve | None = None
    underlyings: list[str] | None = None  # of `levels`
    levels: dict[str, Floats] = field(default_factory=dict)
    dividends: Dividends | None = None
    surface: Surface | None = None
    surface_underlyings: list[str] | None = None  # None if one surface serves all

    @property
    def supplies(self) -> set[str]:
        return {*self.levels, *["rate"] * (self.curve is not None), *["volatility"] * (self.surface is not None)}

    @property
    def joins(self) -> bool:
        return any(part is not None for part in (self.underlyings, self.dividends, self.surface_underlyings))

    def fill(
        self, columns: dict[str, Any], underlying: pa.ChunkedArray | None, today: Floats, statuses: Statuses
    ) -> None:
        """The book's own cell comes first; then the surface, the market table and the curve, in that order."""
        if not (self.supplies or self.joins):
            return
        empty = np.full(len(today), np.nan)
        names = pa.nulls(len(today), pa.string()) if underlying is None else underlying_names(underlying)
        found = _find(names, self.underlyings or [])

        def fill_in(name: str, values: Floats) -> None:
            given = columns.get(name, empty)
            columns[name] = np.where(np.isnan(given), values, given)

        levels = {name: np.append(values, np.nan)[found] for name, values in self.levels.items()}
        if self.surface is not None:
            spot = np.where(np.isnan(columns.get("spot", empty)), levels.get("spot", empty), columns.get("spot", empty))
            strikes = np.where(np.isnan(columns.get("strike", empty)), spot, columns.get("strike", empty))
            smiles = (
                np.zeros(len(today), int)
                if self.surface_underlyings is None
                else _find(names, self.surface_underlyings)
            )
            points = (np.nan_to_num(values, posinf=0, neginf=0) for values in (columns["maturity"], strikes))
            fill_in("volatility", np.where(smiles < 0, np.nan, self.surface.at(np.maximum(smiles, 0), *points)))
        for name, values in levels.items():
            fill_in(name, values)
        if self.curve is not None:
            columns["on_curve"] = np.isnan(columns.get("rate", empty))
            fill_in("rate", np.zeros(len(today)))

        for name in self.levels:
            message = f"There is no market data for underlying '{{}}', and the book gives no {name}."
            statuses.mark((found < 0) & np.isnan(columns[name]), Status.INVALID, message, names)
        if self.surface is not None:
            lacking = np.isnan(columns["volatility"]) & ~(columns.get("normal_volatility", empty) > 0)
            statuses.mark(
                lacking, Status.INVALID, "The surface has no underlying '{}', and the book gives no volatility.", names
            )
        if self.dividends is not None:
            _fill_dividends(self.dividends, columns, names, today, statuses)


def _fill_dividends(
    table: Dividends, columns: dict[str, Any], names: pa.Array, today: Floats, statuses: Statuses
) -> None:
    """Those that go ex within each contract's life. An underlying that the table lacks pays none."""
    own = [columns.get(name) or Lists.empty(len(today)) for name in ("dividend_times", "dividend_amounts")]
    found, maturity = _find(names, table.underlyings), columns["maturity"]
    wanted = (own[0].lengths == 0) & (own[1].lengths == 0) & (found >= 0)
    origin, unit = (today, DAYS_A_YEAR) if table.dated else (np.zeros(len(today)), 1)
    statuses.mark(wanted & np.isnan(origin), Status.INVALID, "The dividends have dates, and valuation_date is empty.")

    # A table may hold decades of history, so each row's share is found without copying the rest.
    keys, last = table.moments.owners + 1j * table.moments.values, origin + (maturity + SAME_TIME / 2) * unit
    start, end = (
        np.searchsorted(keys, found + 1j * np.nan_to_num(bound, posinf=0, neginf=0), "right")
        for bound in (origin, last)
    )
    lengths = np.where(wanted, np.maximum(end - start, 0), 0)
    taken = Lists(lengths, np.empty(lengths.sum()))
    entries = start[taken.owners] + taken.places
    columns["dividend_times"] = taken.holding((table.moments.values[entries] - origin[taken.owners]) / unit).where(
        wanted, own[0]
    )
    columns["dividend_amounts"] = taken.holding(table.amounts.values[entries]).where(wanted, own[1])
