"""Market tables, and how they fill what the book leaves empty."""

import unicodedata
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from batches import cells
from batches.arrays import Floats, Ints, Lists, or_else, spread
from batches.columns import DAYS_A_YEAR, SAME_TIME
from batches.dividends import Schedules
from batches.market.curve import Curve
from batches.market.surface import Surface
from batches.status import Status, Statuses


def underlying_names(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    return pc.utf8_trim_whitespace(cells.to_text(cells.plain(column)))


class Names:
    """A book's underlyings. Text is handled once for each distinct name."""

    def __init__(self, column: pa.Array | pa.ChunkedArray) -> None:
        words, self._places = cells.distinct(column)
        self._words = [word and word.strip() for word in words]

    def text(self) -> pa.Array:
        return pa.array(self._words, pa.string()).take(self._places)

    def find(self, among: list[str]) -> Ints:
        """-1 for a name that is not there. Letter case and Unicode form count only to tell two entries apart."""
        places, alike = {name: place for place, name in enumerate(among)}, _by_folded_name(tuple(among))
        found = [places[name] if name in places else alike.get(_folded(name or ""), -1) for name in self._words]
        return spread(np.array(found, np.intp), self._places)


@lru_cache(maxsize=8)
def _by_folded_name(names: tuple[str, ...]) -> dict[str, int]:
    places: dict[str, int] = {}
    for place, name in enumerate(map(_folded, names)):
        places[name] = -1 if name in places else place
    return places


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
        empty = np.broadcast_to(np.nan, len(today))
        names = Names(pa.nulls(len(today), pa.string()) if underlying is None else underlying)
        found = names.find(self.underlyings or [])

        def fill_in(name: str, values: Floats) -> None:
            columns[name] = or_else(columns.get(name), values)

        levels = {name: np.append(values, np.nan).take(found) for name, values in self.levels.items()}
        if self.surface is not None:
            strikes = or_else(columns.get("strike"), or_else(columns.get("spot"), levels.get("spot", empty)))
            smiles = (
                np.zeros(len(today), int) if self.surface_underlyings is None else names.find(self.surface_underlyings)
            )
            points = (np.nan_to_num(values, posinf=0, neginf=0) for values in (columns["maturity"], strikes))
            fill_in("volatility", np.where(smiles < 0, np.nan, self.surface.at(np.maximum(smiles, 0), *points)))
        for name, values in levels.items():
            fill_in(name, values)
        if self.curve is not None:
            columns["on_curve"] = np.isnan(columns["rate"]) if "rate" in columns else np.ones(len(today), bool)
            fill_in("rate", np.zeros(len(today)))

        for name in self.levels if found.min(initial=0) < 0 else ():
            message = f"There is no market data for underlying '{{}}', and the book gives no {name}."
            statuses.mark((found < 0) & np.isnan(columns[name]), Status.INVALID, message, names.text())
        if self.surface is not None:
            lacking = np.isnan(columns["volatility"]) & ~(columns.get("normal_volatility", empty) > 0)
            statuses.mark(
                lacking,
                Status.INVALID,
                "The surface has no underlying '{}', and the book gives no volatility.",
                names.text(),
            )
        if self.dividends is not None:
            _fill_dividends(self.dividends, columns, names, today, statuses)


def _fill_dividends(table: Dividends, columns: dict[str, Any], names: Names, today: Floats, statuses: Statuses) -> None:
    """Those that go ex within each contract's life. An underlying that the table lacks pays none."""
    found, moments = names.find(table.underlyings), table.moments.values
    origin, unit = (today, DAYS_A_YEAR) if table.dated else (np.zeros(1), 1)
    if (undated := np.isnan(origin)).any():
        own = sum(columns[name].lengths for name in ("dividend_times", "dividend_amounts") if name in columns)
        message = "The dividends have dates, and valuation_date is empty."
        statuses.mark(undated & (found >= 0) & (own == 0), Status.INVALID, message)

    # A table may hold decades of history, so each underlying's entries are narrowed down before each row's.
    last = origin + (columns["maturity"] + SAME_TIME / 2) * unit
    earliest, latest = np.fmin.reduce(origin, initial=np.inf), np.fmax.reduce(last, initial=-np.inf)
    starts, ends = np.append(table.moments.starts, 0), np.append(table.moments.starts + table.moments.lengths, 0)
    starts = _first_after(moments, starts, ends, earliest)
    first, ends = starts.take(found), _first_after(moments, starts, ends, latest).take(found)
    one_day = earliest == np.fmax.reduce(origin, initial=-np.inf)
    first = first if one_day else _first_after(moments, first, ends, origin)
    counts = _first_after(moments, first, ends, last) - first
    schedules = Schedules(first, counts, (moments - earliest) / unit, table.amounts.values)
    if not one_day:  # rows can then share no times
        days = schedules.lists(moments)
        times = days.holding((days.values - origin[days.owners]) / unit)
        schedules = Schedules.of(times, schedules.lists(schedules.amounts))
    columns["dividends"] = schedules


def _first_after(values: Floats, low: Ints, high: Ints, bound: Floats | float) -> Ints:
    """A binary search in each of many ascending runs, from `low` up to `high`."""
    for power in reversed(range(int((high - low).max(initial=0)).bit_length())):
        probe = low + (2**power - 1)
        low = low + ((probe < high) & (values.take(probe, mode="clip") <= bound)) * 2**power
    return low
