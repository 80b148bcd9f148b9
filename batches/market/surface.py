"""A volatility surface: linear in strike, total variance linear in time, and flat beyond every edge."""

from dataclasses import dataclass

import numpy as np

from batches.arrays import Floats, Ints


def _bracket(keys: Floats, groups: Ints, points: Floats) -> tuple[Ints, Ints, Floats]:
    """The two keys of its group around each point, and the share of the second.

    `keys` are sorted complex numbers, group + point i, which NumPy orders by group first.
    """
    first, last = np.searchsorted(keys.real, groups), np.searchsorted(keys.real, groups, "right") - 1
    after = np.searchsorted(keys, groups + 1j * points)
    below, above = np.clip(after - 1, first, last), np.clip(after, first, last)
    return below, above, np.where(above > below, (points - keys.imag[below]) / (keys.imag[above] - keys.imag[below]), 0)


@dataclass(frozen=True)
class Surface:
    smiles: Floats  # underlying + maturity i
    points: Floats  # smile + strike i
    volatilities: Floats

    @staticmethod
    def of(underlyings: Ints, maturities: Floats, strikes: Floats, volatilities: Floats) -> "Surface":
        smiles, smile = np.unique(underlyings + 1j * maturities, return_inverse=True)
        order = np.argsort(points := smile + 1j * strikes)
        return Surface(smiles, points[order], volatilities[order])

    def at(self, underlyings: Ints, maturities: Floats, strikes: Floats) -> Floats:
        """Two rows: the volatility, and the highest strike of its smile. NaN for an underlying that has none."""

        def on_smile(smile: Ints) -> Floats:
            below, above, share = _bracket(self.points, smile, strikes)
            return self.volatilities[below] + share * (self.volatilities[above] - self.volatilities[below])

        known = np.isin(underlyings, self.smiles.real)
        earlier, later, share = _bracket(self.smiles, np.where(known, underlyings, self.smiles.real[0]), maturities)
        first, second = (on_smile(smile) ** 2 * self.smiles.imag[smile] for smile in (earlier, later))
        found = np.where(later > earlier, np.sqrt((first + share * (second - first)) / maturities), on_smile(earlier))
        return np.where(known, [found, self.points.imag[np.searchsorted(self.points.real, later, "right") - 1]], np.nan)
