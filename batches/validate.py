"""An Arrow table as contracts, with a status for each row that cannot be priced."""

from collections.abc import Collection
from datetime import timedelta
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from batches import cells, rules
from batches.arrays import Floats, Lists, or_else
from batches.columns import COLUMNS, DAYS_A_YEAR, LONGEST_LIST, QUOTES, Column, Kind
from batches.contracts import Contracts
from batches.errors import BookError
from batches.market.fill import Market
from batches.status import Status, Statuses
from batches.tables import to_table

_DEFAULTED = {name for name, column in COLUMNS.items() if not np.isnan(column.default)}
_DAY_COUNT_SLACK = 0.03  # between `maturity` and `expiry`, as a share, on top of three days


def pricing_columns(table: pa.Table, market: Market, unused: Collection[str] = QUOTES) -> pa.Table:
    """The columns that the engine reads, under their own names. Refuses a book that no row of could be priced."""
    spelt = [(name.strip().lower().replace(" ", "_"), index) for index, name in enumerate(table.column_names)]
    kept = [(name, index) for name, index in spelt if name in COLUMNS and name not in unused]
    names = [name for name, _ in kept]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise BookError(f"The book has more than one column named {', '.join(twice)}. Rename or drop one.")

    known = {*names, *unused, *market.supplies}
    alternatives = {"strike": "strike_type", "maturity": "expiry", "volatility": "normal_volatility"}
    required = ["type", "exercise", "spot", "strike", "maturity", "volatility", "rate"]
    required += ["underlying"] * market.joins + ["market_price"] * (not {"bid", "ask"} <= known)
    if missing := [name for name in required if name not in known and alternatives.get(name) not in known]:
        others = {"maturity": "maturity (or expiry)", "market_price": "market_price (or bid and ask)"}
        raise BookError(
            f"The book has no column {', '.join(others.get(name, name) for name in missing)}. "
            f"Give one value for all rows with --set {missing[0]}=VALUE, or name a header with --column "
            f"{missing[0]}=HEADER. The columns found are: {', '.join(table.column_names) or 'none'}."
        )
    dated = [name for name in names if name.endswith("_dates")] + ["expiry"] * ("maturity" not in names)
    dated += ["A dividend's date"] * (market.dividends is not None and market.dividends.dated)
    if dated and market.valuation_day is None and "valuation_date" not in names:
        raise BookError(f"{dated[0]} needs a valuation date. Give --valuation-date, or a column valuation_date.")
    return table.select([index for _, index in kept]).rename_columns(names)


def read_contracts(table: pa.Table, market: Market, volatility: float | None = None) -> tuple[Contracts, Statuses]:
    """`table` holds `pricing_columns`. `volatility` stands in for the book's, for callers that will set their own."""
    statuses = Statuses(table.num_rows)
    columns: dict[str, Any] = {
        name: _READERS[COLUMNS[name].kind](COLUMNS[name], table[name], statuses)
        for name in table.column_names
        if COLUMNS[name].kind is not Kind.TEXT
    }
    if volatility is not None:
        columns["volatility"] = np.full(table.num_rows, volatility)
    with np.errstate(all="ignore"):
        usual_day = np.nan if market.valuation_day is None else market.valuation_day
        today = np.broadcast_to(or_else(columns.pop("valuation_date", None), np.array(usual_day)), table.num_rows)
        _dates_to_years(columns, today, statuses)
        years = columns["maturity"]
        statuses.mark(years < 0, Status.EXPIRED, "maturity is {}: the contract has expired.", years)
        market.fill(columns, table["underlying"] if market.joins else None, today, statuses)
        for name in columns.keys() & _DEFAULTED:
            columns[name] = or_else(columns[name], np.array(COLUMNS[name].default, float))
        return rules.check(Contracts.of(table.num_rows, columns, market.curve), statuses), statuses


def checked_contracts(book: Any, market: Market | None = None) -> Contracts:
    """For callers that have no place for a status: the first bad row is an error."""
    market = market or Market()
    contracts, statuses = read_contracts(pricing_columns(to_table(book), market), market)
    if len(bad := np.flatnonzero(statuses.codes != Status.OK)):
        raise BookError(statuses.messages[bad[0]])
    return contracts


