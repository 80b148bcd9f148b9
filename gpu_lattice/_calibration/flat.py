"""One volatility for each group of quotes: a sweep over a grid, then Gauss-Newton steps off it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from batches.table.arrays import Floats, Ints, Lists
from gpu_lattice._calibration.quotes import Quotes

FEWEST_QUOTES = 1
_SETTLED, _MOST_ROUNDS = 2e-6, 30
_PRICES_AT_ONCE = 2**21  # which bounds the memory


def fit(
    quotes: Quotes, grid: Floats, price_at: Callable[[Floats, str], Floats], on_grid: Callable[[Ints], Floats]
) -> dict[str, Any]:
    """`price_at(volatilities, output)` values each quote's contract; a NaN volatility leaves it out.

    `on_grid(rows)` prices some of them at every point of the grid at once, so that a fine grid can share lattices.
    """

    def error(prices: Floats) -> Floats:
        return np.sqrt(quotes.total(quotes.weights * (prices - quotes.prices) ** 2) / quotes.total(quotes.weights))

    squares, step_of_rows = np.zeros((quotes.group_count, len(grid))), max(_PRICES_AT_ONCE // len(grid), 1)
    for first in range(0, quotes.size, step_of_rows):
        rows = np.arange(first, min(first + step_of_rows, quotes.size))
        misses = on_grid(rows) - quotes.prices[rows, None]
        np.add.at(squares, quotes.groups[rows], quotes.weights[rows, None] * misses**2)
    errors = np.sqrt(squares.T / quotes.total(quotes.weights))
    # Beyond the least and the greatest implied volatility every miss grows, so they bracket the best fit.
    low, high = quotes.extreme(np.fmin, quotes.volatilities), quotes.extreme(np.fmax, quotes.volatilities)
    volatility = np.clip(grid[np.nan_to_num(errors, nan=np.inf).argmin(axis=0)], low, high)
    moving = high - low > _SETTLED
    for _ in range(_MOST_ROUNDS):
        if not moving.any():
            break
        tried = np.where(moving, volatility, np.nan)[quotes.groups]
        miss, vega = price_at(tried, "price") - quotes.prices, price_at(tried, "vega")
        step = -quotes.total(quotes.weights * miss * vega) / quotes.total(quotes.weights * vega**2)
        low, high = np.where(moving & ~(step <= 0), volatility, low), np.where(moving & (step < 0), volatility, high)
        inside = (volatility + step >= low - _SETTLED) & (volatility + step <= high + _SETTLED)
        step = np.where(moving, np.where(inside, step, (low + high) / 2 - volatility), 0)
        volatility, moving = volatility + step, np.abs(step) > _SETTLED
    return {
        "volatility": volatility,
        "fit_error": error(price_at(volatility[quotes.groups], "price")),
        "grid": Lists.of_matrix(np.tile(grid, (len(volatility), 1))),
        "grid_error": Lists.of_matrix(errors.T),
    }
