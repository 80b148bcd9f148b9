"""Model `local`: the volatility at each price and time that reprices the whole surface."""

from functools import cached_property

import numpy as np

from batches.book.columns import Payoff
from batches.book.contracts import Contracts
from batches.launches.local_variance import LocalVariance, Warp
from batches.market.keys import Keys
from batches.table.arrays import Floats, Lists, groups
from batches.table.status import Statuses
from gpu_lattice._engine import dynamics
from gpu_lattice._engine.diffusion.repairs import Reach
from gpu_lattice._engine.diffusion.tables import tables_of
from gpu_lattice._engine.diffusion.varying import NOTICED, SAME_KNOT, Varying

_SAME_TICK = 1e-8  # of the maturity: an event may come a minute from now, or before expiry
_SLIGHT = 1e-5  # of volatility: a smaller repair is rounding, or lies where no path goes


class Local(Varying):
    """Its knots end the intervals of each row's table. Its clock runs at the mean variance on the warped grid."""

    varies_by_node = True

    def __init__(self, c: Contracts) -> None:
        super().__init__(c)
        self._same_knot = _SAME_TICK if c.has("clock") else SAME_KNOT
        tabled, self._which = tables_of(c)
        self._underlyings, self._tables, self._spacings = zip(*tabled, strict=True)
        packed = {id(table): table.packed for table in self._tables}
        starts = dict(zip(packed, np.cumsum([0.0, *map(len, packed.values())]), strict=False))
        self.tables = np.concatenate(list(packed.values()))
        self.table = np.array([starts[id(table)] for table in self._tables])[self._which]
        closest, scale = np.array([(spacing.closest, spacing.scale) for spacing in self._spacings])[self._which].T
        self.warp = Warp(scale, (np.log(dynamics.risky_spot(c)) - closest) / scale)

        ends = [table.ends for table in self._tables]
        bounds = np.cumsum([0, *map(len, ends)])
        times = Keys(bounds[:-1], bounds[1:], np.concatenate(ends))
        self.knots, self._intervals = self.knots_among(times, self._which, self._same_knot)
        self._widening = (1 + self.warp.lean**2)[self.knots.owners]  # at the spot, where the warp has a slope of 1
        self.variance = self.summed(self._widening * self._by_knot([spacing.typical for spacing in self._spacings]))

    def _by_knot(self, of_tables: list[Floats]) -> Floats:
        """The value of the interval that ends on each."""
        return np.concatenate(of_tables, axis=-1).take(self._intervals, axis=-1)

    @cached_property
    def needed(self) -> Floats:
        return self._widening * self._by_knot([spacing.room for spacing in self._spacings])

    def side_clocks(self, times: Floats) -> tuple[Floats, Floats]:
        c, wings = self.c, self._by_knot([table.wings for table in self._tables])
        below, above = (self.line.at(self.summed(wing), times) / c.volatility**2 for wing in wings)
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
        yield_turns = self._by_knot([table.at_smile for table in self._tables]) * self.follows_carry[self.knots.owners]
        return self.knots.keep(self._by_knot([spacing.turns for spacing in self._spacings]) + yield_turns > 0)

    def variance_today(self) -> Floats:
        moment, risky = self._same_knot * self.c.maturity / 2, dynamics.risky_spot(self.c)
        start = self.elapsed + moment
        return LocalVariance(self.tables, self.table).over(start, start + moment, np.log(risky)) / moment

    def _reach(self) -> Reach:
        """A row has gamma from the spot to its strike and barriers, and a lookback wherever the price may go."""
        c, years = self.c, self.c.maturity + self.elapsed
        levels = np.array([c.spot, c.smiles.strike * c.smiles.unit, c.lower_barrier, c.upper_barrier])
        anywhere = c.payoff == Payoff.LOOKBACK
        lowest, highest = np.where(anywhere, 0, np.nanmin(levels, 0)), np.where(anywhere, np.inf, np.nanmax(levels, 0))
        return Reach(lowest, highest, years, c.volatility**2 * years)

    def report(self, statuses: Statuses) -> None:
        c, s, reach = self.c, self.c.smiles, self._reach()
        years, smooth, faults = reach.years, np.empty(c.size), np.empty((3, 3, c.size))
        for which, some in groups(self._which):
            table, theirs = self._tables[which], Reach(*(each[some] for each in reach))
            faults[..., some] = [each.felt(theirs) for each in (table.calendar, table.quoted_calendar, table.butterfly)]
            smooth[some] = self._underlyings[which].volatility(years[some], s.strike[some] * s.unit[some])
        # What only the model's reading needs is told, as other readings are, if it is large enough to notice.
        vega, (calendar, quoted, butterfly) = dynamics.most_vega(years), faults
        faults = np.array(
            [np.where(np.maximum(calendar[0] / NOTICED, quoted[0] / _SLIGHT) > vega, calendar, 0), butterfly]
        )
        for kind, (size, strike, time) in zip(("calendar", "butterfly"), faults, strict=True):
            worth = size / vega
            if (rows := (size == faults[:, 0].max(axis=0)) & (worth > _SLIGHT)).any():
                place = f"The surface has {kind} arbitrage near strike {{}}, between maturities {{}} and {{}}."
                self.repaired(statuses, rows, worth, place, strike, *s.surface.maturities_around(s.number, time, years))
        self.read_smoothly(statuses, smooth)
