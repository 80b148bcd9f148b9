"""A price against its quotes."""

import numpy as np

from batches.table.arrays import Floats


def quote_miss(price: Floats, bid: Floats, ask: Floats) -> Floats:
    """How far it is above the ask, or (negative) below the bid. NaN without a quote, and for a crossed one."""
    ask = np.where(ask > 0, ask, np.nan)  # an ask of 0 is no offer
    quoted = ((bid > 0) | (ask > 0)) & ~(bid > ask)
    return np.where(quoted, np.fmax(price - ask, 0) + np.fmin(price - bid, 0) + 0 * price, np.nan)
