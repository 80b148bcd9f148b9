"""How the market fills what the book leaves empty."""

from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from batches import positions
from batches.arrays import Floats, Ints, Mask, or_else
from batches.clock import Clock
from batches.market.curve import Curve, Curves
from batches.market.market import Day, Market
from batches.market.names import Names
from batches.status import Status, Statuses

_MOST_MONEYNESS = 5


def fill(market: Market, columns: dict[str, Any], book: pa.Table, clock: Clock, statuses: Statuses) -> Curves | None:
    """The book's own cell comes first; then the surface, the market table and the curve, in that order."""
    if not (market.tables or market.dividends):
        return None

    @cache
    def names(key: str) -> Names:
        if (broken := (found := Names(book[key])).are_errors).any():
            statuses.mark(broken, Status.INVALID, f"{key} is '{{}}'.", found.text())
        return found

    def find(what: str, key: str | None, among: list[str]) -> Ints:
        """A key with one value serves a book that has no such column."""
        found = names(key).find(among) if key in book.column_names else np.zeros(book.num_rows, np.intp)
        if book.num_rows:
            market.findings.join(f"{what} table", matched=bool(found.max() >= 0))
        return found

    def refuse(what: str, lacking: Mask, column: str) -> None:
        if lacking.any():
            key, text = market.tables[what].key, f", and the book gives no {column}."
            start = {"market": "There is no market data for", "curve": "There is no curve for"}.get(
                what, "The surface has no"
            )
            if key in book.column_names:
                statuses.mark(lacking, Status.INVALID, f"{start} {key} '{{}}'{text}", names(key).text())
            statuses.mark(lacking, Status.INVALID, f"{start} row on this valuation date{text}")

    found = {what: find(what, table.key, table.names) for what, table in market.tables.items()}
    days = _days(market, clock)
    levels = {
        name: _joined([(rows, day.levels[name].take(found["market"][rows])) for rows, day in days])
        for name in days[0][1].levels
    }
    if "surface" in found:
        spot = or_else(columns.get("spot"), levels.get("spot", np.full(book.num_rows, np.nan)))
        wanted = np.isnan(columns["volatility"]) if "volatility" in columns else np.ones(book.num_rows, bool)
        read = _volatilities(market, days, found["surface"], columns, spot, wanted, statuses)
        columns["volatility"] = or_else(columns.get("volatility"), read)
        if "dividend_yield" in market.tables["surface"].values:
            carried = _carry(days, found["surface"], np.nan_to_num(columns["maturity"], posinf=0, neginf=0))
            columns["dividend_yield"] = or_else(columns.get("dividend_yield"), carried)
    for name, values in levels.items():
        columns[name] = or_else(columns.get(name), values)
    if "curve" in found:
        wanted = np.isnan(columns["rate"]) if "rate" in columns else np.ones(book.num_rows, bool)
        curves, numbers = _curves(days, found["curve"])
        columns["curve_number"], columns["rate"] = (
            numbers * wanted,
            or_else(columns.get("rate"), np.zeros(book.num_rows)),
        )
        refuse("curve", wanted & (numbers == 0), "rate")
    for name in levels if "market" in found and found["market"].min(initial=0) < 0 else ():
        refuse("market", (found["market"] < 0) & np.isnan(columns[name]), name)
    if "surface" in found:
        refuse(
            "surface",
            np.isnan(columns["volatility"]) & ~(columns.get("normal_volatility", 0) > np.zeros(1)),
            "volatility",
        )
    if market.dividends is not None:
        payers = find("dividends", "underlying", market.dividends.underlyings)
        if np.any(on_future := positions.earn_no_dividends(columns)):
            payers = np.where(on_future, -1, payers)
        columns["dividends"] = market.dividends.within_lives(columns, payers, clock, statuses)
    return curves if "curve" in found else None


def spots_in(market: Market, book: pa.Table) -> Floats:
    """Roughly what the market table gives each row: of a history, any one day's."""
    table = market.tables["market"]
    spots = np.full(len(table.names) + 1, np.nan)
    spots[table.places] = table.values.get("spot", np.nan)
    return spots[Names(book["underlying"]).find(table.names) if "underlying" in book.column_names else [-1] * len(book)]


_Days = list[tuple[Ints | slice, Day]]


def _days(market: Market, clock: Clock) -> _Days:
    """The rows of each valuation date, with the market on it."""
    if not (market.dated and len(clock.today)):
        return [(slice(None), market.on(np.nan))]
    days, places = np.unique(np.floor(clock.today), return_inverse=True)
    if len(days) == 1:
        return [(slice(None), market.on(days[0]))]
    rows = np.split(np.argsort(places, kind="stable"), np.cumsum(np.bincount(places))[:-1])
    return [(some, market.on(day)) for some, day in zip(rows, days, strict=True)]


def _joined(parts: list[tuple[Ints | slice, Any]]) -> Any:
    rows, values = zip(*parts, strict=True)
    return values[0] if len(parts) == 1 else np.concatenate(values)[np.argsort(np.concatenate(rows))]


def _curves(days: _Days, found: Ints) -> tuple[Curves, Ints]:
    """Only those that some row is on, and each row's number among them."""
    curves, parts = list[Curve](), []
    for rows, day in days:
        numbers = day.curve_numbers.take(found[rows])
        used = np.flatnonzero(np.bincount(numbers, minlength=1)[1:])
        renumbered = np.zeros(len(day.curves) + 1, np.intp)
        renumbered[used + 1] = len(curves) + 1 + np.arange(len(used))
        curves += [day.curves[place] for place in used]
        parts.append((rows, renumbered.take(numbers)))
    return Curves.of(curves), _joined(parts)


def _carry(days: _Days, found: Ints, maturities: Floats) -> Floats:
    yields = np.full(len(found), np.nan)
    for rows, day in days:
        if day.carry is not None:
            yields[rows] = day.carry.at(found[rows], maturities[rows])
    return yields


def _volatilities(
    market: Market, days: _Days, found: Ints, columns: dict[str, Any], spot: Floats, wanted: Mask, statuses: Statuses
) -> Floats:
    relative, strikes = "moneyness" in market.tables["surface"].values, or_else(columns.get("strike"), spot)
    points = np.nan_to_num([columns["maturity"], strikes / spot if relative else strikes], posinf=0, neginf=0)
    volatilities, highest = np.full((2, len(spot)), np.nan)
    for rows, day in days:
        if day.surface is not None:
            volatilities[rows], highest[rows] = day.surface.at(found[rows], *points[:, rows])
    statuses.mark(
        wanted & (not relative) & (highest > 0) & (highest < np.minimum(0.1 * spot, _MOST_MONEYNESS)),
        Status.INVALID,
        "The surface's strikes end at {}, and the spot is {}. For moneyness, add --unit surface.strike=relative.",
        highest,
        spot,
    )
    return volatilities
