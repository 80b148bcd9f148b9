"""Where each row of a book points in a market, and what it finds there."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from batches.book import positions
from batches.book.book import CheckedBook
from batches.book.columns import COLUMNS, LONGEST_LIST, OptionType, UnderlyingType
from batches.book.contracts import Contracts
from batches.book.dividends import Schedules
from batches.call.findings import Findings
from batches.market.clock import Clock
from batches.market.curve import Curves
from batches.market.dividends import Dividends
from batches.market.forwards import yields_from
from batches.market.market import MarketData
from batches.market.names import Directory, Names
from batches.market.on_clock import Fitted, require_moves, variance_clock
from batches.market.on_surface import OnSurface
from batches.market.points import CurveTable, DayCurves, Points, SurfaceTable
from batches.market.variance_clock import VarianceClock
from batches.table.arrays import Floats, Ints, Mask, least, or_else
from batches.table.status import Status, Statuses

_SAME_FORWARD = 1e-3  # as a share of it
_LACKING = {"market": "There is no market data for", "curve": "There is no curve for", "surface": "The surface has no"}


class Wants(NamedTuple):
    """What a call asks of a book in a market, beyond its contracts as they stand."""

    volatility: float | None = None  # in place of the book's, for a caller that will set its own
    horizon: float = 0  # years: a stock has no life of its own, so its `income` is the dividends of so long
    tolerance: float | None = None
    unknown_moves: bool = False  # whether events may lack a move, as they do for the fit that finds it
    smiles: bool = False  # whether rows keep their place on the surface even if all have a constant volatility


class Join:
    """A row's own cell comes first; then the surface, the market table and the curve, in that order.

    Curves, dividends and smiles stay in the market, and a row gets its place in them. Of the rest it gets one number.
    """

    def __init__(
        self,
        book: CheckedBook,
        own: Mapping[str, Any],
        market: MarketData,
        clock: Clock,
        statuses: Statuses,
        wants: Wants,
    ) -> None:
        self._book, self._own, self._market, self._clock, self._statuses = book, own, market, clock, statuses
        self._findings = clock.findings
        self._places = {table.what: self._find(table.what, *table.index[:2]) for table in market.tables}
        self.curves: Curves | None = None
        self.on_surface: OnSurface | None = None
        self.dividends_until: Callable[[Floats, Clock], Schedules] | None = None  # from the table
        self.columns: dict[str, Any] = {}  # those that the market has added to

        levels = self._levels()
        fitted = self._point_to_surface(market.surface) if market.surface else None
        if market.has_clock:
            self.columns["clock"] = self._point_to_clock(fitted, wants)
        if market.surface is not None:
            self.columns["volatility"] = own.get("volatility", self._nothing)
        if fitted is not None:
            spot = or_else(own.get("spot"), levels.get("spot", self._nothing))
            self.on_surface = OnSurface(*fitted, own, spot, self.columns.get("clock"))
            self.columns |= self.on_surface.columns(statuses, self._findings, with_smiles=wants.smiles)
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

    def with_forwards(self, c: Contracts) -> Contracts:
        """Under `use_forward`, with the carry of the surface's forwards. Otherwise it notes forwards that disagree."""
        place, wanted = self.on_surface, self._market.settings.get("use_forward")
        if place is None or place.day.forwards is None or not (wanted or place.day.carry is None):
            return c

        def dividends_until(years: Floats) -> Schedules:
            if self.dividends_until is None:
                return c.dividends
            from_table = self.dividends_until(years, replace(self._clock, findings=Findings()))
            return from_table.where(from_table.counts > 0, c.dividends)

        yields = yields_from(place.day.forwards, place.numbers, c, dividends_until)
        shares = (c.type != OptionType.STOCK) & (c.underlying_type != UnderlyingType.FUTURE) & self._statuses.ok
        if not wanted:
            if (shares & (np.abs(yields - c.dividend_yield) * c.maturity > _SAME_FORWARD)).any():
                self._findings.note(
                    "The surface's forwards are not those of the spot, rate and dividends, and are not used. "
                    "To take the carry from them, add --use-forward."
                )
            return c
        taken = shares & np.isnan(self._own.get("dividend_yield", self._nothing)) & ~np.isnan(yields)
        message = "The surface's forward needs a dividend_yield of {}. Check it against the spot, {}."
        self._statuses.mark(
            taken & (np.abs(yields) > COLUMNS["dividend_yield"].high), Status.INVALID, message, yields, c.spot
        )
        smiles = (
            replace(c.smiles, dividend_yield=np.where(taken, np.nan, c.smiles.dividend_yield))
            if c.has("smiles")
            else None
        )
        return c.replace(dividend_yield=np.where(taken, yields, c.dividend_yield), smiles=smiles)

    @cached_property
    def _nothing(self) -> Floats:
        return np.full(self._book.size, np.nan)

    def _so_far(self, name: str) -> Floats | None:
        return self.columns.get(name, self._own.get(name))

    def _fill(self, name: str, values: Floats) -> None:
        self.columns[name] = or_else(self._so_far(name), values)

    def _find(self, what: str, key: str | None, among: Directory) -> Ints:
        """A key with one value serves a book that has no such column."""
        if key is None or not self._book.has(key):
            found: Ints = np.zeros(self._book.size, np.intp)
        else:
            found = (names := self._book.names(key)).find(among)
            self._note_strays(what, names, among)
            if names.has_errors:
                self._statuses.mark(names.are_errors, Status.INVALID, f"{key} is '{{}}'.", names.text())
        if self._book.size:
            self._findings.join(
                f"{what} table", matched=what in self._market.known_by_name or bool(found[0] >= 0 or found.max() >= 0)
            )
        return found

    def _note_strays(self, what: str, names: Names, among: Directory) -> None:
        """`BRK.B` and `BRK-B` are one name to their user, unless the market table or the book has both."""
        for name, entry in names.lookalikes(among):
            levels = self._market.levels if what != "market" else None
            if (
                not (levels and {name, entry} <= set(levels.index.names.names))
                and not names.among([entry.upper()]).any()
            ):
                text = f"The {what} table has {entry!r}, which is not used for the book's {name!r}."
                text += " If they are the same, spell them alike."
                self._findings.note(text, subject=f"stray key of {what}")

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

    def _point_to_surface(self, table: SurfaceTable) -> Fitted | None:
        if (day := table.on_days(self._days[0], self._findings)) is None:
            return None
        places = self._places["surface"]
        return Fitted(table, day, np.where(places < 0, -1, places + self._days[1] * len(table.index.names)))

    def _point_to_clock(self, fitted: Fitted | None, wants: Wants) -> VarianceClock:
        own, events, option = self._own, self._market.events, ~positions.are_linear(self._own["type"])
        undated = "The clock needs a valuation date, and valuation_date is empty."
        self._statuses.mark(option & np.isnan(self._clock.today), Status.INVALID, undated)
        places = np.zeros(self._book.size, np.intp)
        if events is not None:
            places = self._find("events", "underlying" if any(events.underlyings.names) else None, events.underlyings)
        life = np.where(self._statuses.ok & option, own["maturity"], 0)
        if wants.unknown_moves:
            return variance_clock(self._market, self._clock, places, life, wants.tolerance, None)
        found = variance_clock(self._market, self._clock, places, life, wants.tolerance, fitted)
        if events is not None:
            if fitted is not None:  # a row is read from the smile after it too
                _, later, share = fitted.day.surface.smiles.around(fitted.numbers, np.nan_to_num(life))
                reads = np.isnan(own.get("volatility", self._nothing)) & (life > 0)
                life = np.where(reads, np.fmax(life, fitted.day.surface.smiles.values[later] + 0 * share), life)
            require_moves(found, life, events, places)
        return found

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
            self._find("dividends", "underlying", table.underlyings),
            self._own,
        )
        listed = sum(own[name].lengths for name in ("dividend_times", "dividend_amounts") if name in own)
        if (passed_over := positions.earn_no_dividends(own) | (listed > 0)) is not False:
            payers = np.where(passed_over, -1, payers)
        if table.dated:
            message = "The dividends have dates, and valuation_date is empty."
            self._statuses.mark(np.isnan(self._clock.today) & (payers >= 0), Status.INVALID, message)
        project = bool(self._market.settings.get("project_dividends"))
        self.dividends_until = partial(table.within_lives, payers, project=project)
        schedules = self.dividends_until(own["maturity"], self._clock)
        if np.count_nonzero(too_many := schedules.counts > LONGEST_LIST):
            message = f"The dividends table has more than {LONGEST_LIST:,} payments in its life, which is the limit."
            self._statuses.mark(too_many, Status.INVALID, message)
            schedules = replace(schedules, counts=schedules.counts * ~too_many)
        return schedules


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
