"""A trade's dates as years from its valuation, without those that have passed."""

from typing import Any, NamedTuple

import numpy as np

from batches.book.columns import DAYS_A_YEAR, SAME_TIME, Payoff
from batches.market.clock import Clock
from batches.table.arrays import Floats, Ints, Lists, Mask, or_else
from batches.table.cells import Moments
from batches.table.status import Status, Statuses

_DAY_COUNT_SLACK = 0.03  # between `maturity` and `expiry`, as a share, on top of three days
_OUT_OF_REACH = 1e15


class Dates(NamedTuple):
    """One list of them for each row."""

    lengths: Ints
    moments: Moments


def dates_to_years(columns: dict[str, Any], clock: Clock, statuses: Statuses) -> None:
    """Replaces each column of dates by its column of years."""
    undated, expiry = "{} needs a valuation date, and valuation_date is empty.", columns.pop("expiry", None)
    given = columns.setdefault("maturity", np.broadcast_to(np.nan, len(clock.now.days)))
    if expiry is not None:
        years = clock.years_until(expiry)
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
        _AGE[target](columns, columns[target], used & (columns["maturity"] >= 0), statuses)


def _passed(times: Lists, dated: Mask) -> Mask:
    return (times.values < 0) & dated[times.owners]


def _at_least_expiry(times: Lists, rows: Mask, maturity: Floats) -> tuple[Lists, Mask]:
    """An empty list means something else, so rows with nothing left get the expiry. Also says which they are."""
    return Lists.of_matrix(maturity[:, None]).where(emptied := rows & (times.lengths == 0), times), emptied


def _exercises(columns: dict[str, Any], times: Lists, dated: Mask, statuses: Statuses) -> None:
    columns["exercise_times"], _ = _at_least_expiry(times.keep(~_passed(times, dated)), dated, columns["maturity"])


def _monitoring(columns: dict[str, Any], times: Lists, dated: Mask, statuses: Statuses) -> None:
    left = times.keep(~_passed(times, dated))
    columns["monitoring_times"], over = _at_least_expiry(left, dated, columns["maturity"])
    for name, level in (("lower_barrier", 1 / _OUT_OF_REACH), ("upper_barrier", _OUT_OF_REACH)):
        if name in columns:
            below_zero = (name == "lower_barrier") & (columns.get("normal_volatility", 0) > 0)
            columns[name] = np.where(
                over & ~np.isnan(columns[name]), np.where(below_zero, -1 / level, level), columns[name]
            )


def _dividends(columns: dict[str, Any], times: Lists, dated: Mask, statuses: Statuses) -> None:
    outside = (times.values <= 0) | (times.values > columns["maturity"][times.owners] + SAME_TIME)
    drop_dividends(columns, outside & dated[times.owners])


def drop_dividends(columns: dict[str, Any], unwanted: Mask) -> None:
    """They keep their places with no amount, so that the row still has dividends of its own, and not a table's."""
    times, amounts = columns["dividend_times"], columns.get("dividend_amounts")
    if amounts is not None and unwanted.any():
        matched = times.lengths == amounts.lengths
        values, unwanted = amounts.values.copy(), unwanted & matched[times.owners]
        values[(amounts.starts[times.owners] + times.places)[unwanted]] = 0
        columns["dividend_amounts"] = amounts.holding(values)
        columns["dividend_times"] = times.holding(np.where(unwanted, 0, times.values))


def _fixings(columns: dict[str, Any], times: Lists, dated: Mask, statuses: Statuses) -> None:
    if not (passed := _passed(times, dated)).any():
        return
    empty, seasoned = np.full(len(times), np.nan), times.total(passed) > 0
    asian, lookback = (seasoned & (columns.get("payoff", empty) == kind) for kind in (Payoff.ASIAN, Payoff.LOOKBACK))
    for rows, name in ((asian, "past_average"), (lookback, "past_extreme")):
        message = f"{{}} of the fixing_dates have passed, and {name} is empty. Give what they came to."
        statuses.mark(rows & ~(columns.get(name, empty) > 0), Status.INVALID, message, times.total(passed))
    given = columns.get("fixing_weights") or Lists.empty(len(times))
    weights = given.where(matched := given.lengths == times.lengths, times.holding(np.ones(len(passed))))
    columns["past_weight"] = or_else(
        columns.get("past_weight", empty), np.where(asian, times.total(weights.values * passed), np.nan)
    )
    columns["fixing_times"], over = _at_least_expiry(times.keep(~passed), seasoned, columns["maturity"])
    message = "Every fixing has passed. Price what is left as a vanilla option on past_extreme, or as cash."
    statuses.mark(lookback & over, Status.UNSUPPORTED, message)
    left = Lists.of_matrix(np.zeros((len(times), 1))).where(over, weights.keep(~passed))
    columns["fixing_weights"] = left.where(asian & (matched | (given.lengths == 0)), given)


_AGE = {
    "exercise_times": _exercises,
    "monitoring_times": _monitoring,
    "dividend_times": _dividends,
    "fixing_times": _fixings,
}
