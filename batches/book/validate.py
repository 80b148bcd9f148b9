"""An Arrow table as contracts, with a status for each row that cannot be priced."""

from collections.abc import Collection
from datetime import timedelta
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from batches.book import positions, rules
from batches.book.ageing import Dates, dates_to_years, drop_dividends
from batches.book.columns import COLUMNS, DAYS_A_YEAR, LONGEST_LIST, QUOTES, SAME_TIME, Column, Kind, OptionType
from batches.book.contracts import Contracts
from batches.errors import BookError
from batches.market.fill import fill
from batches.market.market import Market
from batches.table import cells
from batches.table.arrays import Floats, Lists, or_else
from batches.table.forms import to_table
from batches.table.status import Status, Statuses

_DEFAULTED = {name for name, column in COLUMNS.items() if not np.isnan(column.default)}


def pricing_columns(table: pa.Table, market: Market, unused: Collection[str] = QUOTES) -> pa.Table:
    """The columns that the engine reads, under their own names. Refuses a book that no row of could be priced."""
    spelt = [(name.strip().lower().replace(" ", "_"), index) for index, name in enumerate(table.column_names)]
    typed = any(name == "type" for name, _ in spelt)
    meant = [(_meant(name, table.column(index), market, typed=typed), index) for name, index in spelt]
    kept = [(name, index) for name, index in meant if name in COLUMNS and name not in unused]
    names = [name for name, _ in kept]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise BookError(f"The book has more than one column named {', '.join(twice)}. Rename or drop one.")

    known = {*names, *unused, *market.supplies}
    alternatives = {"strike": "strike_type", "maturity": "expiry", "volatility": "normal_volatility"}
    required = ["type", "exercise", "spot", "strike", "maturity", "volatility", "rate"]
    required += ["underlying"] * market.joins + ["market_price"] * (not {"bid", "ask"} <= known)
    missing = [name for name in required if name not in known and alternatives.get(name) not in known]
    if missing and "type" in names and _no_options(table.column(dict(kept)["type"])):
        missing = [name for name in missing if name in ("spot", "underlying")]
    if missing:
        others = {"maturity": "maturity (or expiry)", "market_price": "market_price (or bid and ask)"}
        raise BookError(
            f"The book has no column {', '.join(others.get(name, name) for name in missing)}. "
            f"Give one value for all rows with --set {missing[0]}=VALUE, or name a header with --column "
            f"{missing[0]}=HEADER. The columns found are: {', '.join(table.column_names) or 'none'}."
        )
    market.require_keys(names)
    dated = [name for name in names if name.endswith("_dates")] + ["expiry"] * (
        "expiry" in names and "maturity" not in names
    )
    dated += ["A dividend's date"] * (market.dividends is not None and market.dividends.dated)
    dated += [f"The {what} table" for what in market.by_day]
    if dated and market.valuation is None and "valuation_date" not in names:
        raise BookError(f"{dated[0]} needs a valuation date. Give --valuation-date, or a column valuation_date.")
    return table.select([index for _, index in kept]).rename_columns(names)


def _meant(name: str, given: pa.ChunkedArray, market: Market, *, typed: bool) -> str:
    """What a column under that name is read as."""
    if name not in positions.IF_THEY_FIT or positions.fits(COLUMNS[name], given):
        return name
    if name == "side" and positions.fits(COLUMNS["type"], given):
        return "" if typed else "type"
    market.findings.note(
        f"The column {name} does not hold {' or '.join(COLUMNS[name].words)}, so it is not read. "
        f"For a file's own codes, add --map {name}=FROM:TO."
    )
    return ""


def _no_options(types: pa.ChunkedArray) -> bool:
    return len(types) > 0 and bool(positions.are_linear(cells.read_choices(types, OptionType)[0]).all())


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
        clock = market.clock(columns.pop("valuation_date", None), table.num_rows)
        dates_to_years(columns, clock, statuses)
        positions.complete(columns)
        years = columns["maturity"]
        statuses.mark(years < 0, Status.EXPIRED, "maturity is {}: the contract has expired.", years)
        if (times := columns.get("dividend_times")) is not None:
            if (late := times.values > np.maximum(years[times.owners], 0) + SAME_TIME).any():
                market.findings.note(
                    "Some dividend_times are after their maturity, and are passed over. They are years."
                )
            drop_dividends(columns, late)
        curves = fill(market, columns, table, clock, statuses)
        for name in columns.keys() & _DEFAULTED:
            columns[name] = or_else(columns[name], np.array(COLUMNS[name].default, float))

        def fetch(name: str) -> Any:
            return clock.years_until_next_open() if name == "next_open" else columns[name]

        return rules.check(
            Contracts(table.num_rows, frozenset([*columns, "next_open"]), fetch, curves), statuses
        ), statuses


def checked_contracts(book: Any, market: Market | None = None) -> Contracts:
    """For callers that have no place for a status: the first bad row is an error."""
    market = market or Market()
    contracts, statuses = read_contracts(pricing_columns(to_table(book), market), market)
    if len(bad := np.flatnonzero(statuses.codes != Status.OK)):
        raise BookError(statuses.messages[bad[0]])
    if contracts.linear.any():
        raise BookError("type is stock or future. This takes a call or a put.")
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
        message += f" For a file's own codes, add --map {column.name}=FROM:TO,FROM:TO."
        statuses.mark(unknown, Status.INVALID, message, cells.plain(given))
    return values


def _date(column: Column, given: pa.ChunkedArray, statuses: Statuses) -> cells.Moments:
    moments, unreadable = cells.read_moments(array := cells.plain(given))
    statuses.mark(unreadable, Status.INVALID, f"{column.name} is '{{}}', which is not a date like 2026-03-20.", array)
    return moments


def _dates(column: Column, given: pa.ChunkedArray, statuses: Statuses) -> Dates:
    lengths, items = cells.list_items(array := cells.plain(given))
    moments, _ = cells.read_moments(items)
    _check_lists(column, Lists(lengths, moments.days), array, statuses)
    return Dates(lengths, moments)


def _lists(column: Column, given: pa.ChunkedArray, statuses: Statuses) -> Lists:
    lists, _ = cells.read_lists(array := cells.plain(given))
    _check_lists(column, lists, array, statuses)
    return lists


def _check_lists(column: Column, lists: Lists, array: pa.Array, statuses: Statuses) -> None:
    message = f"{column.name} is '{{}}', which is not a {column.kind.value}. In text, write one as a;b;c."
    statuses.mark(lists.total(~np.isfinite(lists.values)) > 0, Status.INVALID, message, array)
    too_long = f"{column.name} has {{}} entries. The limit is {LONGEST_LIST}."
    statuses.mark(lists.lengths > LONGEST_LIST, Status.INVALID, too_long, lists.lengths)
    low = lists.first(lists.values < column.low)
    statuses.mark(~np.isnan(low), Status.INVALID, f"{column.name} holds {{}}. Each must be {column.range}.", low)


_READERS = {Kind.NUMBER: _numbers, Kind.CHOICE: _choices, Kind.DATE: _date, Kind.NUMBERS: _lists, Kind.DATES: _dates}
