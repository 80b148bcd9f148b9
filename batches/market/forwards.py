"""The carry that a surface's column `forward` stands for."""

from collections.abc import Callable

import numpy as np

from batches.book.columns import SAME_TIME, DividendModel
from batches.book.contracts import Contracts
from batches.book.dividends import Schedules
from batches.market.surface import Carry
from batches.table.arrays import Floats, Ints

_NEWTON_STEPS = 4  # the forward is all but exponential in the yield


def yields_from(forwards: Carry, numbers: Ints, c: Contracts, dividends_until: Callable[[Floats], Schedules]) -> Floats:
    """Each row's yield, NaN where its underlying has no forward. Between maturities it is read as a curve is."""
    earlier, later, share = forwards.keys.around(numbers, np.nan_to_num(c.maturity))
    first, second = (
        _earned(c, forwards.values[point], forwards.keys.values[point], dividends_until) for point in (earlier, later)
    )
    return np.where(
        later > earlier,
        (first + share * (second - first)) / c.maturity,
        second / forwards.keys.values[later] + 0 * share,
    )


def _earned(c: Contracts, forward: Floats, years: Floats, dividends_until: Callable[[Floats], Schedules]) -> Floats:
    """The yield times `years` at which the share, less the dividends that it pays by then, has that forward."""
    paid = dividends_until(years)
    times = paid.lists(paid.times)
    rows = times.owners
    present = paid.lists(paid.amounts).values * np.exp(-c.accrual(times.values, rows))
    present *= times.values <= years[rows] + SAME_TIME
    # A dividend that drops the share has earned the yield until then. One in escrow earns none.
    held_for = times.values / years[rows] * (c.dividend_model != DividendModel.ESCROWED)[rows]
    wanted, earned = np.log(forward) - c.accrual(years), np.zeros(c.size)
    for _ in range(_NEWTON_STEPS):
        taken = present * np.exp(earned[rows] * held_for)
        left = c.spot - times.total(taken)
        earned = earned + (np.log(left) - earned - wanted) / (1 + times.total(taken * held_for) / left)
    return earned
