"""Where each row of a book points in a market, and what it finds there."""

from collections.abc import Mapping
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from batches.book import positions
from batches.book.book import CheckedBook
from batches.book.columns import VolatilityModel
from batches.book.dividends import Schedules
from batches.book.smiles import Smiles
from batches.market.clock import Clock
from batches.market.curve import Curves
from batches.market.dividends import Dividends
from batches.market.market import MarketData
from batches.market.names import Directory
from batches.market.points import CurveTable, DayCurves, Points, SurfaceTable
from batches.table.arrays import Floats, Ints, Mask, least, or_else
from batches.table.status import Status, Statuses

_MOST_MONEYNESS = 5
_LACKING = {"market": "There is no market data for", "curve": "There is no curve for", "surface": "The surface has no"}


class Join:
    """A row's own cell comes first; then the surface, the market table and the curve, in that order.

    Curves, dividends and smiles stay in the market, and a row gets its place in them. Of the rest it gets one number.
    """

    def __init__(
        self, book: CheckedBook, own: Mapping[str, Any], market: MarketData, clock: Clock, statuses: Statuses
    ) -> None:
        self._book, self._own, self._market, self._clock, self._statuses = book, own, market, clock, statuses
        self._findings = clock.findings
        self._places = {table.what: self._find(table.what, *table.index[:2]) for table in market.tables}
        self.curves: Curves | None = None
        self.columns: dict[str, Any] = {}  # those that the market has added to

        levels = self._levels()
        if market.surface is not None:
            self._read_surface(market.surface, or_else(own.get("spot"), levels.get("spot", self._nothing)))
        for name, values in levels.items():
            self._fill(name, values)
        if market.curve is not None:
            self._point_to_curves(market.curve)
        if market.levels is not None and least(self._places["market"]) < 0:
            for name in levels:
                self._refuse(market.levels, (self._places["market"] < 0) & np.isnan(self.columns[name]), name)
        if market.surface is not None:
            lacking = np.isnan(self.columns["volatility"]) & ~(own.get("normal_volatility", self._nothing) > 0)
            self._refuse(market.surface, lacking, "volatility")
        if market.dividends is not None:
            self.columns["dividends"] = self._point_to_dividends(market.dividends)

    @cached_property
    def _nothing(self) -> Floats:
        return np.full(self._book.size, np.nan)

    def _so_far(self, name: str) -> Floats | None:
        return self.columns.get(name, self._own.get(name))

    def _fill(self, name: str, values: Floats) -> None:
        self.columns[name] = or_else(self._so_far(name), values)

    def _find(self, what: str, key: str | None, among: Directory, *, known: bool = False) -> Ints:
        """A key with one value serves a book that has no such column. Names that are `known` need match no row."""
        if key is None or not self._book.has(key):
            found: Ints = np.zeros(self._book.size, np.intp)
        else:
            found = (names := self._book.names(key)).find(among)
            if names.has_errors:
                self._statuses.mark(names.are_errors, Status.INVALID, f"{key} is '{{}}'.", names.text())
        if self._book.size:
            self._findings.join(f"{what} table", matched=known or bool(found[0] >= 0 or found.max() >= 0))
        return found

    def _refuse(self, table: Points[Any], lacking: Mask, column: str) -> None:
        if np.count_nonzero(lacking):
            key, start, end = table.index.key, _LACKING[table.what], f", and the book gives no {column}."
            if key is not None and self._book.has(key):
                self._statuses.mark(lacking, Status.INVALID, f"{start} {key} '{{}}'{end}", self._book.names(key).text())
            self._statuses.mark(lacking, Status.INVALID, f"{start} row on this valuation date{end}")

    @cached_property
    def _days(self) -> tuple[Floats, Ints | int]:
        """The distinct valuation days, as far as the tables tell days apart; and each row's among them."""
        if not (self._market.dated and self._book.size):
            return np.full(1, np.nan), 0
        days, places = np.unique(np.floor(self._clock.today), return_inverse=True)
        return days, places if len(days) > 1 else 0

    def _by_day(self, what: str, entries: list[Any]) -> Any:
        """Each row's entry, from an array for each day with one for each name."""
        return (
            entries[0].take(self._places[what])
            if len(entries) == 1
            else np.array(entries)[self._days[1], self._places[what]]
        )

    def _levels(self) -> dict[str, Floats]:
        if (table := self._market.levels) is None:
            return {}
        days = [table.on(day, self._findings) for day in self._days[0]]
        return {name: self._by_day("market", [levels[name] for levels in days]) for name in table.values}

    def _point_to_curves(self, table: CurveTable) -> None:
        """Only the curves that some row is on go to the pricers."""
        days = [table.on(day, self._findings) for day in self._days[0]]
        curves, number = [curve for day in days for curve in day.curves], self._by_day("curve", _numbered_on(days))
        if len(curves) > 1:
            used = np.flatnonzero(np.bincount(number, minlength=1)[1:])
            renumbered = np.zeros(len(curves) + 1, np.intp)
            renumbered[used + 1] = np.arange(1, len(used) + 1)
            curves, number = [curves[place] for place in used], renumbered.take(number)
        self.curves = Curves.of(tuple(curves))

        wanted = np.isnan(self._nothing if (rate := self._so_far("rate")) is None else rate)
        self.columns["curve_number"] = number * wanted
        self._fill("rate", np.zeros(self._book.size))
        self._refuse(table, wanted & (number == 0), "rate")

    def _point_to_dividends(self, table: Dividends) -> Schedules:
        """A row that has dividends of its own, or is on a future, takes none from the table."""
        payers, own = (
            self._find("dividends", "underlying", table.underlyings, known=self._market.knows_payers),
            self._own,
        )
        listed = sum(own[name].lengths for name in ("dividend_times", "dividend_amounts") if name in own)
        if (passed_over := positions.earn_no_dividends(own) | (listed > 0)) is not False:
            payers = np.where(passed_over, -1, payers)
        if table.dated:
            message = "The dividends have dates, and valuation_date is empty."
            self._statuses.mark(np.isnan(self._clock.today) & (payers >= 0), Status.INVALID, message)
        project = bool(self._market.settings.get("project_dividends"))
        return table.within_lives(payers, own["maturity"], self._clock, project=project)

    def _read_surface(self, table: SurfaceTable, spot: Floats) -> None:
        """Fills `volatility` and `dividend_yield`, and points to the `smiles` if any row is priced on all of them."""
        own, nothing, places = self._own, self._nothing, self._places["surface"]
        given, own_yield = own.get("volatility", nothing), own.get("dividend_yield", nothing)
        self.columns["volatility"] = given
        if (read_on_days := table.on_days(self._days[0], self._findings)) is None:
            return
        surface, carry = read_on_days
        number = np.where(places < 0, -1, places + self._days[1] * len(table.index.names))
        unit = spot if table.relative else np.ones(len(spot))
        years, strike = np.nan_to_num([own["maturity"], or_else(own.get("strike"), spot) / unit], posinf=0, neginf=0)
        read, carried = surface.at(number, years, strike), nothing if carry is None else carry.at(number, years)
        self._fill("volatility", read)
        if "dividend_yield" in table.values:
            self._fill("dividend_yield", carried)

        whole = own.get("volatility_model", nothing) > VolatilityModel.CONSTANT
        if not table.relative:
            highest = surface.highest_strike(number, years)
            self._statuses.mark(
                (whole | np.isnan(given)) & (highest > 0) & (highest < np.minimum(0.1 * spot, _MOST_MONEYNESS)),
                Status.INVALID,
                "The surface's strikes end at {}, and the spot is {}. "
                "For moneyness, add --unit surface.strike=relative.",
                highest,
                spot,
            )
        if not whole.any():
            return
        shift, zeros = np.nan_to_num(given - read), np.zeros(len(spot))
        if (whole & (shift != 0)).any():
            self._findings.note(
                "Some rows with volatility_model term or local have a volatility of their own. For each, the surface "
                "is shifted to pass through that. Leave it empty to take the surface as it is."
            )
        followed = np.where(np.isnan(own_yield), carried, np.nan)
        self.columns["smiles"] = Smiles(
            surface, carry, number, unit, spot, strike, read, followed, Schedules.none(len(spot)), shift, zeros, zeros
        )


def _numbered_on(days: list[DayCurves]) -> list[Ints]:
    """Each day's curves are numbered on from those of the day before."""
    earlier = accumulate(len(day.curves) for day in days)
    later = (np.where(day.numbers > 0, day.numbers + first, 0) for day, first in zip(days[1:], earlier, strict=False))
    return [days[0].numbers, *later]


def spots_in(market: MarketData, book: CheckedBook) -> Floats:
    """Roughly what the market table gives each row: of a history, any one day's."""
    assert market.levels is not None
    index, spots = market.levels.index, np.full(len(market.levels.index.names) + 1, np.nan)
    spots[index.places] = market.levels.values.get("spot", np.nan)
    return spots[book.names("underlying").find(index.names) if book.has("underlying") else [-1] * book.size]
