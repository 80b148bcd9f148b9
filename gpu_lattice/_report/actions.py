"""The positions that need something done before the next business day."""

import numpy as np

from batches.book.columns import DAYS_A_YEAR, SAME_TIME, Exercise
from batches.book.exercise import distance_to_exercise
from batches.table.arrays import Mask
from batches.table.results import BOUNDARY_COLUMNS
from gpu_lattice._risk.part import PRICED_ON, Part

NEAR = 0.02  # of the spot
READ: tuple[str, ...] = (
    *BOUNDARY_COLUMNS,
    "exercise",
    "exercise_now",
    "lower_barrier",
    "upper_barrier",
    "imminent_event_move",
)
READ += PRICED_ON
EXERCISE, ASSIGNED = "Long positions to exercise", "Short positions likely to be assigned"
EXPIRING, BARRIER, ALMOST = (
    "Expiring by the next business day",
    f"Within {NEAR:.0%} of a barrier",
    f"Within {NEAR:.0%} of exercise",
)
EVENT = "Living through an event before the next close"
TITLES = (EXERCISE, ASSIGNED, EVENT, EXPIRING, BARRIER, ALMOST)


def of(part: Part) -> dict[str, Mask]:
    live = part.has_status("ok", "inaccurate") & ~part.failed & (part.units != 0)
    spot, sign, next_open = part.used("spot"), part.choice("type"), part.clock.years_until_next_open()
    lists = {name: part.lists(name) for name in BOUNDARY_COLUMNS}
    before_dividends = (sign > 0) & (part.choice("exercise") == Exercise.AMERICAN)
    # Tonight's event will move the spot, so the boundary after it says nothing about today's spot.
    event = part.numbers("imminent_event_move") > 0
    horizon = np.where(event & ~before_dividends, 2 * SAME_TIME, next_open)
    with np.errstate(all="ignore"):
        distance = distance_to_exercise(lists, sign, spot, horizon, before_dividends, part.dividends, part.volatility)
        barrier = np.fmin(*(np.abs(part.numbers(f"{side}_barrier") / spot - 1) for side in ("lower", "upper")))
    due = distance <= 0
    if "exercise_now" in part.table.column_names:
        due = part.flag("exercise_now")
    found = {
        EXERCISE: due & (part.units > 0),
        ASSIGNED: due & (part.units < 0),
        EVENT: event,
        EXPIRING: part.maturity < next_open + 1 / DAYS_A_YEAR - SAME_TIME,
        BARRIER: barrier <= NEAR,
        ALMOST: ~due & (distance <= NEAR),
    }
    return {title: rows & live for title, rows in found.items()}
