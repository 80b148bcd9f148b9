"""What an exercise boundary says about the time until the next business day."""

from collections.abc import Mapping

import numpy as np

from batches.book.columns import SAME_TIME
from batches.table.arrays import Floats, Lists, Mask


def distance_to_exercise(
    lists: Mapping[str, Lists], sign: Floats, spot: Floats, next_open: Floats, before_dividends: Mask
) -> Floats:
    """The least move of the spot, as a share of it, that reaches exercise by then. At most 0 inside; NaN for never.

    A row that is exercised `before_dividends` also has the entry of that day itself, which is the moment before it.
    """
    times = lists["boundary_times"]
    rows, (near, beyond) = times.owners, np.full((2, len(times.values)), np.nan)
    for name, values in (("boundary", near), ("boundary_far", beyond)):
        if (edge := lists.get(name)) is not None:  # read from text, it lacks its last empty entries
            timed = edge.places < times.lengths[edge.owners]
            values[(times.starts[edge.owners] + edge.places)[timed]] = edge.values[timed]
    soon = times.values < next_open[rows] + np.where(before_dividends[rows], SAME_TIME, -SAME_TIME)
    moves = np.fmax(sign[rows] * (near - spot[rows]), sign[rows] * (spot[rows] - beyond)) / np.abs(spot[rows])
    distance = np.full(len(times), np.nan)
    np.fmin.at(distance, rows[soon], moves[soon])
    return distance
