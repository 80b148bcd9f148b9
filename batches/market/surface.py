"""A volatility surface, and any carry that it holds: docs/market.md."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from batches.arrays import Floats, Ints

BY_MONEYNESS = "moneyness"  # in the column `interpolation`


def _bracket(keys: Floats, groups: Ints, points: Floats) -> tuple[Ints, Ints, Floats]:
    """The two keys of its group around each point, and the share of the second.

    `keys` are sorted complex numbers, group + point i, which NumPy orders by group first.
    """
    bounds = np.searchsorted(keys.real, np.arange(groups.max(initial=0) + 2))
    after = np.searchsorted(keys, groups + 1j * points)
    below, above = (np.clip(place, bounds[groups], bounds[groups + 1] - 1) for place in (after - 1, after))
    return below, above, np.where(above > below, (points - keys.imag[below]) / (keys.imag[above] - keys.imag[below]), 0)


def _around(keys: Floats, underlyings: Ints, maturities: Floats) -> tuple[Ints, Ints, Floats]:
    """`_bracket` in time. The share is NaN for an underlying that has no key."""
    known = np.isin(underlyings, keys.real)
    earlier, later, share = _bracket(keys, np.where(known, underlyings, int(keys.real[0])), maturities)
    return earlier, later, np.where(known, share, np.nan)


@dataclass(frozen=True)
class Surface:
    smiles: Floats  # underlying + maturity i
    points: Floats  # smile + strike i
    volatilities: Floats
    forwards: Floats  # of each smile; NaN where it is read by strike

    @staticmethod
    def of(underlyings: Ints, maturities: Floats, strikes: Floats, volatilities: Floats, forwards: Floats) -> "Surface":
        smiles, first, smile = np.unique(underlyings + 1j * maturities, return_index=True, return_inverse=True)
        order = np.argsort(points := smile + 1j * strikes, kind="stable")
        return Surface(smiles, points[order], volatilities[order], forwards[first])

    @staticmethod
    def joined(surfaces: Sequence["Surface | None"], underlyings: int) -> "Surface":
        """Each one's `underlyings` are numbered on from the last one's."""
        if len(surfaces) == 1 and surfaces[0] is not None:
            return surfaces[0]
        parts, smiles = [], 0
        for place, one in enumerate(surfaces):
            if one is not None:
                parts.append((one.smiles + place * underlyings, one.points + smiles, one.volatilities, one.forwards))
                smiles += len(one.smiles)
        return Surface(*map(np.concatenate, zip(*parts, strict=True)))

    def smile_after(self, underlyings: Ints, maturities: Floats) -> Ints:
        """The first at or after each maturity, or the place after the underlying's last."""
        return np.searchsorted(self.smiles, underlyings + 1j * maturities)

    def maturities_around(self, underlyings: Ints, times: Floats, otherwise: Floats) -> tuple[Floats, Floats]:
        """Of the smiles on both sides of each time: 0 before the first, and `otherwise` after the last."""
        earlier, later, _ = _around(self.smiles, underlyings, times)
        first, second = self.smiles.imag[earlier], self.smiles.imag[later]
        return first * (first < times), np.where(second >= times, second, otherwise)

    def highest_strike(self, underlyings: Ints, maturities: Floats) -> Floats:
        _, later, share = _around(self.smiles, underlyings, maturities)
        highest = self.points.imag[np.searchsorted(self.points.real, np.arange(len(self.smiles)), "right") - 1]
        return highest[later] + 0 * share

    @cached_property
    def curved(self) -> "Surface":
        return _Curved(self.smiles, self.points, self.volatilities, self.forwards)

    def on_smile(self, smile: Ints, strikes: Floats) -> Floats:
        below, above, share = _bracket(self.points, smile, strikes)
        return self.volatilities[below] + share * (self.volatilities[above] - self.volatilities[below])

    def at(self, underlyings: Ints, maturities: Floats, strikes: Floats) -> Floats:
        """The volatility; NaN for an underlying that has none."""
        earlier, later, share = _around(self.smiles, underlyings, maturities)
        times, logs = self.smiles.imag, np.log(self.forwards)
        beyond = np.where(np.isnan(logs[later]), 0, np.maximum(maturities - times[later], 0))
        # Past the last expiry the forward grows as it did from the first.
        first = np.searchsorted(self.smiles.real, self.smiles.real)[later]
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
        gaps = np.where(np.diff(self.points.real) == 0, np.diff(self.points.imag), np.nan)
        at_points = np.pad(np.diff(np.diff(self.volatilities) / gaps) / (gaps[1:] + gaps[:-1]), 1)[: len(gaps) + 1]
        first, second = at_points[:-1], at_points[1:]
        return np.append(np.where(first * second > 0, 2 * first * second / (first + second) * gaps**2, 0), 0)

    def on_smile(self, smile: Ints, strikes: Floats) -> Floats:
        below, above, share = _bracket(self.points, smile, strikes)
        rise = self.volatilities[above] - (first := self.volatilities[below])
        return first + share * (rise - (1 - share) * self._bends[below])


@dataclass(frozen=True)
class Carry:
    """Zero yields, read between maturities as a curve is."""

    keys: Floats  # underlying + maturity i
    yields: Floats

    @staticmethod
    def of(underlyings: Ints, maturities: Floats, yields: Floats) -> "Carry | None":
        known = ~np.isnan(yields)
        keys, first = np.unique((underlyings + 1j * maturities)[known], return_index=True)
        return Carry(keys, yields[known][first]) if len(keys) else None

    @staticmethod
    def joined(carries: Sequence["Carry | None"], underlyings: int) -> "Carry | None":
        """As `Surface.joined`."""
        parts = [(one.keys + place * underlyings, one.yields) for place, one in enumerate(carries) if one is not None]
        return Carry(*map(np.concatenate, zip(*parts, strict=True))) if parts else None

    def earned(self, underlyings: Ints, maturities: Floats) -> Floats:
        return self.at(underlyings, maturities) * maturities

    def at(self, underlyings: Ints, maturities: Floats) -> Floats:
        earlier, later, share = _around(self.keys, underlyings, maturities)
        first, second = (self.yields[place] * self.keys.imag[place] for place in (earlier, later))
        return np.where(
            later > earlier, (first + share * (second - first)) / maturities, self.yields[later] + 0 * share
        )
