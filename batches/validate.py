"""An Arrow table as contracts, with a status for each row that cannot be priced."""

from typing import Any

import numpy as np
import pyarrow as pa

from batches import cells, rules
from batches.arrays import Floats, Lists
from batches.columns import COLUMNS, LONGEST_LIST, Column, Kind
from batches.contracts import Contracts
from batches.errors import BookError
from batches.market import Market
from batches.status import Status, Statuses
from batches.tables import to_table

DAYS_A_YEAR = 365
_DAY_COUNT_SLACK = 0.03  # between `maturity` and `expiry`, as a share, on top of three days


def require_columns(names: list[str], market: Market) -> None:
    """Refuses a book that no row of could be priced."""
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise BookError(f"The book has more than one column named {', '.join(twice)}. Rename or drop one.")
    alternatives = {"strike": "strike_type", "maturity": "expiry", "volatility": "normal_volatility"}
    required = ("type", "exercise", "spot", "strike", "maturity", "volatility", *(() if market.curve else ("rate",)))
    if missing := [name for name in required if name not in names and alternatives.get(name) not in names]:
        wanted = ", ".join("maturity (or expiry)" if name == "maturity" else name for name in missing)
        raise BookError(
            f"The book has no column {wanted}. Add it; the columns found are: {', '.join(names) or 'none'}."
        )
    dated = [name for name in names if name.endswith("_dates") and name in COLUMNS]
    dated += [] if "maturity" in names else ["expiry"]
    if dated and market.valuation_day is None and "valuation_date" not in names:
        raise BookError(f"{dated[0]} needs a valuation date. Give valuation_date, as an option or a column.")


def read_contracts(table: pa.Table, market: Market) -> tuple[Contracts, Statuses]:
    statuses = Statuses(table.num_rows)
    columns: dict[str, Any] = {
        name: _READERS[COLUMNS[name].kind](COLUMNS[name], cells.plain(table[name]), statuses)
        for name in table.column_names
        if name in COLUMNS and COLUMNS[name].kind is not Kind.TEXT
    }
    _dates_to_years(columns, market.valuation_day, statuses)
    if market.curve is not None:
        rate = columns.get("rate", np.full(table.num_rows, np.nan))
        columns |= {"on_curve": np.isnan(rate), "rate": np.nan_to_num(rate)}
    contracts = Contracts.of(table.num_rows, columns, market.curve)
    with np.errstate(all="ignore"):
        return rules.check(contracts, statuses), statuses


def checked_contracts(book: Any, market: Market | None = None) -> Contracts:
    """For callers that have no place for a status: the first bad row is an error."""
    table, market = to_table(book), market or Market()
    require_columns(table.column_names, market)
    contracts, statuses = read_contracts(table, market)
    if len(bad := np.flatnonzero(statuses.codes != Status.OK)):
        raise BookError(statuses.messages[bad[0]])
    return contracts


def _numbers(column: Column, array: pa.Array, statuses: Statuses) -> Floats:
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
    return np.where(np.isnan(values), column.default, values)


def _choices(column: Column, array: pa.Array, statuses: Statuses) -> Floats:
    assert column.choices is not None
    values, unknown = cells.read_choices(array, column.choices)
    statuses.mark(unknown, Status.INVALID, f"{column.name} is '{{}}'. Use one of: {', '.join(column.words)}.", array)
    return values if np.isnan(column.default) else np.where(np.isnan(values), column.default, values)


def _dates(column: Column, array: pa.Array, statuses: Statuses) -> Floats:
    days, unreadable = cells.read_days(array)
    statuses.mark(unreadable, Status.INVALID, f"{column.name} is '{{}}', which is not a date like 2026-03-20.", array)
    return days


def _lists(column: Column, array: pa.Array, statuses: Statuses) -> Lists:
    lists, unreadable = cells.read_lists(array, of_dates=column.kind is Kind.DATES)
    message = f"{column.name} is '{{}}', which is not a {column.kind.value}. In text, write one as a;b;c."
    statuses.mark(unreadable, Status.INVALID, message, array)
    too_long = f"{column.name} has {{}} entries. The limit is {LONGEST_LIST}."
    statuses.mark(lists.lengths > LONGEST_LIST, Status.INVALID, too_long, lists.lengths)
    low = lists.first(lists.values < column.low)
    statuses.mark(~np.isnan(low), Status.INVALID, f"{column.name} holds {{}}. Each must be {column.range}.", low)
    return lists


_READERS = {Kind.NUMBER: _numbers, Kind.CHOICE: _choices, Kind.DATE: _dates, Kind.NUMBERS: _lists, Kind.DATES: _lists}


def _dates_to_years(columns: dict[str, Any], valuation_day: float | None, statuses: Statuses) -> None:
    """Replaces each column of dates by its column of years."""
    today = columns.pop("valuation_date", None)
    dated = [name for name in columns if COLUMNS[name].kind in (Kind.DATE, Kind.DATES)]
    if not dated:
        return
    unknown = np.full(len(statuses.codes), np.nan)
    today = unknown if today is None else today
    today = np.where(np.isnan(today), np.nan if valuation_day is None else valuation_day, today)
    for name in dated:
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
