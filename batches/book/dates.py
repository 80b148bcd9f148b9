"""A trade's dates as years from its valuation."""

from typing import Any, NamedTuple

import numpy as np

from batches.book.columns import DAYS_A_YEAR, SAME_TIME
from batches.market.clock import Clock
from batches.market.names import Names
from batches.table.arrays import Ints, Lists, Mask, or_else
from batches.table.cells import Moments
from batches.table.status import Status, Statuses

_DAY_COUNT_SLACK = 0.03  # between `maturity` and `expiry`, as a share, on top of three days


class Dates(NamedTuple):
    """One list of them for each row."""

    lengths: Ints
    moments: Moments


def dates_to_years(
    columns: dict[str, Any], clock: Clock, statuses: Statuses, expiry_times: Names | None
) -> dict[str, Mask]:
    """Replaces each column of dates by its column of years, in which a date that has passed is negative.

    Returns, for each list of times, the live rows that gave it as dates.
    """
    dated = {}
    undated, expiry = "{} needs a valuation date, and valuation_date is empty.", columns.pop("expiry", None)
    given = columns["maturity"] if "maturity" in columns else np.broadcast_to(np.nan, len(clock.now.days))
    columns["maturity"] = given
    if expiry is not None:
        years, unreadable = clock.years_until_expiry(expiry, expiry_times)
        if expiry_times is not None:
            message = "expiry_time is '{}'. Write it like 09:30, or like 09:30 America/New_York, or leave it empty."
            statuses.mark(unreadable, Status.INVALID, message, expiry_times.text())
        statuses.remark(
            clock.is_closed_on(expiry),
            f"The exchange {clock.close.calendar} is closed on the day of expiry, and the contract is priced to that "
            "day. If it ends on the business day before, correct expiry.",
        )
        statuses.mark(
            np.isnan(years) & ~np.isnan(expiry.days) & np.isnan(given), Status.INVALID, undated.format("expiry")
        )
        statuses.mark(
            np.abs(years - given) > 3 / DAYS_A_YEAR + _DAY_COUNT_SLACK * np.abs(years),
            Status.INVALID,
            "maturity is {}, but expiry is {} years after the valuation date. Correct or drop one of them.",
            given,
            years,
        )
        columns["maturity"] = or_else(given, years)
    for name in [name for name, column in columns.items() if isinstance(column, Dates)]:
        (lengths, moments), target = columns.pop(name), name.replace("_dates", "_times")
        days, used, times = Lists(lengths, moments.days), lengths > 0, columns.get(target) or Lists.empty(len(lengths))
        statuses.mark(used & np.isnan(clock.now.days), Status.INVALID, undated.format(name))
        statuses.mark(used & (times.lengths > 0), Status.INVALID, f"Both {name} and {target} are given. Keep one.")
        years = (clock.years_until_ex if name == "dividend_dates" else clock.years_until)(moments, days.owners)
        if expiry is not None:  # what falls on the day of expiry does not come after it, whatever the hours
            last_day = moments.are_dates & (moments.days == np.floor(expiry.local)[days.owners])
            years = np.where(last_day, np.minimum(years, columns["maturity"][days.owners]), years)
        columns[target] = days.holding(years).where(used, times)
        dated[target] = used & ~(columns["maturity"] < 0)
    if (rows := dated.pop("dividend_times", None)) is not None:
        times = columns["dividend_times"]
        outside = (times.values <= 0) | (times.values > columns["maturity"][times.owners] + SAME_TIME)
        drop_dividends(columns, outside & rows[times.owners])
    return dated


def drop_dividends(columns: dict[str, Any], unwanted: Mask) -> None:
    """They keep their places with no amount, so that the row still has dividends of its own, and not a table's."""
    times, amounts = columns["dividend_times"], columns.get("dividend_amounts")
    if amounts is not None and unwanted.any():
        matched = times.lengths == amounts.lengths
        values, unwanted = amounts.values.copy(), unwanted & matched[times.owners]
        values[(amounts.starts[times.owners] + times.places)[unwanted]] = 0
        columns["dividend_amounts"] = amounts.holding(values)
        columns["dividend_times"] = times.holding(np.where(unwanted, 0, times.values))
