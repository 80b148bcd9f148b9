"""`gpu_lattice.historical_volatility`."""

from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from batches.call.options import whole_number
from batches.errors import BookError


def historical_volatility(closes: ArrayLike, *, window: int | None = None, periods_per_year: float = 252) -> float:
    """The sample standard deviation (n - 1) of log returns, as a decimal per year.

    Args:
        closes: Prices, oldest first. A Series with a date index is put in that order.
        window: Use only this many of the latest returns.
        periods_per_year: How many closes make a year.
    """
    if isinstance(closes, pd.Series) and isinstance(closes.index, pd.DatetimeIndex):
        closes = closes.sort_index()
    try:
        prices = np.asarray(closes, float)
    except (TypeError, ValueError) as error:
        raise BookError(f"closes must be numbers: {error}") from error
    if prices.ndim != 1 or len(prices) < 3:
        found = f"{prices.size} in {prices.ndim} dimensions" if prices.ndim != 1 else len(prices)
        raise BookError(f"The closes must be one series of at least 3 prices. There are {found}.")
    if len(bad := np.flatnonzero(~(np.isfinite(prices) & (prices > 0)))):
        raise BookError(f"Close {bad[0] + 1} is {prices[bad[0]]}. Each must be a number above 0.")
    if not (isinstance(periods_per_year, Real) and 0 < periods_per_year < np.inf):
        raise BookError(f"periods_per_year is {periods_per_year!r}. It must be above 0.")
    returns = np.diff(np.log(prices))
    count = whole_number("window", window, len(returns), least=2) or len(returns)
    return float(returns[-count:].std(ddof=1) * np.sqrt(periods_per_year))
