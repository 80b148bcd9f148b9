"""Doubling the steps of each row until its price is good enough."""

from collections.abc import Callable

import numpy as np

from batches.table.arrays import Floats, Ints


def refine(
    run: Callable[[Ints, Ints], Floats],
    estimate: Callable[..., Floats],
    first_level: Ints,
    last_level: Floats | int,
    allowed_error: Floats | int,
    runs: int = 2,
    known: Floats | None = None,
) -> tuple[Floats, Ints, Floats]:
    """`run(rows, levels)` rolls back some rows, and `estimate(rows, levels, *results)` judges their last `runs`.

    Returns those results, finest first, with shape (runs, results, rows); each row's level; and its error.
    `known` are the results up to the first level, if they are at hand.
    """
    rows, level = np.arange(len(first_level)), first_level.copy()
    results = np.array([run(rows, level >> halvings) for halvings in range(runs)]) if known is None else known
    error = estimate(rows, level, *results)
    while len(rows := np.flatnonzero((error > allowed_error) & (level < last_level))):
        level[rows] *= 2
        results[1:, ..., rows] = results[:-1, ..., rows]
        results[0][..., rows] = run(rows, level[rows])
        error[rows] = estimate(rows, level[rows], *results[..., rows])
    return results, level, error


def extrapolate(fine: Floats, coarse: Floats, order: Floats | float) -> Floats:
    """Richardson's limit of runs whose error falls as the steps to the power `-order`."""
    return fine + (fine - coarse) / (2**order - 1)


def power_of_two_above(wanted: Floats, least: int, most: int) -> Ints:
    return (2 ** np.ceil(np.log2(np.clip(wanted, least, most)))).astype(np.int64)
