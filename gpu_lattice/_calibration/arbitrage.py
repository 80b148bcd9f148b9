"""Whether a stored surface, read as its users read it, offers arbitrage beyond the lattice's tolerance."""

import numpy as np

from batches.market.surface import Surface
from batches.numerics.tolerances import DEFAULT_TOLERANCE
from batches.table.arrays import Floats, Lists, Mask
from gpu_lattice._calibration.grouping import Groups
from gpu_lattice._calibration.mixture import black

_POINTS = 240


def found_in(table: Surface, families: list[list[int]], groups: Groups, forwards: Floats, points: Lists) -> Mask:
    """Butterfly and calendar arbitrage, at each expiry and halfway to it from the one before."""
    members = np.array([member for family in families for member in family])
    before = np.array([member for family in families for member in (family[0], *family[:-1])])
    years, forward = groups.maturities[members], forwards[members]
    then = np.where(before == members, 0, groups.maturities[before])
    # Between the table's own points.
    places = np.linspace(0, 1, _POINTS) * (points.lengths[members, None] - 1) + points.starts[members, None]
    k = np.interp(places, np.arange(len(points.values)), points.values)

    def calls(maturity: Floats, forward: Floats) -> Floats:
        family, times = (np.repeat(each, _POINTS) for each in (groups.families[members], maturity))
        volatility = table.at(family, times, (forward[:, None] * np.exp(k)).ravel()).reshape(k.shape)
        return black(k, np.maximum(volatility * np.sqrt(maturity[:, None]), 1e-9)) + np.maximum(-np.expm1(k), 0)

    halfway = calls((then + years) / 2, np.sqrt(forwards[before] * forward))
    prices, strikes = np.array([calls(then, forwards[before]), halfway, calls(years, forward)]), np.exp(k)
    allowed, butterfly = DEFAULT_TOLERANCE * np.maximum(strikes, 1), np.zeros(len(members), bool)
    for wing in (1, 4, 16):
        low, middle, high = slice(-2 * wing), slice(wing, -wing), slice(2 * wing, None)
        share = (strikes[:, middle] - strikes[:, low]) / (strikes[:, high] - strikes[:, low])
        chord = prices[1:, :, low] + share * (prices[1:, :, high] - prices[1:, :, low])
        butterfly |= (prices[1:, :, middle] - chord > allowed[:, middle]).any(axis=(0, 2))
    found = np.zeros((2, groups.count), bool)
    found[:, members] = butterfly, (np.diff(prices, axis=0) < -allowed).any(axis=(0, 2))
    return found
