"""Value at risk and its kin, from each group's profit and loss by scenario."""

import math

import numpy as np

from batches.table.arrays import Floats, Ints

_DECIMALS = 9  # so that 500 x (1 - 0.99) is 5, and not a hair more


def tail_size(scenarios: int, confidence: float) -> float:
    """How many of the scenarios lie in the tail."""
    return round(scenarios * (1 - confidence), _DECIMALS)


def tail_weights(size: float) -> Floats:
    """Of the largest losses, in falling order, in their mean. The last has its fraction of a weight."""
    return np.minimum(size - np.arange(math.ceil(size)), 1) / size


def tail_measures(pnl: Floats, books: Ints, size: float) -> dict[str, Floats]:
    """`pnl` is by group and scenario. `books` numbers the whole book that each group is a part of."""
    names = "value_at_risk", "expected_shortfall", "shortfall_contribution"
    if size < 1:
        return {name: np.full(len(pnl), np.nan) for name in names}
    weights = tail_weights(size)
    losses = -np.sort(np.partition(pnl, len(weights) - 1, axis=1)[:, : len(weights)], axis=1)
    contributions = np.empty(len(pnl))
    for book in np.unique(books):
        whole = pnl.sum(axis=0, where=(books == book)[:, None])
        worst = np.argsort(whole, kind="stable")[: len(weights)]
        contributions[books == book] = -(pnl[:, worst][books == book] * weights).sum(axis=1)
    return dict(zip(names, (losses[:, -1], (losses * weights).sum(axis=1), contributions), strict=True))
