"""A table of cash dividends: which fall within each contract's life, and how the regular ones go on."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from batches.book.columns import DAYS_A_YEAR, SAME_TIME
from batches.book.dividends import Schedules
from batches.market.clock import Clock
from batches.table.arrays import Floats, Ints, Lists, Mask
from batches.table.status import Status, Statuses

_INTERVALS = np.array([7, *(365.25 / np.array([12, 4, 2, 1]))])  # days
_RECENT, _MOST_PROJECTED = 9, 5_000


class Regular(NamedTuple):
    """In days."""

    last: float
    interval: float
    amounts: Floats  # in turn


def regular_among(days: Floats, amounts: Floats) -> Regular | None:
    """The rhythm of one underlying's latest payments. A special one is off it, or alone in being twice the usual."""
    days, amounts = days[-_RECENT:], amounts[-_RECENT:]
    usual = np.lexsort((amounts, days))
    if len(usual := usual[np.diff(days[usual], prepend=-np.inf) > 0]) < 2:
        return None
    gaps = np.sort(np.diff(days[usual]))
    interval = _INTERVALS[np.abs(np.log(_INTERVALS / gaps[len(gaps) // 2])).argmin()]
    kept = [usual[0]]
    for entry in usual[1:]:
        kept += [entry] * bool(days[entry] - days[kept[-1]] > 0.7 * interval)
    days, amounts = days[kept], amounts[kept]
    steady = np.abs(np.diff(days) / interval - 1) < 0.3
    if 2 * steady.sum() <= len(steady):
        return None
    if interval == _INTERVALS[-2]:  # a final and an interim one
        return Regular(days[-1], interval, amounts[-2:])
    special = amounts[-1] > 2 * amounts[-2]
    return Regular(days[-2 if special and not steady[-1] else -1], interval, amounts[[-2 if special else -1]])


@dataclass(frozen=True)
class Dividends:
    underlyings: list[str]
    moments: Lists  # ascending; years, or days since 1970 if `dated`. Two on one day are paid as one
    amounts: Lists
    stopped: Mask  # the underlyings whose last entry was 0
    dated: bool
    project: bool

    def within_lives(self, columns: dict[str, Any], found: Ints, clock: Clock, statuses: Statuses) -> Schedules:
        """`found` is each row's place among the underlyings. One that the table lacks pays none."""
        origin, unit = (clock.today, DAYS_A_YEAR) if self.dated else (np.zeros(1), 1)
        own = sum(columns[name].lengths for name in ("dividend_times", "dividend_amounts") if name in columns)
        if (undated := np.isnan(origin)).any():
            message = "The dividends have dates, and valuation_date is empty."
            statuses.mark(undated & (found >= 0) & (own == 0), Status.INVALID, message)
        last = origin + (np.minimum(columns["maturity"], 1000) + SAME_TIME / 2) * unit
        earliest, latest = np.fmin.reduce(origin, initial=np.inf), np.fmax.reduce(last, initial=-np.inf)
        table = self._carried_on(earliest, latest, np.where(own, -1, found) if np.any(own) else found, last, clock)

        # A table may hold decades of history, so each underlying's entries are narrowed down before each row's.
        moments, starts = table.moments.values, np.append(table.moments.starts, 0)
        ends = starts + np.append(table.moments.lengths, 0)
        starts = _first_after(moments, starts, ends, earliest)
        first, ends = starts.take(found), _first_after(moments, starts, ends, latest).take(found)
        one_day = earliest == np.fmax.reduce(origin, initial=-np.inf)
        first = first if one_day else _first_after(moments, first, ends, origin)
        counts = _first_after(moments, first, ends, last) - first
        schedules = Schedules(first, counts, (moments - earliest) / unit, table.amounts.values)
        if one_day:
            return schedules
        days = schedules.lists(moments)  # rows can share no times
        return Schedules.of(
            days.holding((days.values - origin[days.owners]) / unit), schedules.lists(schedules.amounts)
        )

    def _regulars(self, earliest: float, latest: float) -> dict[int, Regular]:
        """Of the payers whose next dividend would come by `latest`, unless they stopped over two years before."""
        moments, days_a_unit = self.moments, 1 if self.dated else DAYS_A_YEAR
        names = np.flatnonzero((moments.lengths > 1) & ~self.stopped)
        starts, ends = moments.starts[names], (moments.starts + moments.lengths)[names]
        last, before = moments.values[ends - 1], moments.values[ends - 2]
        gap = np.minimum(last - before, (last - moments.values[starts]) / (ends - starts - 1))
        special = self.amounts.values[ends - 1] > 2 * self.amounts.values[ends - 2]
        short = (special | (last + 0.9 * gap <= latest)) & ((earliest - last) * days_a_unit < 2 * DAYS_A_YEAR)
        found = {
            int(name): regular_among(moments.values[start:end] * days_a_unit, self.amounts.values[start:end])
            for name, start, end in zip(names[short], starts[short], ends[short], strict=True)
        }
        return {name: regular for name, regular in found.items() if regular}

    def _carried_on(self, earliest: float, latest: float, found: Ints, last: Floats, clock: Clock) -> "Dividends":
        """With the regular dividends up to `latest`, or else with a note that some row lacks them."""
        if not (regulars := self._regulars(earliest, latest)):
            return self
        days_a_unit, due = 1 if self.dated else DAYS_A_YEAR, np.full(len(self.underlyings) + 1, np.inf)
        if not self.project:
            due[list(regulars)] = [(regular.last + regular.interval) / days_a_unit for regular in regulars.values()]
            if (lacking := due.take(found) <= last).any():
                text = (
                    f"{self.underlyings[found[lacking.argmax()]]} pays regular dividends, and the dividends table ends "
                    "before the book does. Add the later ones, or carry them on with --project-dividends."
                )
                clock.findings.note(text, subject="dividends end")
            return self
        entries = [np.array([self.moments.owners, self.moments.values, self.amounts.values])]
        for name, (start, interval, in_turn) in regulars.items():
            count = min((latest * days_a_unit + 1 - start) // interval, _MOST_PROJECTED)
            days = start + np.rint(interval * np.arange(1, count + 1))
            entries.append(np.array(np.broadcast_arrays(name, days / days_a_unit, np.resize(in_turn, len(days)))))
        owners, moments, amounts = (all_entries := np.hstack(entries))[:, np.argsort(all_entries[1], kind="stable")]
        lists = (Lists.of_pairs(len(self.underlyings), owners.astype(int), values) for values in (moments, amounts))
        return replace(self, moments=next(lists), amounts=next(lists))


def _first_after(values: Floats, low: Ints, high: Ints, bound: Floats | float) -> Ints:
    """A binary search in each of many ascending runs, from `low` up to `high`."""
    for power in reversed(range(int((high - low).max(initial=0)).bit_length())):
        probe = low + (2**power - 1)
        low = low + ((probe < high) & (values.take(probe, mode="clip") <= bound)) * 2**power
    return low
