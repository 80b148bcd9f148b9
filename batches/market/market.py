"""The market that a book is priced in."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from batches.call.findings import Findings
from batches.errors import BookError
from batches.market.clock import Clock, Close
from batches.market.curve import Curve
from batches.market.dividends import Dividends
from batches.market.fx import Fx
from batches.market.points import Points
from batches.market.surface import Carry, Surface
from batches.table.arrays import Floats, Ints, or_else
from batches.table.cells import SECONDS_A_DAY, Moments, zone_text


class Day(NamedTuple):
    """The tables as they stand on one day. Each array has an entry for each name, and a last one for none."""

    levels: dict[str, Floats]
    curves: list[Curve]
    curve_numbers: Ints  # from 1, and 0 for none
    surface: Surface | None
    carry: Carry | None


@dataclass(frozen=True)
class Market:
    valuation: Moments | None = None
    close: Close = field(default_factory=Close)
    tables: dict[str, Points] = field(default_factory=dict)  # market, curve and surface
    dividends: Dividends | None = None
    findings: Findings = field(default_factory=Findings)
    fx: Fx | None = None
    _days: dict[str, Day] = field(default_factory=dict)

    @property
    def supplies(self) -> set[str]:
        levels = self.tables["market"].values if "market" in self.tables else {}
        smiles = self.tables["surface"].values.keys() if "surface" in self.tables else set()
        return {*levels, *["rate"] * ("curve" in self.tables), *(smiles & {"volatility", "dividend_yield"})}

    @property
    def joins(self) -> bool:
        return self.dividends is not None or any(table.key for what, table in self.tables.items() if what != "curve")

    @cached_property
    def by_day(self) -> list[str]:
        """The tables that cannot be read without a valuation date."""
        return [what for what, table in self.tables.items() if table.needs_day]

    @cached_property
    def dated(self) -> bool:
        return bool(self.by_day) or any(not np.isnan(table.as_of).all() for table in self.tables.values())

    @property
    def valuation_date(self) -> str | None:
        """As ISO text."""
        if self.valuation is None:
            return None
        text = str(np.datetime64(round(self.valuation.local[0] * SECONDS_A_DAY), "s"))
        return (text + zone_text(self.valuation.offsets[0])).removesuffix("T00:00:00")

    def require_keys(self, columns: Collection[str]) -> None:
        if (curve := self.tables.get("curve")) and len(curve.names) > 1 and curve.key not in columns:
            raise BookError(
                f"The curve table has a curve for each {curve.key}, and the book has no such column. "
                f"Add one, or --set {curve.key}=VALUE."
            )

    def clock(self, own: Moments | None, rows: int) -> Clock:
        """A row's `own` valuation date comes first."""
        usual = self.valuation or Moments(*np.full((2, 1), np.nan))
        if own is None:
            own = Moments(np.broadcast_to(usual.days, rows), np.broadcast_to(usual.offsets, rows), usual.zone)
        elif self.valuation is not None and (gaps := np.isnan(own.days)).any():
            own = Moments(or_else(own.days, usual.days), np.where(gaps, usual.offsets, own.offsets))
        return Clock(own, self.close, self.findings)

    def on(self, day: float) -> Day:
        if str(day) not in self._days:
            self._days[str(day)] = Day(self._levels(day), *self._curves(day), *self._surface(day))
        return self._days[str(day)]

    def _levels(self, day: float) -> dict[str, Floats]:
        if (table := self.tables.get("market")) is None:
            return {}
        (rows, _), levels = table.on(day, self.findings), np.full((len(table.values), len(table.names) + 1), np.nan)
        levels[:, table.places[rows]] = [values[rows] for values in table.values.values()]
        return dict(zip(table.values, levels, strict=True))

    def _curves(self, day: float) -> tuple[list[Curve], Ints]:
        if (table := self.tables.get("curve")) is None:
            return [], np.zeros(1, np.intp)
        (rows, years), curves, numbers = table.on(day, self.findings), [], np.zeros(len(table.names) + 1, np.intp)
        order = np.lexsort((years, table.places[rows]))
        order = order[years[order] > 0]  # nothing accrues in no time, whatever the rate
        for points in np.split(order, np.flatnonzero(np.diff(table.places[rows[order]])) + 1) if len(order) else ():
            values = {name: column[rows[points]] for name, column in table.values.items()}
            if "rate" in values:
                curves.append(Curve.of_rates(years[points], values["rate"], values["compounding"]))
            else:
                curves.append(Curve(years[points], -np.log(values["discount_factor"])))
            if not np.isfinite(curves[-1].accruals).all():
                raise BookError("The curve table has a rate that gives no discount factor. Check its compounding.")
            numbers[table.places[rows[points[0]]]] = len(curves)
        if not curves and not (table.needs_day and np.isnan(day)):
            raise BookError("The curve table needs a maturity above 0.")
        return curves, numbers

    def _surface(self, day: float) -> tuple[Surface | None, Carry | None]:
        if (table := self.tables.get("surface")) is None:
            return None, None
        rows, years = table.on(day, self.findings)
        if not len(rows := rows[years > 0]):
            return None, None
        smiles = table.places[rows], years[years > 0]
        strikes, volatilities, forwards, *yields = (values[rows] for values in table.values.values())
        return Surface.of(*smiles, strikes, volatilities, forwards), Carry.of(*smiles, *yields) if yields else None
