"""A book in a market: its rows as contracts, with a status for each that cannot be priced."""

from collections.abc import Collection
from typing import Any

import numpy as np

from batches.book import positions, rules
from batches.book.ageing import without_past
from batches.book.book import CheckedBook
from batches.book.columns import COLUMNS, QUOTES, SAME_TIME, OptionType
from batches.book.contracts import Contracts
from batches.book.dates import dates_to_years, drop_dividends
from batches.book.dividends import Schedules
from batches.call.findings import Findings
from batches.errors import BookError
from batches.market.clock import Clock
from batches.market.join import Join, Wants
from batches.market.loading import NO_MARKET
from batches.market.market import MarketData
from batches.table.arrays import or_else
from batches.table.cells import Moments
from batches.table.forms import to_table
from batches.table.status import Status, Statuses

_SETTLED_AT_THE_OPEN = ("SPX", "NDX", "RUT", "DJX", "VIX")
_DEFAULTS = {name: np.array(column.default, float) for name, column in COLUMNS.items() if not np.isnan(column.default)}


def suited(book: CheckedBook, market: MarketData, findings: Findings, unused: Collection[str] = QUOTES) -> CheckedBook:
    """The book without the columns that this call does not read. Refuses one that no row of could be priced."""
    for note in book.notes:
        findings.note(note)
    book = book.without(unused)
    book.require_columns({*unused, *market.supplies}, joined=market.joins)
    market.require_keys(book.columns)
    if market.close.by_column and book.expiry_times is None:
        raise BookError(
            "expiry_time is column, and the book has no column expiry_time. Add one, with 09:30 or nothing."
        )
    if market.valuation is None and not book.has("valuation_date"):
        dated = [name for name in book.columns if name.endswith("_dates")]
        dated += ["expiry"] * (book.has("expiry") and not book.has("maturity"))
        dated += ["A dividend's date"] * (market.dividends is not None and market.dividends.dated)
        dated += [f"The {what} table" for what in market.by_day]
        dated += ["The trading clock" if market.weights else "The events table"] * market.has_clock
        if dated:
            raise BookError(f"{dated[0]} needs a valuation date. Give --valuation-date, or a column valuation_date.")
    return book


def resolve(book: CheckedBook, market: MarketData, findings: Findings, wants: Wants) -> tuple[Contracts, Statuses]:
    """`book` is `suited` to the market."""
    (own, statuses), horizon = book.read(), wants.horizon
    if wants.volatility is not None:
        own["volatility"] = np.full(book.size, wants.volatility)
    with np.errstate(all="ignore"):
        clock = market.clock(own.pop("valuation_date", None), book.size, findings)
        if "expiry" in own:
            _note_morning_expiries(book, own["expiry"], clock)
        dated = dates_to_years(own, clock, statuses, book.expiry_times)
        positions.complete(own, horizon)
        rules.mark_expired(own["maturity"], statuses)
        if (times := own.get("dividend_times")) is not None:
            late = times.values > np.maximum(own["maturity"][times.owners], 0) + SAME_TIME
            if (late & (own["type"] != OptionType.STOCK)[times.owners]).any():
                findings.note("Some dividend_times are after their maturity, and are passed over. They are years.")
            drop_dividends(own, late)
        join = Join(book, own, market, clock, statuses, wants)
        columns = own | join.columns

        def fetch(name: str) -> Any:
            if name == "next_open":
                return clock.years_until_next_open()
            if name == "next_close":
                return clock.years_until_next_close()
            return or_else(columns[name], _DEFAULTS[name]) if name in _DEFAULTS else columns[name]

        c = Contracts(book.size, frozenset([*columns, "next_open", "next_close"]), fetch, join.curves)
        c = join.with_forwards(rules.check(without_past(c, dated, statuses), statuses))
        c = _with_income(c) if horizon else c
        return c.on(c.clock) if market.has_clock else c, statuses


def _with_income(c: Contracts) -> Contracts:
    stock, none = c.type == OptionType.STOCK, Schedules.none(c.size)
    income, dividends = c.dividends.where(stock, none), none.where(stock, c.dividends)
    return c.replace(income=income, dividends=dividends, maturity=np.where(stock, 0, c.maturity))


def _note_morning_expiries(book: CheckedBook, expiry: Moments, clock: Clock) -> None:
    if clock.close.by_column:
        return
    if book.expiry_times is not None:
        clock.findings.note("The book's column expiry_time is not read. To take it, add --expiry-time column.")
    elif book.has("underlying") and not clock.close.fixed:
        index = book.names("underlying").among(_SETTLED_AT_THE_OPEN)
        if (index & clock.timed & expiry.are_dates).any():
            clock.findings.note(
                f"Monthly options on {', '.join(_SETTLED_AT_THE_OPEN)} settle at the open, and are priced to the "
                "close. Give them 09:30 in a column expiry_time, and add --expiry-time column."
            )


def checked_contracts(book: Any, market: MarketData = NO_MARKET) -> Contracts:
    """For callers that have no place for a status: the first bad row is an error."""
    findings = Findings()
    contracts, statuses = resolve(suited(CheckedBook(to_table(book)), market, findings), market, findings, Wants())
    if len(bad := np.flatnonzero(statuses.codes != Status.OK)):
        raise BookError(statuses.messages[bad[0]])
    if contracts.linear.any():
        raise BookError("type is stock or future. This takes a call or a put.")
    return contracts
