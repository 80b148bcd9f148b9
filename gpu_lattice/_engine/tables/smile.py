"""The volatility that a row reads from a surface that moves with the spot.

A smile is linear between its strikes, and variance is linear between two smiles. So between any two strikes of those
smiles the row's variance is a parabola in the strike that it reads, and three readings give that exactly.
"""

from typing import NamedTuple

import numpy as np

from batches.book.contracts import Contracts
from batches.launches.tables import SmileCells
from batches.market.shocks import shocked
from batches.table.arrays import Floats, Ints, Lists

_LEAST_WIDTH = 1e-7  # of a cell, as a share of the strike


class MovingSmiles(NamedTuple):
    cells: SmileCells
    first: Ints  # of each row's cells
    last: Ints
    least: Floats  # volatility of each row
    most: Floats


def moving_smiles(c: Contracts, days: Floats | None, low: Floats, high: Floats) -> MovingSmiles:
    """For strikes from `low` to `high` times each row's own, once the days have passed."""
    knots = _knots(c, low, np.maximum(high, low + _LEAST_WIDTH))
    is_end = np.ones(len(knots.values), bool)
    is_end[knots.starts] = False
    ends = np.flatnonzero(is_end)
    ratios = np.append(knots.values, (knots.values[ends - 1] + knots.values[ends]) / 2)
    rows = np.append(knots.owners, knots.owners[ends])
    moves = {"surface_shift": 1 / ratios - 1} | ({} if days is None or not c.has("clock") else {"days": days[rows]})
    at_knots, middle = np.split(
        shocked(c.replace(dividends=None)[rows], realise_forwards=False, **moves).volatility ** 2, [len(is_end)]
    )

    start, end = at_knots[ends - 1], at_knots[ends]
    width = np.maximum(knots.values[ends] - knots.values[ends - 1], _LEAST_WIDTH)
    cells = SmileCells(
        knots.values[ends], end, (3 * end - 4 * middle + start) / width, 2 * (end - 2 * middle + start) / width**2
    )
    first = knots.starts - np.arange(c.size)
    least, most = (
        np.sqrt(extreme.reduceat(extreme(extreme(start, end), middle), first)) for extreme in (np.minimum, np.maximum)
    )
    # A row without a volatility may yet be given a level, which multiplies its own by 0.
    return MovingSmiles(SmileCells(*np.nan_to_num(cells)), first, first + knots.lengths - 2, least, most)


def _knots(c: Contracts, low: Floats, high: Floats) -> Lists:
    """Both ends, and the strikes between them of the smiles that each row reads: as shares of its own, in order."""
    point, everyone = c.surface_point, np.arange(c.size)
    surface, follows = point.surface, np.flatnonzero(point.weight > 0)
    numbers, maturities = point.number[follows], point.maturity[follows]
    earlier, later, share = surface.smiles.around(numbers, maturities)
    owners, ratios = [everyone, everyone], [low, high]
    for smile, counts in ((earlier, (earlier < later) & (share < 1)), (later, True)):
        # Smiles that are joined by moneyness are each read at the strike that is as far from their own forward.
        own = point.strike[follows] * np.nan_to_num(
            surface.forwards[smile] / surface.forward(numbers, maturities), nan=1
        )
        first, end = (surface.points.after(smile, own * ratio[follows]) for ratio in (low, high))
        places = Lists.of_ranges(first, (end - first) * counts)
        owners.append(follows[places.owners])
        ratios.append(surface.points.values[places.values.astype(np.intp)] / own[places.owners])
    rows, values = np.concatenate(owners), np.concatenate(ratios)
    return Lists(np.bincount(rows, minlength=c.size), values[np.lexsort((values, rows))])
