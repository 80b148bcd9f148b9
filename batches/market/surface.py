"""A volatility surface, and any carry that it holds: docs/market.md."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from batches.market.keys import Keys
from batches.table.arrays import Floats, Ints

BY_MONEYNESS = "moneyness"  # in the column `interpolation`


@dataclass(frozen=True)
class Surface:
    smiles: Keys  # maturities, by underlying
    points: Keys  # strikes, by smile
    volatilities: Floats
    forwards: Floats  # of each smile; NaN where it is read by strike

    @staticmethod
    def of(underlyings: Ints, maturities: Floats, strikes: Floats, volatilities: Floats, forwards: Floats) -> "Surface":
        smiles, first, smile = Keys.distinct(underlyings, maturities)
        order = np.argsort(smile + 1j * strikes, kind="stable")
        return Surface(smiles, Keys(smile[order], strikes[order]), volatilities[order], forwards[first])

    @staticmethod
    def joined(surfaces: Sequence["Surface | None"], underlyings: int) -> "Surface":
        """Each one's `underlyings` are numbered on from the last one's."""
        if len(surfaces) == 1 and surfaces[0] is not None:
            return surfaces[0]
        given = {place * underlyings: one for place, one in enumerate(surfaces) if one is not None}
        earlier = accumulate((len(one.forwards) for one in given.values()), initial=0)
        return Surface(
            Keys.joined([(one.smiles, first) for first, one in given.items()]),
            Keys.joined([(one.points, first) for first, one in zip(earlier, given.values(), strict=False)]),
            np.concatenate([one.volatilities for one in given.values()]),
            np.concatenate([one.forwards for one in given.values()]),
        )

    def maturities_around(self, underlyings: Ints, times: Floats, otherwise: Floats) -> tuple[Floats, Floats]:
        """Of the smiles on both sides of each time: 0 before the first, and `otherwise` after the last."""
        first, second = (self.smiles.values[smile] for smile in self.smiles.around(underlyings, times)[:2])
        return first * (first < times), np.where(second >= times, second, otherwise)

    def highest_strike(self, underlyings: Ints, maturities: Floats) -> Floats:
        _, later, share = self.smiles.around(underlyings, maturities)
        return self.points.values[self.points.bounds[later + 1] - 1] + 0 * share

    @cached_property
    def curved(self) -> "Surface":
        return _Curved(self.smiles, self.points, self.volatilities, self.forwards)

    def on_smile(self, smile: Ints, strikes: Floats) -> Floats:
        below, above, share = self.points.bracket(smile, strikes)
        return self.volatilities[below] + share * (self.volatilities[above] - self.volatilities[below])

    def at(self, underlyings: Ints, maturities: Floats, strikes: Floats) -> Floats:
        """The volatility; NaN for an underlying that has none."""
        earlier, later, share = self.smiles.around(underlyings, maturities)
        times, logs = self.smiles.values, np.log(self.forwards)
        beyond = np.where(np.isnan(logs[later]), 0, np.maximum(maturities - times[later], 0))
        # Past the last expiry the forward grows as it did from the first.
        first = self.smiles.bounds[self.smiles.groups[later]]
        growth = (logs[later] - logs[first]) / np.maximum(times[later] - times[first], times[later] / 2)
        forward = logs[earlier] + share * (logs[later] - logs[earlier]) + growth * beyond
        one, other = (
            self.on_smile(smile, strikes * np.exp(np.nan_to_num(logs[smile] - forward))) for smile in (earlier, later)
        )
        variance = one**2 * times[earlier] + share * (other**2 * times[later] - one**2 * times[earlier])
        if beyond.any():  # a steep wing that grew in proportion would soon allow arbitrage
            variance += beyond * self.on_smile(later, np.nan_to_num(self.forwards[later])) ** 2
        found = np.where((later > earlier) | (beyond > 0), np.sqrt(variance / maturities), one)
        return np.where(np.isnan(share), np.nan, found)


class _Curved(Surface):
    """Between two strikes a smile bends as it does at both of them, if they agree. Lines and lone kinks stay."""

    @cached_property
    def _bends(self) -> Floats:
        """Half the second derivative after each point, times the square of the gap to the next."""
        gaps = np.where(np.diff(self.points.groups) == 0, np.diff(self.points.values), np.nan)
        at_points = np.pad(np.diff(np.diff(self.volatilities) / gaps) / (gaps[1:] + gaps[:-1]), 1)[: len(gaps) + 1]
        first, second = at_points[:-1], at_points[1:]
        return np.append(np.where(first * second > 0, 2 * first * second / (first + second) * gaps**2, 0), 0)

    def on_smile(self, smile: Ints, strikes: Floats) -> Floats:
        below, above, share = self.points.bracket(smile, strikes)
        rise = self.volatilities[above] - (first := self.volatilities[below])
        return first + share * (rise - (1 - share) * self._bends[below])


@dataclass(frozen=True)
class Carry:
    """Zero yields, read between maturities as a curve is."""

    keys: Keys  # maturities, by underlying
    yields: Floats

    @staticmethod
    def of(underlyings: Ints, maturities: Floats, yields: Floats) -> "Carry | None":
        known = ~np.isnan(yields)
        keys, first, _ = Keys.distinct(underlyings[known], maturities[known])
        return Carry(keys, yields[known][first]) if len(first) else None

    @staticmethod
    def joined(carries: Sequence["Carry | None"], underlyings: int) -> "Carry | None":
        """As `Surface.joined`."""
        if not (given := {place * underlyings: one for place, one in enumerate(carries) if one is not None}):
            return None
        keys = Keys.joined([(one.keys, first) for first, one in given.items()])
        return Carry(keys, np.concatenate([one.yields for one in given.values()]))

    def earned(self, underlyings: Ints, maturities: Floats) -> Floats:
        return self.at(underlyings, maturities) * maturities

    def at(self, underlyings: Ints, maturities: Floats) -> Floats:
        earlier, later, share = self.keys.around(underlyings, maturities)
        first, second = (self.yields[place] * self.keys.values[place] for place in (earlier, later))
        return np.where(
            later > earlier, (first + share * (second - first)) / maturities, self.yields[later] + 0 * share
        )
