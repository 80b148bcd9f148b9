"""The market that a book is priced in: checked once, and never changed."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from batches.call.findings import Findings
from batches.errors import BookError
from batches.market.clock import Clock, Close
from batches.market.dividends import Dividends
from batches.market.fx import Fx
from batches.market.points import CurveTable, LevelTable, Points, SurfaceTable
from batches.table.arrays import or_else, repeated
from batches.table.cells import SECONDS_A_DAY, Moments, zone_text

_UNDATED = Moments(*np.full((2, 1), np.nan))


@dataclass(frozen=True, eq=False)
class MarketData:
    settings: dict[str, Any] = field(default_factory=dict)  # as they were given
    sources: dict[str, pa.Table] = field(default_factory=dict)  # the tables as they were read, by option
    valuation: Moments | None = None
    close: Close = field(default_factory=Close)
    levels: LevelTable | None = None
    curve: CurveTable | None = None
    surface: SurfaceTable | None = None
    dividends: Dividends | None = None
    fx: Fx | None = None

    @cached_property
    def tables(self) -> list[Points[Any]]:
        """Those that may be histories."""
        return [table for table in (self.levels, self.curve, self.surface) if table is not None]

    @cached_property
    def supplies(self) -> frozenset[str]:
        """The columns of a book that it can fill."""
        names = [*(self.levels.values if self.levels else ()), *["rate"] * (self.curve is not None)]
        if self.surface is not None:
            names += ["volatility", *self.surface.values.keys() & {"dividend_yield"}]
            names += ["dividend_yield"] * bool(self.settings.get("use_forward"))
        return frozenset(names)

    @cached_property
    def joins(self) -> bool:
        """Whether a book needs the column `underlying`."""
        return self.dividends is not None or any(table.index.key for table in self.tables if table is not self.curve)

    @cached_property
    def knows_payers(self) -> bool:
        """Whether the dividends share names with the market table, so that a book may simply hold no payer."""
        if self.levels is None or self.dividends is None:
            return False
        return any(self.levels.index.names.place_of(name) >= 0 for name in self.dividends.underlyings.names)

    @cached_property
    def by_day(self) -> list[str]:
        """The tables that cannot be read without a valuation date."""
        return [table.what for table in self.tables if table.needs_day]

    @cached_property
    def dated(self) -> bool:
        return any(table.needs_day or table.has_dates for table in self.tables)

    @cached_property
    def valuation_date(self) -> str | None:
        """As ISO text."""
        if self.valuation is None:
            return None
        text = str(np.datetime64(round(self.valuation.local[0] * SECONDS_A_DAY), "s"))
        return (text + zone_text(self.valuation.offsets[0])).removesuffix("T00:00:00")

    def require_keys(self, columns: Collection[str]) -> None:
        if self.curve and len(self.curve.index.names) > 1 and (key := self.curve.index.key) not in columns:
            raise BookError(
                f"The curve table has a curve for each {key}, and the book has no such column. "
                f"Add one, or --set {key}=VALUE."
            )

    def clock(self, own: Moments | None, rows: int, findings: Findings | None = None) -> Clock:
        """A row's `own` valuation date comes first."""
        usual = self.valuation or _UNDATED
        if own is None:
            own = Moments(repeated(usual.days, rows), repeated(usual.offsets, rows), usual.zone)
        elif self.valuation is not None and (gaps := np.isnan(own.days)).any():
            own = Moments(or_else(own.days, usual.days), np.where(gaps, usual.offsets, own.offsets))
        return Clock(own, self.close, findings or Findings())
