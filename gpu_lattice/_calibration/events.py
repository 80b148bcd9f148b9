"""The moves of events, from the step that each leaves in the term structure of variance: docs/clock.md."""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from batches.book.columns import DAYS_A_YEAR
from batches.book.contracts import Contracts
from batches.market.events import EventTimes
from batches.table.arrays import Floats, Ints, Lists, Mask
from batches.table.arrays import groups as rows_by
from gpu_lattice._calibration.grouping import Groups
from gpu_lattice._calibration.inversion import forward_price
from gpu_lattice._calibration.lattice import implied_by
from gpu_lattice._engine.features import Features
from gpu_lattice._pricing.run import Run

_WINDOW = 45 / DAYS_A_YEAR  # within this of an event, the rest of the variance is taken to follow the clock
_NEAREST = 4  # quotes, that give an expiry's variance at the money
_CANNOT_TELL = (
    "The expiries cannot tell the move of the event before this one from the rest of the variance, so it is 0."
)
_SHARED = "Several events fall before this expiry and after the last, so they share its event_move equally."
_TOO_LATE = "An event with no move falls after the last expiry, so that none can tell it."


def with_fitted_moves(run: Run, c: Contracts, usable: Mask, groups: Groups) -> tuple[Contracts, list[str]]:
    """The contracts on a clock on which each family has its own events, all with a move; and a note for each group."""
    clock, events, notes = c.clock[groups.firsts], c.clock.events, [""] * groups.count
    assert events is not None
    firsts = np.unique(groups.families, return_index=True)[1]
    entries = clock[firsts].event_entries(np.full(len(firsts), np.inf))
    places = entries.values.astype(np.intp)
    moments, variances, unknown = (
        entries.holding(events.moments.values[places]),
        events.variances[places],
        events.unknown[places],
    )
    if unknown.any():
        years, weights = groups.maturities, clock.weight(groups.maturities)
        rest = _variances_at_the_money(run, c, usable, groups) - clock.event_variance(years)
        passed = clock.event_entries(
            np.nan_to_num(years)
        ).lengths  # how many of its family's events each has lived through
        for family, members in rows_by(groups.families):
            members = members[~np.isnan(rest[members])]
            own, members = moments.entries(np.array([family])), members[np.argsort(years[members])]
            wanted = np.flatnonzero(unknown[own])
            after = np.searchsorted(passed[members], wanted, "right")  # the first expiry that lives through each
            if len(members) and (after == len(members)).any():
                notes[members[-1]] = _TOO_LATE
            steps = np.unique(after[after < len(members)])
            for step, variance in zip(
                steps, _steps(years[members], weights[members], rest[members], steps), strict=True
            ):
                sharing = own[wanted[after == step]]
                variances[sharing] = np.nan_to_num(variance) / len(sharing)
                note = _CANNOT_TELL if np.isnan(variance) else _SHARED * (len(sharing) > 1)
                notes[members[step]] = f"{note} {notes[members[step]]}".strip()
    fitted = EventTimes(moments, variances, np.zeros(len(variances), bool))
    return c.on(replace(c.clock, events=fitted, schedule=groups.families[groups.of_rows])), notes


def _variances_at_the_money(run: Run, c: Contracts, usable: Mask, groups: Groups) -> Floats:
    """Total, from a line through the nearest quotes that are out of the money. The clock hardly moves those."""
    k, has = np.log(c.strike / forward_price(c)), Features(c)
    plain = usable & ~(has.path | has.digital | has.forward | has.barrier) & ~(c.bid <= 0) & np.isfinite(k)
    rows = np.flatnonzero(plain)
    rows = rows[np.lexsort((np.abs(k[rows]), c.type[rows] * k[rows] < 0, groups.of_rows[rows]))]
    rows = rows[Lists(np.bincount(groups.of_rows[rows]), 1.0 * rows).places < _NEAREST]
    volatilities = implied_by(run, c[rows].replace(clock=None, on_clock=None), c.market_price[rows])
    rows, volatilities = rows[~np.isnan(volatilities)], volatilities[~np.isnan(volatilities)]
    found = np.full(groups.count, np.nan)
    for member, places in rows_by(groups.of_rows[rows]):
        order = places[np.argsort(k[rows[places]])]
        found[member] = np.interp(0, k[rows[order]], volatilities[order]) ** 2 * groups.maturities[member]
    return found


def _steps(years: Floats, weights: Floats, variances: Floats, steps: Ints) -> Floats:
    """How much more than the clock explains the variance gains just before each of those expiries. NaN if unknown.

    Near each, the variance is regressed on the clock and on being after each event, with no coefficient below 0.
    """
    found = np.full(len(steps), np.nan)
    years, weights, variances = (np.append(0, each) for each in (years, weights, variances))  # today is an expiry too
    for place, step in enumerate(steps + 1):
        near = np.flatnonzero(
            (years >= min(years[step - 1], years[step] - _WINDOW)) & (years <= max(_WINDOW, years[step] + _WINDOW / 2))
        )
        start, end = near[0], near[-1]
        # The clock's own pace needs one stretch without an event.
        while (
            end - start <= len(inside := steps[(steps >= start) & (steps < end)] + 1) and end - start < len(years) - 1
        ):
            start, end = (start - 1, end) if start else (start, end + 1)
        if end - start > len(inside):
            later = np.arange(start + 1, end + 1)
            terms = np.column_stack([weights[later] - weights[start], later[:, None] >= inside])
            gain = nnls(terms, variances[later] - variances[start])[0][1 + np.searchsorted(inside, step)]
            found[place] = np.clip(variances[step] - variances[step - 1], 0, gain)
    return found


def event_columns(c: Contracts, groups: Groups, fitted: Mask, at_the_money: Floats) -> dict[str, Floats]:
    """`event_move` holds the events since the last expiry that was `fitted`."""
    clock, years = c.clock[groups.firsts], groups.maturities
    so_far, moves = clock.event_variance(years), np.full(groups.count, np.nan)
    for _, members in rows_by(groups.families):
        members = members[fitted[members]]
        members = members[np.argsort(years[members])]
        moves[members] = np.sqrt(np.maximum(np.diff(so_far[members], prepend=0), 0))
    without = np.sqrt(np.maximum(at_the_money**2 * years - so_far, 0) / clock.weight(years))
    return ({} if clock.events is None else {"event_move": moves}) | {"volatility_ex_events": without}
