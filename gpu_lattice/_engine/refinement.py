"""Doubling the steps of each row until its price is good enough."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from batches.arrays import Floats, Ints


class Refined(NamedTuple):
    """Each row's last two runs, as arrays of shape (results, rows)."""

    fine: Floats
    coarse: Floats
    level: Ints
    error: Floats


def refine(
    run: Callable[[Ints, Ints], Floats],
    estimate: Callable[[Ints, Ints, Floats, Floats], Floats],
    first_level: Ints,
    last_level: Ints | int,
    allowed_error: Floats,
) -> Refined:
    """`run(rows, levels)` rolls back some rows, and `estimate(rows, levels, fine, coarse)` judges the outcome."""
    rows, level = np.arange(len(first_level)), first_level.copy()
    coarse, fine = run(rows, level // 2), run(rows, level)
    error = estimate(rows, level, fine, coarse)
    while len(rows := np.flatnonzero((error > allowed_error) & (level < last_level))):
        level[rows] *= 2
        coarse[:, rows] = fine[:, rows]
        fine[:, rows] = run(rows, level[rows])
        error[rows] = estimate(rows, level[rows], fine[:, rows], coarse[:, rows])
    return Refined(fine, coarse, level, error)


def extrapolate(fine: Floats, coarse: Floats, order: Floats | float) -> Floats:
    """Richardson's limit of runs whose error falls as the steps to the power `-order`."""
    return fine + (fine - coarse) / (2**order - 1)


def power_of_two_above(wanted: Floats, least: int, most: int) -> Ints:
    return (2 ** np.ceil(np.log2(np.clip(wanted, least, most)))).astype(np.int64)
