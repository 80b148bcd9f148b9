"""The yield of each expiry at which its calls and puts imply the same volatility."""

import numpy as np
import pandas as pd

from batches.book.columns import COLUMNS
from batches.book.contracts import Contracts
from batches.market.shocks import shocked
from batches.table.arrays import Floats, Ints, Mask
from batches.table.arrays import groups as rows_by
from gpu_lattice._calibration.grouping import Groups
from gpu_lattice._calibration.inversion import forward_price
from gpu_lattice._calibration.lattice import implied_by, valued_at
from gpu_lattice._engine.features import Features
from gpu_lattice._pricing.run import Run

_FEWEST_PAIRS, _MOST_PAIRS, _ROUNDS = 2, 32, 6
_SETTLED = 2e-6  # of the forward


def implied_carry(run: Run, c: Contracts, usable: Mask, groups: Groups) -> tuple[Floats, list[str]]:
    """Each group's yield, NaN where the one given must do, and what to say of it."""
    calls, puts = _pairs(c, usable & Features(c).listed, groups.of_rows)
    group, both = groups.of_rows[calls], np.append(calls, puts)
    quoted, size = c[both], groups.count
    spread = np.fmax(quoted.ask - quoted.bid, 1e-4 * quoted.spot).reshape(2, -1)

    # Parity is near enough to start from, also where a high borrow cost leaves some quotes with no volatility at all.
    call, put = quoted.market_price.reshape(2, -1)
    years, at_call = c.maturity[calls], c[calls]
    forward = np.maximum(at_call.strike + (call - put) * np.exp(at_call.accrual(years)), 1e-3 * at_call.spot)
    start = at_call.dividend_yield + np.log(forward_price(at_call) / forward) / years
    yields, voters = _vote(group, size, start, np.hypot(*spread) / (at_call.spot * years))
    moving = ~np.isnan(yields)
    for _ in range(_ROUNDS):
        yields = np.clip(yields, COLUMNS["dividend_yield"].low, COLUMNS["dividend_yield"].high)
        if not len(pairs := np.flatnonzero(moving[group])):
            break
        tried = shocked(quoted, dividend_yield=np.tile(yields[group], 2))[np.append(pairs, pairs + len(calls))]
        volatility = implied_by(run, tried, tried.market_price)
        greeks = valued_at(run, tried, volatility, "vega", "dividend_rho")
        vega, slope = greeks["vega"].reshape(2, -1), (-greeks["dividend_rho"] / greeks["vega"]).reshape(2, -1)
        gap, closing = np.subtract(*volatility.reshape(2, -1)), slope[0] - slope[1]
        step, counts = _vote(group[pairs], size, -gap / closing, np.hypot(*(spread[:, pairs] / vega)) / np.abs(closing))
        yields, voters = yields + np.nan_to_num(step), np.where(moving, counts, voters)
        moving = np.abs(step) * groups.maturities > _SETTLED
    # One pair alone may be stale, and counts only where its family has nothing better.
    most = pd.Series(voters).groupby(groups.families).transform("max").to_numpy()
    return _borrowed(np.where(voters >= np.clip(most, 1, _FEWEST_PAIRS), yields, np.nan), groups)


def _pairs(c: Contracts, usable: Mask, group: Ints) -> tuple[Ints, Ints]:
    """The rows of a call and a put at one strike: in each group, those nearest the money."""
    columns = {"group": group, "strike": c.strike, "type": c.type, "price": c.market_price, "spread": c.ask - c.bid}
    quotes = pd.DataFrame(columns)[usable & ~(c.bid <= 0)].reset_index(names="row")
    quotes = quotes.sort_values("spread", kind="stable").drop_duplicates(["group", "strike", "type"])
    pairs = quotes[quotes["type"] > 0].merge(quotes[quotes["type"] < 0], on=["group", "strike"], suffixes=("", "_put"))
    nearest = pairs.iloc[np.argsort(np.abs(pairs["price"] - pairs["price_put"]).to_numpy(), kind="stable")]
    chosen = nearest.groupby("group").head(_MOST_PAIRS)
    return chosen["row"].to_numpy(), chosen["row_put"].to_numpy()


def _vote(group: Ints, size: int, values: Floats, widths: Floats) -> tuple[Floats, Ints]:
    """Each group's weighted mean of the values that are within their own `widths` of its median, and its count."""
    known = np.isfinite(values) & np.isfinite(widths)
    group, values, widths = group[known], values[known], widths[known]
    order = np.lexsort((values, group))
    # No one pair, however narrow, may carry the median.
    votes = 1 / np.maximum(widths, pd.Series(widths).groupby(group).transform("median").to_numpy())
    totals, median = np.bincount(group, votes, size), np.full(size, np.nan)
    halfway = np.searchsorted(np.cumsum(votes[order]), (np.cumsum(totals) - totals / 2)[totals > 0])
    median[totals > 0] = values[order][halfway]
    weights = (np.abs(values - median[group]) <= widths) / widths**2
    return np.bincount(group, weights * values, size) / np.bincount(group, weights, size), np.bincount(
        group, None, size
    )


def _borrowed(yields: Floats, groups: Groups) -> tuple[Floats, list[str]]:
    """The gaps of a family are read from the rest of it, as a curve is."""
    notes, years = [""] * groups.count, groups.maturities
    for _, members in rows_by(groups.families):
        members = members[np.argsort(years[members])]
        known, gaps = members[~np.isnan(yields[members])], members[np.isnan(yields[members])]
        if len(known):
            within = np.clip(years[gaps], years[known[0]], years[known[-1]])
            yields[gaps] = np.interp(within, years[known], yields[known] * years[known]) / within
        source = "is borrowed from the neighbouring expiries" if len(known) else "is the one given"
        for gap in gaps:
            notes[gap] = f"Too few strikes have both a call and a put, so the carry {source}."
    return yields, notes
