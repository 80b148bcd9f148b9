"""`volatility`."""

from typing import Any

import numpy as np
import pandas as pd

from batches.book.columns import DAYS_A_YEAR
from batches.call.uris import shown
from batches.errors import BookError
from batches.market.side_table import SideTable
from gpu_lattice._calibration.history import historical_volatility
from gpu_lattice._cli import terminal
from gpu_lattice._cli.session import hints_from


def volatility_of_file(path: str, flags: dict[str, Any]) -> float:
    table = SideTable("closes", path, hints_from(flags))
    closes = table.numbers("close", may_be_empty=True)
    table.refuse(closes <= 0, "close", "It must be above 0.")
    if (gaps := np.isnan(closes)).any():
        terminal.say(f"{gaps.sum():,} rows have no close, and are left out.")
        table.keep(np.flatnonzero(~gaps))
        closes = closes[~gaps]
    dates = None
    if table.has("date"):
        table.require_distinct({"date": (days := table.numbers("date"))})
        dates = pd.DatetimeIndex(days.astype(int).astype("datetime64[D]"))
        apart, periods = np.median(np.diff(np.sort(days))) if len(days) > 1 else 1, flags["periods_per_year"]
        if apart >= 5 and apart * periods > 2 * DAYS_A_YEAR:
            raise BookError(
                f"The closes are {apart:g} days apart, so a year does not have {periods:g} of them. "
                f"Add --periods-per-year {DAYS_A_YEAR / apart:.0f}."
            )
    elif flags["window"] is not None and flags["order"] is None:
        raise BookError(
            f"{shown(path)} has no dates to tell its latest closes by. Add --order newest-first, or oldest-first."
        )
    elif flags["order"] == "newest-first":
        closes = closes[::-1]
    series = pd.Series(closes, dates)
    return historical_volatility(series, window=flags["window"], periods_per_year=flags["periods_per_year"])
