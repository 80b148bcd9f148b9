"""Model `local`: the volatility at each price and time that reprices the whole surface."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from batches.arrays import Floats, Ints, Lists
from batches.contracts import Contracts
from batches.launches.local_variance import LocalVariance, Warp
from batches.market.keys import Keys
from batches.status import Statuses
from gpu_lattice._engine import dynamics
from gpu_lattice._engine.diffusion.dupire import Table, tabulate
from gpu_lattice._engine.diffusion.spacing import Spacing
from gpu_lattice._engine.diffusion.underlying import Underlying
from gpu_lattice._engine.diffusion.varying import SAME_KNOT, Varying
from gpu_lattice._engine.job import groups

_MOST_KEPT = 400  # underlyings and tables
_LEAST_HORIZON = 2  # years
_SLIGHT = 1e-5  # of volatility: a smaller repair is rounding, or lies where no path goes


def _shifts(c: Contracts) -> Floats:
    """Of the surface and of its carry; rounded, so that rows that were moved alike share a table."""
    moved = [c.volatility - c.smiles.volatility, np.nan_to_num(c.dividend_yield - c.smiles.dividend_yield)]
    return np.rint(np.array(moved) * 2.0**44) / 2.0**44


def _life(c: Contracts) -> Floats:
    """Rounded up to a power of 2 years."""
    return 2 ** np.ceil(np.log2(np.maximum(c.maturity + c.smiles.elapsed, 1e-3)))


def underlyings(c: Contracts) -> tuple[Floats, Ints]:
    """The distinct sets of all that a table depends on, and each row's among them."""
    s, paid = c.smiles, c.smiles.dividends
    own_yield = np.where(np.isnan(s.dividend_yield), c.dividend_yield, np.inf)
    terms = [s.number, s.spot, c.rate, c.curve_number, own_yield, np.nan_to_num(c.drift_slope, nan=np.inf), *_shifts(c)]
    horizon = np.maximum(_life(c), _LEAST_HORIZON)
    dividends = np.stack([paid.lists(each).padded(0) for each in (paid.times, paid.amounts)], axis=1)
    keys = np.vstack([*terms, c.dividend_model * (paid.counts > 0), horizon, dividends.reshape(-1, c.size)])
    order = np.lexsort(keys[::-1])
    starts = np.append(True, (keys[:, order[1:]] != keys[:, order[:-1]]).any(axis=0))
    return keys[:, order[starts]].T, (np.cumsum(starts) - 1)[np.argsort(order)]


class _Tabled(NamedTuple):
    underlying: Underlying
    table: Table
    spacing: Spacing


def _tables(c: Contracts) -> tuple[list[_Tabled], Ints]:
    """And each row's among them. One that expires in a dividend's window has its own, with the window closed."""
    (keys, which), kept, ends = underlyings(c), c.smiles.derived, c.maturity + c.smiles.elapsed
    if len(kept) > _MOST_KEPT:
        kept.clear()
    tables, found, lives = list[_Tabled](), np.empty(c.size, int), _life(c)
    for place, rows in groups(which):
        if (key := np.trim_zeros(keys[place], "b").tobytes()) not in kept:
            u = Underlying(c[rows[:1]], *_shifts(c[rows[:1]])[:, 0])
            kept[key] = u, u.windows()
        u, windows = kept[key]
        closed = np.minimum(ends[rows], windows.closes.max(initial=0))
        kinds, alike = np.unique(closed + 1j * lives[rows], return_inverse=True)
        found[rows] = len(tables) + alike
        for time, life in zip(kinds.real, kinds.imag, strict=True):
            if (key, time) not in kept:
                kept[key, time] = tabulate(u, windows.closed_by(time), max(life, _LEAST_HORIZON)), {}
            table, spacings = kept[key, time]
            if life not in spacings:
                spacings[life] = Spacing.of(table, life)
            tables.append(_Tabled(u, table, spacings[life]))
    return tables, found


