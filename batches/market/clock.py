"""From dates and times to years: when a day's contracts end, and when a dividend goes ex."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from batches.book.columns import DAYS_A_YEAR
from batches.call.findings import Findings
from batches.errors import BookError
from batches.table.arrays import Floats, Ints, Mask
from batches.table.cells import SECONDS_A_DAY, Moments

_USUAL_CLOSE = 16 / 24
_DAYS_WITH_ZONES = 100_000  # from 1970, either way: pandas knows no zone much further off
_IN_UTC = (
    "The valuation time is in UTC, so contracts that have only a date end at 16:00 UTC. "
    "Give expiry_time, such as '16:00 America/New_York', or a calendar, such as XNYS."
)
_ZONED_MIDNIGHT = "A midnight with a zone is a time, so those contracts end as their day begins. Give dates instead."
_NO_ZONE = "The valuation time has no zone, so it is taken as UTC, and not as {}. Add its offset, such as -05:00."


@lru_cache
def _exchange(name: str, start: str | None = None, end: str | None = None) -> Any:
    try:
        import exchange_calendars
    except ModuleNotFoundError as error:
        raise BookError("calendar needs exchange-calendars. Install gpu-lattice with the extra calendar.") from error
    try:
        return exchange_calendars.get_calendar(name.upper(), start=start, end=end)
    except exchange_calendars.errors.InvalidCalendarName as error:
        raise BookError(f"calendar is {name!r}. Give an exchange's code, such as XNYS or XEUR.") from error


def _times(days: Floats) -> pd.DatetimeIndex:
    seconds = np.rint(np.clip(np.nan_to_num(days), -_DAYS_WITH_ZONES, _DAYS_WITH_ZONES) * SECONDS_A_DAY)
    return pd.to_datetime(seconds.astype(np.int64), unit="s")


def _days(times: Any) -> Floats:
    return np.asarray((times.tz_localize(None) - pd.Timestamp(0)) / pd.Timedelta(days=1))


def offsets_in(zone: str, days: Floats) -> Floats:
    """How far that zone's clock is ahead of UTC at these moments."""
    times = _times(days)
    return np.round((_days(times.tz_localize("UTC").tz_convert(zone)) - _days(times)) * 1440) / 1440


@dataclass(frozen=True)
class Close:
    """When an expiry that has only a date ends."""

    time: float = _USUAL_CLOSE  # as a share of the day
    zone: str | None = None  # None for the valuation's own clock
    calendar: str | None = None  # whose early closes count
    options: dict[str, str] = field(default_factory=dict)  # as the user gave them

    @staticmethod
    def of(expiry_time: object, calendar: str | None) -> "Close":
        exchange = None if calendar is None else _exchange(str(calendar))
        given = {"expiry_time": expiry_time, "calendar": calendar}
        zone, options = exchange and str(exchange.tz), {name: str(value) for name, value in given.items() if value}
        if expiry_time is None:
            usual = exchange and exchange.close_times[-1][1]
            return Close((usual.hour + usual.minute / 60) / 24, zone, calendar, options) if usual else Close()
        written = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?(?: +(\S+))?", str(expiry_time).strip())
        with suppress(KeyError, ValueError, OSError):
            if written:
                seconds = 3600 * int(written[1]) + 60 * int(written[2]) + int(written[3] or 0)
                return Close(seconds / SECONDS_A_DAY, ZoneInfo(written[4]).key if written[4] else zone, None, options)
        raise BookError(f"expiry_time is {expiry_time!r}. Write it like 16:00, or like 09:30 America/New_York.")

    def next_business_days(self, days: Floats) -> Floats:
        """Monday to Friday, without a calendar or beyond the years that it knows."""
        following = np.busday_offset(days.astype("datetime64[D]") + 1, 0, "forward").astype(float)
        if "calendar" in self.options and len(years := _times(days[days != 0]).year):
            with suppress(ValueError):
                exchange = _exchange(self.options["calendar"], f"{years.min()}-01-01", f"{years.max() + 1}-01-31")
                sessions = _days(exchange.sessions)
                return sessions[np.searchsorted(sessions, days, "right")]
        return following

    def in_zone(self, zone: str, dates: Floats) -> Floats:
        """The moment on each date, in UTC."""
        distinct, places = np.unique(dates, return_inverse=True)
        local = distinct + self.time
        ends = local - offsets_in(zone, local - offsets_in(zone, local))
        if self.calendar is not None and len(years := _times(distinct[~np.isnan(distinct)]).year):
            with suppress(ValueError):  # beyond the years that the calendar knows, its usual close holds
                closes = _exchange(self.calendar, f"{years.min()}-01-01", f"{years.max()}-12-31").closes
                known = _days(pd.DatetimeIndex(closes.reindex(_times(distinct))))
                ends = np.where(np.isnan(known), ends, known)
        return ends[places]


@dataclass(frozen=True)
class Clock:
    """Each row's moment of valuation, NaN where it has none."""

    now: Moments
    close: Close
    findings: Findings

    @cached_property
    def _timed(self) -> Mask:
        return ~self.now.are_dates & ~np.isnan(self.now.days)

    @cached_property
    def today(self) -> Floats:
        """On the market's clock, in days since 1970."""
        if self.close.zone is None or not self._timed.any():
            return self.now.local
        if (self._timed & np.isnan(self.now.offsets)).any():
            self.findings.note(_NO_ZONE.format(self.close.zone))
        return np.where(self._timed, self.now.days + offsets_in(self.close.zone, self.now.days), self.now.days)

    def years_until(self, moments: Moments, rows: Ints | slice = slice(None)) -> Floats:
        """`moments` belong to `rows`. A date stands for its close, and from then until midnight it is now."""
        now, closing = self.now.days[rows], moments.are_dates & self._timed[rows]
        if (
            not np.isnan(moments.offsets).all()
            and (self._timed[rows] & ~moments.are_dates & (moments.local % 1 == 0)).any()
        ):
            self.findings.note(_ZONED_MIDNIGHT)
        if not closing.any():
            return (moments.days - now) / DAYS_A_YEAR
        offsets, zone = self.now.offsets[rows], self.close.zone or self.now.zone
        if not self.close.options and (closing & (offsets == 0)).any() and zone in (None, "UTC"):
            self.findings.note(_IN_UTC)
        ends = (
            self.close.in_zone(zone, moments.days) if zone else moments.days + self.close.time - np.nan_to_num(offsets)
        )
        left = np.where(closing, ends, moments.days) - now
        over = closing & (moments.days == np.floor(self.today[rows])) & (left < 0.5 / SECONDS_A_DAY)
        return np.where(over, 0, left) / DAYS_A_YEAR

    def years_until_next_open(self) -> Floats:
        """Until the next business day begins; a day, for a row with no date."""
        days, places = np.unique(np.floor(np.nan_to_num(self.today)), return_inverse=True)
        following = self.close.next_business_days(days)[places]
        return np.where(np.isnan(self.today), 1, following - self.today) / DAYS_A_YEAR

    def years_until_ex(self, moments: Moments, rows: Ints) -> Floats:
        """A dividend goes ex as its calendar day begins."""
        return (np.floor(moments.local) - self.today[rows]) / DAYS_A_YEAR
