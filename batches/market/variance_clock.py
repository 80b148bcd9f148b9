"""When each row's variance accrues: by the calendar or the trading clock, and at once in its events."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from batches.book.columns import DAYS_A_YEAR, SAME_TIME
from batches.market.events import EventTimes
from batches.market.trading_time import TradingTime
from batches.table.arrays import Floats, Ints, Lists


@dataclass(frozen=True)
class VarianceClock:
    """Times are years from each row's `now`, with the rows along their last axis."""

    trading: TradingTime | None  # None for the actual clock
    events: EventTimes | None
    exact_days: float  # for so long every night is followed
    now: Floats  # days since 1970
    schedule: Ints  # among the events
    event_share: Floats  # of the events' variance that counts, if a row has too little for all of it

    def __getitem__(self, rows: Ints) -> "VarianceClock":
        return replace(self, now=self.now[rows], schedule=self.schedule[rows], event_share=self.event_share[rows])

    def after(self, years: Floats) -> "VarianceClock":
        return replace(self, now=self.now + years * DAYS_A_YEAR)

    def weight(self, years: Floats) -> Floats:
        """How much of the clock passes by then, in years of it."""
        if self.trading is None:
            return years
        return (
            self.trading.by(self.now + years * DAYS_A_YEAR) - self.trading.by(self.now)
        ) / self.trading.weights.of_a_year

    @cached_property
    def _next_event(self) -> Ints:
        assert self.events is not None
        return self.events.first_after(self.schedule, self.now)

    def _events_until(self, years: Floats) -> Ints:
        assert self.events is not None
        return np.maximum(self.events.first_after(self.schedule, self.now + years * DAYS_A_YEAR), self._next_event)

    def event_variance(self, years: Floats) -> Floats:
        """Of the events after now and up to then."""
        if self.events is None:
            return np.zeros(np.shape(years))
        running = self.events.running
        return self.event_share * (running[self._events_until(years)] - running[self._next_event]).astype(float)

    def event_entries(self, years: Floats) -> Lists:
        """Each row's places among the events, of those after now and up to then."""
        if self.events is None:
            return Lists.empty(len(years))
        return Lists.of_ranges(self._next_event, self._events_until(years) - self._next_event)

    def event_times(self, years: Floats, above: Floats | None = None) -> Lists:
        """Of those whose variance is above 0, or above each row's own limit."""
        if self.events is None:
            return Lists.empty(len(years))
        entries = self.event_entries(years)
        places = entries.values.astype(np.intp)
        times = entries.holding((self.events.moments.values[places] - self.now[entries.owners]) / DAYS_A_YEAR)
        return times.keep(self.events.variances[places] > (0 if above is None else above[entries.owners]))

    def sessions(self, years: Floats, at_least: int = 0) -> Lists:
        """The opens and closes after now and up to then."""
        if self.trading is None:
            return Lists.empty(len(years))
        first, last = (
            self.trading.moments.searchsorted(self.now + (each + SAME_TIME) * DAYS_A_YEAR) for each in (0, years)
        )
        entries = Lists.of_ranges(
            first, np.minimum(np.maximum(last - first, at_least), len(self.trading.moments) - first)
        )
        return entries.holding(
            (self.trading.moments[entries.values.astype(np.intp)] - self.now[entries.owners]) / DAYS_A_YEAR
        )

    def next_close(self) -> Floats:
        """A day, on the actual clock."""
        if self.trading is None:
            return np.full(len(self.now), 1 / DAYS_A_YEAR)
        closes = self.trading.moments[1::2]
        return (
            closes.take(closes.searchsorted(self.now + SAME_TIME * DAYS_A_YEAR), mode="clip") - self.now
        ) / DAYS_A_YEAR

    def between(self, start: Floats, end: Floats, gain: Floats, years: Floats) -> Floats:
        """The part of the variance that is gained from `start` to `end` that has accrued by `years`.

        The events take theirs first, or all of it if that is less, and the clock spreads the rest.
        """
        (first, last, weight), (before, after, events) = (
            [measure(time) for time in (start, end, years)] for measure in (self.weight, self.event_variance)
        )
        share = events_share(gain, after - before)
        return share * (events - before) + (gain - share * (after - before)) * (weight - first) / (last - first)


def events_share(variance: Floats, of_events: Floats) -> Floats:
    """What the events' variance must be scaled by to fit into all the variance."""
    return np.where(of_events > np.maximum(variance, 0), np.maximum(variance, 0) / of_events, 1)
