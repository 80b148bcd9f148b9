"""How the market fills what the book leaves empty."""

from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from batches.book import positions
from batches.book.columns import VolatilityModel
from batches.book.dividends import Schedules
from batches.book.smiles import Smiles
from batches.market.clock import Clock
from batches.market.curve import Curve, Curves
from batches.market.market import Day, Market
from batches.market.names import Names
from batches.market.surface import Carry, Surface
from batches.table.arrays import Floats, Ints, Mask, or_else
from batches.table.status import Status, Statuses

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
        _read_surface(market, days, found["surface"], columns, spot, statuses)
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


def _read_surface(
    market: Market, days: _Days, found: Ints, columns: dict[str, Any], spot: Floats, statuses: Statuses
) -> None:
    """Fills `volatility` and `dividend_yield`, and keeps the `smiles` if any row is priced on all of them."""
    table, nothing = market.tables["surface"], np.full(len(spot), np.nan)
    given, own_yield = columns.get("volatility", nothing), columns.get("dividend_yield", nothing)
    columns["volatility"] = given
    if all(day.surface is None for _, day in days):
        return
    surface = Surface.joined([day.surface for _, day in days], len(table.names))
    carry = Carry.joined([day.carry for _, day in days], len(table.names))
    on_day = _joined([(rows, 0 * found[rows] + place) for place, (rows, _) in enumerate(days)])
    number = np.where(found < 0, -1, found + on_day * len(table.names))
    unit = spot if (relative := "moneyness" in table.values) else np.ones(len(spot))
    years, strike = np.nan_to_num(
        [columns["maturity"], or_else(columns.get("strike"), spot) / unit], posinf=0, neginf=0
    )
    read, carried = surface.at(number, years, strike), nothing if carry is None else carry.at(number, years)
    columns["volatility"] = or_else(given, read)
    if "dividend_yield" in table.values:
        columns["dividend_yield"] = or_else(own_yield, carried)

    whole = columns.get("volatility_model", nothing) > VolatilityModel.CONSTANT
    if not relative:
        highest = surface.highest_strike(number, years)
        statuses.mark(
            (whole | np.isnan(given)) & (highest > 0) & (highest < np.minimum(0.1 * spot, _MOST_MONEYNESS)),
            Status.INVALID,
            "The surface's strikes end at {}, and the spot is {}. For moneyness, add --unit surface.strike=relative.",
            highest,
            spot,
        )
    if not whole.any():
        return
    if (whole & (np.abs(given - read) > 0)).any():
        market.findings.note(
            "Some rows with volatility_model term or local have a volatility of their own. For each, the surface is "
            "shifted to pass through that. Leave it empty to take the surface as it is."
        )
    followed, now = np.where(np.isnan(own_yield), carried, np.nan), np.zeros(len(spot))
    columns["smiles"] = Smiles(
        surface, carry, number, unit, spot, strike, read, followed, now, Schedules.none(len(spot))
    )