def _numbers(column: Column, given: pa.ChunkedArray, statuses: Statuses) -> Floats:
    array = cells.plain(given)
    if column.name == "maturity" and pa.types.is_duration(array.type):
        array = pc.divide(array, pa.scalar(timedelta(days=DAYS_A_YEAR)))
    values, unreadable = cells.read_numbers(array)
    statuses.mark(unreadable, Status.INVALID, f"{column.name} is '{{}}', which is not a number.", array)
    lowest, highest = values.min(initial=np.inf), values.max(initial=-np.inf)
    if column.low <= lowest and highest <= column.high and np.isfinite(highest - lowest):
        return values
    wrong = (values < column.low) | (values > column.high) | np.isinf(values)
    if not np.isnan(column.default) and pa.types.is_floating(array.type):
        # A NaN that is not a null is a failed calculation, which a default would hide.
        wrong |= np.isnan(values) & cells.to_mask(array.is_valid())
    statuses.mark(wrong, Status.INVALID, f"{column.name} is {{}}. It must be {column.range}.", values)
    return values


def _choices(column: Column, given: pa.ChunkedArray, statuses: Statuses) -> Floats:
    assert column.choices is not None
    values, unknown = cells.read_choices(given, column.choices)
    if unknown.any():
        message = f"{column.name} is '{{}}'. Use one of: {', '.join(column.words)}."
        statuses.mark(unknown, Status.INVALID, message, cells.plain(given))
    return values


def _dates(column: Column, given: pa.ChunkedArray, statuses: Statuses) -> Floats:
    days, unreadable = cells.read_days(array := cells.plain(given))
    statuses.mark(unreadable, Status.INVALID, f"{column.name} is '{{}}', which is not a date like 2026-03-20.", array)
    return days


def _lists(column: Column, given: pa.ChunkedArray, statuses: Statuses) -> Lists:
    lists, unreadable = cells.read_lists(array := cells.plain(given), of_dates=column.kind is Kind.DATES)
    message = f"{column.name} is '{{}}', which is not a {column.kind.value}. In text, write one as a;b;c."
    statuses.mark(unreadable, Status.INVALID, message, array)
    too_long = f"{column.name} has {{}} entries. The limit is {LONGEST_LIST}."
    statuses.mark(lists.lengths > LONGEST_LIST, Status.INVALID, too_long, lists.lengths)
    low = lists.first(lists.values < column.low)
    statuses.mark(~np.isnan(low), Status.INVALID, f"{column.name} holds {{}}. Each must be {column.range}.", low)
    return lists


_READERS = {Kind.NUMBER: _numbers, Kind.CHOICE: _choices, Kind.DATE: _dates, Kind.NUMBERS: _lists, Kind.DATES: _lists}


def _dates_to_years(columns: dict[str, Any], today: Floats, statuses: Statuses) -> None:
    """Replaces each column of dates by its column of years."""
    unknown = np.broadcast_to(np.nan, len(today))
    for name in [name for name in columns if COLUMNS[name].kind in (Kind.DATE, Kind.DATES)]:
        days, undated = columns.pop(name), f"{name} needs a valuation date, and valuation_date is empty."
        if name == "expiry":
            years, given = (days - today) / DAYS_A_YEAR, columns.get("maturity", unknown)
            statuses.mark(np.isnan(today) & ~np.isnan(days) & np.isnan(given), Status.INVALID, undated)
            statuses.mark(
                np.abs(years - given) > 3 / DAYS_A_YEAR + _DAY_COUNT_SLACK * np.abs(years),
                Status.INVALID,
                "maturity is {}, but expiry is {} years after the valuation date. Correct or drop one of them.",
                given,
                years,
            )
            columns["maturity"] = np.where(np.isnan(given), years, given)
            continue
        target, used = name.replace("_dates", "_times"), days.lengths > 0
        times = columns.get(target) or Lists.empty(len(days))
        statuses.mark(used & np.isnan(today), Status.INVALID, undated)
        statuses.mark(used & (times.lengths > 0), Status.INVALID, f"Both {name} and {target} are given. Keep one.")
        columns[target] = days.holding((days.values - today[days.owners]) / DAYS_A_YEAR).where(used, times)