class Local(Varying):
    """Its knots end the intervals of each row's table. Its clock runs at the mean variance on the warped grid."""

    varies_by_node = True

    def __init__(self, c: Contracts) -> None:
        super().__init__(c)
        self._tabled, self._which = _tables(c)
        packed = {id(each.table): each.table.packed for each in self._tabled}
        starts = dict(zip(packed, np.cumsum([0.0, *map(len, packed.values())]), strict=False))
        self.tables = np.concatenate(list(packed.values()))
        self.table, closest, scale = np.array([(starts[id(t)], *spacing[:2]) for _, t, spacing in self._tabled])[
            self._which
        ].T
        self.warp = Warp(scale, (np.log(c.spot - dynamics.escrow(c)) - closest) / scale)

        ends = Lists(np.array([len(each.table.ends) for each in self._tabled]), self._of_all(lambda each: each.table.ends))
        self.knots, self._intervals = self.knots_among(Keys(ends.owners, ends.values), self._which)
        self._widening = (1 + self.warp.lean**2)[self.knots.owners]  # at the spot, where the warp has a slope of 1
        self.variance = self.summed(self._widening * self._by_knot(lambda each: each.spacing.typical))

    def _of_all(self, values: Callable[[_Tabled], Floats]) -> Floats:
        return np.concatenate([values(each) for each in self._tabled], axis=-1)

    def _by_knot(self, values: Callable[[_Tabled], Floats]) -> Floats:
        """Those of the interval that ends on each."""
        return self._of_all(values)[..., self._intervals]

    @cached_property
    def needed(self) -> Floats:
        return self._widening * self._by_knot(lambda each: each.spacing.room)

    @cached_property
    def _sides(self) -> list[Floats]:
        mean = self._by_knot(lambda each: (each.table.chances * each.table.values).sum(axis=1))
        return [self.summed((side + mean) / 2) for side in self._by_knot(lambda each: each.table.highest)]

    def side_clocks(self, times: Floats) -> tuple[Floats, Floats]:
        c, (below, above) = self.c, (self.line.at(side, times) / self.c.volatility**2 for side in self._sides)
        # A spot that has been moved lies in one wing, and must cross it to reach the other.
        moved = np.nan_to_num(np.log(c.spot / c.smiles.spot) / (c.volatility * np.sqrt(self.clock(times))))
        most = np.maximum(below, above)
        return below + np.clip(moved, 0, 1) * (most - below), above + np.clip(-moved, 0, 1) * (most - above)

    def room(self, times: Floats) -> Floats:
        lengths = np.diff(times, axis=0, prepend=0)
        first, last = (self.line.knot_before(times - share * lengths).T + 1 for share in (1 - 1e-6, 1e-6))
        most = np.maximum.reduceat(np.append(self.needed, 0), np.stack([first, last + 1], axis=-1).ravel())[::2]
        return most.reshape(first.shape).T * lengths / self.c.volatility**2

    @property
    def turns(self) -> Lists:
        at_smile = self._by_knot(lambda each: np.isin(each.table.ends, each.underlying.smile_times) * 1.0)
        turns = self._by_knot(lambda each: each.spacing.turns) + at_smile * self.follows_carry[self.knots.owners]
        return self.knots.keep(turns > 0)

    def variance_today(self) -> Floats:
        moment, risky = SAME_KNOT * self.c.maturity, self.c.spot - dynamics.escrow(self.c)
        variance = LocalVariance(self.tables, self.table).over(
            self.elapsed + moment / 2, self.elapsed + moment, np.log(risky)
        )
        return variance / (moment / 2)

    def report(self, statuses: Statuses) -> None:
        c, last = self.c, self.knots.ends
        at_the_money = 0.4 * np.sqrt(c.maturity + self.elapsed)  # vega, over the forward
        faults = {
            "calendar": self._by_knot(lambda each: np.array(each.table.calendar))[:, last],
            "butterfly": self._by_knot(lambda each: np.array(each.table.butterfly))[:, last],
        }
        largest = np.maximum(*(size for size, _, _ in faults.values()))
        for kind, (size, strike, time) in faults.items():
            if (rows := (size == largest) & (size > _SLIGHT * at_the_money)).any():
                place = f"The surface has {kind} arbitrage near strike {{}}, between maturities {{}} and {{}}."
                around = c.smiles.surface.maturities_around(c.smiles.number, time, c.maturity + self.elapsed)
                self.repaired(statuses, rows, size / at_the_money, place, np.round(strike, 2), *around)
        smooth = np.empty(c.size)
        for which, alike in groups(self._which):
            strikes = (c.smiles.strike * c.smiles.unit)[alike]
            smooth[alike] = self._tabled[which].underlying.volatility((c.maturity + self.elapsed)[alike], strikes)
        self.read_smoothly(statuses, smooth)
