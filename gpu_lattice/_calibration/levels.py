"""Where each smile starts from: its volatility at the money, from the quotes that say something about it."""

import numpy as np

from batches.table.arrays import Floats, Mask
from batches.table.arrays import groups as rows_by
from gpu_lattice._calibration.grouping import Groups

_NEAREST, _NARROWEST = 12, 5  # quotes
_TELLING = 2.0  # the most that a quote's ask may be of its bid, in volatility, for it to set a level
_NEAR_THE_MONEY = 2.5  # deviations


def deviations_at_the_money(groups: Groups, used: Mask, k: Floats, low: Floats, high: Floats) -> Floats:
    """For each group. `low` and `high` are each quote's band in deviations, and `k` its log strike over the forward.

    An expiry with no telling quote takes the level of its neighbours, as far as its own bands allow.
    """
    levels, root = np.full(groups.count, np.nan), np.sqrt(groups.maturities)
    telling = used & (high < _TELLING * low) & (np.abs(k) < _NEAR_THE_MONEY * high)
    every = np.flatnonzero(used)
    rows_of = {member: every[places] for member, places in rows_by(groups.of_rows[used])}
    for member, rows in rows_of.items():
        if len(rows := rows[telling[rows]]):
            # Of those near the money the narrow ones know best, and a median is safe from a bad one.
            near = rows[np.argsort(np.abs(k[rows]))[:_NEAREST]]
            narrow = near[np.argsort(high[near] - low[near])[:_NARROWEST]]
            levels[member] = np.median((low[narrow] + high[narrow]) / 2)
    quoted = np.array(list(rows_of), int)
    for _, places in rows_by(groups.families[quoted]):
        members = quoted[places][np.argsort(root[quoted[places]])]
        known, gaps = members[~np.isnan(levels[members])], members[np.isnan(levels[members])]
        if len(known):
            usual = np.interp(root[gaps], root[known], levels[known] / root[known])
        else:
            rows = np.concatenate([rows_of[member] for member in members])
            lows, highs = (each[rows] / root[groups.of_rows[rows]] for each in (low, high))
            usual = np.full(len(gaps), in_most_bands(lows, highs, ((lows + highs) / 2)[(highs - lows).argmin()]))
        for member, volatility in zip(gaps, usual, strict=True):
            levels[member] = in_most_bands(low[rows_of[member]], high[rows_of[member]], volatility * root[member])
    return levels


def in_most_bands(low: Floats, high: Floats, wanted: float) -> float:
    """The value that lies in the most bands; of several, the nearest to `wanted` that is well inside them."""
    edges = np.unique(np.append(low, high))
    starts, ends = edges[:-1], edges[1:]
    counts = np.searchsorted(np.sort(low), starts, "right") - np.searchsorted(np.sort(high), starts, "right")
    starts, ends = starts[counts == counts.max()], ends[counts == counts.max()]
    margin = 0.2 * np.minimum(ends - starts, np.where(starts > 0, starts, ends))
    nearest = np.clip(wanted, starts + margin * (starts > 0), ends - margin)
    return float(nearest[np.abs(np.log(nearest / wanted)).argmin()])
