"""Listed options as columns, with the curve and the dividends that they share."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from batches.arrays import Floats, Ints, Mask
from batches.columns import SAME_TIME
from batches.launches.launch import Launch
from batches.launches.listed import Fields, Tables

_ROWS_AT_ONCE = 256  # enough to hide the cost of a NumPy call, few enough for a band of nodes to stay in cache
_MOST_VALUES = 2**19


def logarithm(x: Floats) -> Floats:
    """Finite from zero to infinity."""
    return np.log(np.clip(x, 1e-300, 1e300))


def within(x: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """Like `np.clip`, but NaN becomes `low`."""
    return np.fmin(np.fmax(x, low), high)


class Dividends(NamedTuple):
    value: Floats  # the sum of their present values
    timed: Floats  # the same, each times its date


@dataclass(frozen=True)
class Option:
    tables: Tables
    row: Ints
    ladder: Ints
    sign: Floats
    spot: Floats
    strike: Floats
    maturity: Floats
    volatility: Floats
    rate: Floats
    dividend_yield: Floats
    american: Mask
    curve: Ints
    escrowed: Floats
    first_dividend: Ints
    dividends: Ints
    elapsed: Floats
    # These are decided once, so that the move for a sensitivity cannot change the kind of lattice.
    continuous: Mask  # whether exercise can pay between ex-dates too
    yields: Mask

    @staticmethod
    def of(launch: Launch) -> "Option":
        """Each contract once for each ladder of scenarios."""
        tables = Tables.of(launch)
        row, ladder = np.divmod(np.arange(launch.contracts * launch.variants), launch.variants)
        given, moves = Fields(*launch.fields[:, row]), tables.ladders
        level, elapsed = moves.level[ladder], moves.elapsed[ladder]
        o = Option(
            tables,
            row,
            ladder,
            given.sign,
            given.spot,
            given.strike,
            given.maturity - elapsed,
            np.where(level < 0, given.volatility, level) + moves.volatility_shift[ladder],
            given.rate + moves.rate_shift[ladder],
            given.dividend_yield,
            given.american > 0,
            given.curve.astype(int),
            given.escrowed,
            given.first_dividend.astype(int),
            given.dividends.astype(int),
            elapsed,
            continuous=given.american > 0,
            yields=given.dividend_yield != 0,
        )
        while (passed := (elapsed > 0) & (o.dividends > 0) & (o.dividend(0)[0] < SAME_TIME)).any():
            o = replace(o, first_dividend=o.first_dividend + passed, dividends=o.dividends - passed)
        return replace(o, continuous=o.american & (o.earned > np.minimum(o.forgone, 0)))

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, rows: Ints | Mask) -> Self:
        columns: dict[str, Any] = {field.name: getattr(self, field.name)[rows] for field in fields(self)[1:]}
        return replace(self, **columns)

    @property
    def tolerance(self) -> float:
        return self.tables.settings.tolerance

    @property
    def call(self) -> Mask:
        return self.sign > 0

    @cached_property
    def deviation(self) -> Floats:
        return self.volatility * np.sqrt(self.maturity)

    def knot_before(self, time: Floats) -> Ints:
        return np.maximum(np.searchsorted(self.tables.knots.time[0], np.nan_to_num(time)) - 1, 0)

    def forward_rate(self, knot: Ints | int) -> Floats:
        return self.rate + self.tables.knots.forward[self.curve, knot]

    def accrual(self, time: Floats) -> Floats:
        """Minus the log of the discount factor."""
        knots, at = self.tables.knots, (self.curve, self.knot_before(time))
        return self.rate * time + (knots.accrual[at] + knots.forward[at] * (time - knots.time[at]))

    @cached_property
    def rates(self) -> tuple[Floats, Floats]:
        """The least and the greatest over the life."""
        knots, at = self.tables.knots, (self.curve, self.knot_before(self.maturity))
        return self.rate + knots.least_forward[at], self.rate + knots.most_forward[at]

    @property
    def fastest_growth(self) -> Floats:
        return np.abs(np.array(self.rates) - self.dividend_yield).max(axis=0)

    @cached_property
    def earned(self) -> Floats:
        """A call is a put that earns the yield by exercise and forgoes the rate. Each at its most favourable."""
        return np.where(self.call, self.dividend_yield, self.rates[1])

    @cached_property
    def forgone(self) -> Floats:
        return np.where(self.call, self.rates[0], self.dividend_yield)

    @property
    def plain(self) -> Mask:
        return (self.dividends == 0) & np.equal(*self.rates)

    @property
    def lognormal(self) -> Mask:
        return (self.dividends == 0) | (self.escrowed > 0)

    @property
    def drift(self) -> Floats:
        """Of the log price until expiry, away from exercise, in deviations."""
        return (self.earned - self.forgone) * self.maturity / self.deviation - self.deviation / 2

    def dividend(self, index: Ints | int) -> tuple[Floats, Floats]:
        """Its time and amount, or zeros for an index that is out of range."""
        real = (index >= 0) & (index < self.dividends)
        if not real.any():
            return np.zeros(len(self)), np.zeros(len(self))
        entry = np.where(real, self.first_dividend + index, 0)
        time = np.minimum(self.tables.dividend_times[entry] - self.elapsed, self.maturity)
        return np.where(real, time, 0), np.where(real, self.tables.dividend_amounts[entry], 0)

    def present_value(self, amount: Floats, time: Floats, accrual: Floats) -> Floats:
        """What a dividend takes from today's spot. Out of an escrow, no yield is earned on it meanwhile."""
        return amount * np.exp((1 - self.escrowed) * self.dividend_yield * time - accrual)

    def all_dividends(self) -> Dividends:
        value, timed = np.zeros((2, len(self)))
        for index in range(self.dividends.max(initial=0)):
            time, amount = self.dividend(index)
            present = self.present_value(amount, time, self.accrual(time))
            value, timed = value + present, timed + present * time
        return Dividends(value, timed)

    @cached_property
    def escrow(self) -> Floats:
        return self.escrowed * self.all_dividends().value if self.escrowed.any() else np.zeros(len(self))

    def _rungs(self, table: Floats) -> Floats:
        """Shape (rungs, options). Shorter ladders repeat their last."""
        ladders = self.tables.ladders
        rung = np.minimum(np.arange(ladders.rung_count.max())[:, None], ladders.rung_count[self.ladder] - 1)
        return table[(ladders.first_rung[self.ladder] + rung).astype(int)]

    @cached_property
    def spots(self) -> Floats:
        return self.spot * self._rungs(self.tables.ladders.factors)

    @property
    def columns(self) -> Ints:
        return self._rungs(self.tables.ladders.columns).astype(int)


def alike(o: Option, work: Floats, band: int) -> Iterator[Ints]:
    """The rows in batches of like size, since each waits for the largest. `work` is on a scale of log2(steps)."""
    size = np.floor(work) * 3 + np.minimum(np.ceil(o.dividends / 3), 2)
    order, count = np.lexsort((o.dividends, size)), min(_ROWS_AT_ONCE, _MOST_VALUES // band + 1)
    for rows in np.split(order, np.flatnonzero(np.diff(size[order])) + 1) if len(o) else ():
        yield from np.array_split(rows, -(-len(rows) // count))
