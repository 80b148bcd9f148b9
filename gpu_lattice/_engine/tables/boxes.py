"""Sorts each set's scenarios into *boxes*, each of which one table can span.

A table spans moves of the spot, the volatility and the rate. All other moves are the same throughout a box. A scenario
that lies far from the rest would stretch a table and blur it, so it goes into a box with its like, or into none.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from batches.book.contracts import Contracts
from batches.launches.tables import MOST_LANES, Moves
from batches.market.shocks import Shocks
from batches.table.arrays import Floats, Ints, Mask, or_else

FEWEST_SCENARIOS = 24  # fewer cost less to price one by one
_SPANNED = {
    "spot_shift",
    "surface_shift",
    "rate_shift",
    "volatility",
    "volatility_factor",
    "volatility_shift",
    "skew_shift",
}
_TAIL = 0.02  # the share of the scenarios at each end that has no say in where the boxes lie
_MARGIN = 1.5  # a box of spots or rates is this much wider than the rest of the scenarios
_LEAST_SPOT_WIDTH, _LEAST_RATE_WIDTH = 0.5, 0.006  # in the log; and a year
_VOLATILITY_WIDTH = 1.0  # in the log
_TYPICAL_VOLATILITY = 0.3  # sets are sorted without a look at their rows, so a shift counts as a share of this
_RUNGS_A_LATTICE = 10  # so many spots of a ladder cost as much as its lattice


class Boxes(NamedTuple):
    """At most one for each set. Each is filled up to a common width with repeats of its last scenario."""

    of_sets: Ints  # each set's box, or -1
    scenarios: Ints  # by box and place
    counts: Ints
    moves: Moves
    middle_rate: Floats  # the rate's move at place 0
    rate_reach: Floats  # how much more it is at place 1
    multiplies: Mask  # whether any of its scenarios has a `volatility_factor`
    common: dict[str, Floats]  # the moves that a table does not span, by box
    direct_cost: Floats  # in lattices, of one row without a table


def by_set(c: Contracts, shocks: Shocks) -> Shocks:
    """With only the sets that these rows are in. Where moves depend on the maturity, each maturity makes a set."""
    keys = np.arange(c.size) if shocks.sets is None else shocks.sets
    if shocks.maturities is not None:
        keys = keys * c.size + np.unique(np.nan_to_num(c.maturity), return_inverse=True)[1]
    _, rows, sets = np.unique(keys, return_index=True, return_inverse=True)
    if shocks.maturities is None:
        return replace(shocks, moves={name: moves[keys[rows]] for name, moves in shocks.moves.items()}, sets=sets)
    moves = shocks.at(rows[:, None], np.arange(shocks.scenarios), c.maturity[rows, None])
    return replace(shocks, moves=moves, sets=sets, maturities=None)


def boxes_of(shocks: Shocks) -> Iterator[Boxes]:
    """The first box of each set, then the second, and so on. `shocks` come from `by_set`."""
    moves, rates = _spanned(shocks)
    log_volatility = np.log(np.maximum(_TYPICAL_VOLATILITY * moves.factor + moves.shift, 1e-6))
    keys = [
        *(np.nan_to_num(values, nan=np.inf) for name, values in shocks.moves.items() if name not in _SPANNED),
        moves.factor == 0,
        _panels(moves.log_spot, _LEAST_SPOT_WIDTH, _MARGIN),
        _panels(rates, _LEAST_RATE_WIDTH, _MARGIN),
        _volatility_panels(log_volatility),
    ]
    # Sorting lays each box's scenarios side by side, in the order in which the kernel reads a smile.
    keys = [key for key in keys if any(key.strides) and (key != key[:, :1]).any()]
    in_place = np.broadcast_to(np.arange(shocks.scenarios), rates.shape)
    order = np.argsort(moves.strike_ratio, kind="stable") if "surface_shift" in shocks.moves else in_place
    starts = in_place == 0
    if keys:
        order = np.take_along_axis(order, np.lexsort([np.take_along_axis(key, order, 1) for key in keys]), 1)
    for key in keys:
        sorted_key = np.take_along_axis(key, order, 1)
        starts[:, 1:] |= sorted_key[:, 1:] != sorted_key[:, :-1]
    firsts, order = np.flatnonzero(starts), order.ravel()
    counts = np.diff(firsts, append=starts.size)
    firsts, counts = firsts[counts >= FEWEST_SCENARIOS], counts[counts >= FEWEST_SCENARIOS]
    sets = firsts // shocks.scenarios
    ranks = np.arange(len(sets)) - sets.searchsorted(sets)
    for rank in range(ranks.max(initial=-1) + 1):
        own = np.flatnonzero(ranks == rank)
        width = -(-counts[own].max() // MOST_LANES) * MOST_LANES
        scenarios = order[firsts[own, None] + np.minimum(np.arange(width), counts[own, None] - 1)]
        yield _boxes(shocks, moves, rates, sets[own], scenarios, counts[own])


def _spanned(shocks: Shocks) -> tuple[Moves, Floats]:
    """The moves as the kernel takes them, but for the rate's place; and the rate's moves."""
    shape = next(iter(shocks.moves.values())).shape

    def given(name: str, otherwise: float = 0) -> Floats:
        return (
            or_else(shocks.moves[name], np.full(1, otherwise))
            if name in shocks.moves
            else np.full((1, 1), otherwise, float)
        )

    spot_factor, factor, shift = 1 + given("spot_shift"), given("volatility_factor", 1), given("volatility_shift")
    if "volatility" in shocks.moves:  # a level takes the place of the row's own
        factor, shift = factor * np.isnan(shocks.moves["volatility"]), shift + factor * given("volatility")
    ratio = 1 / (1 + given("surface_shift"))
    moves = Moves(np.log(spot_factor), spot_factor, factor, shift, given("skew_shift"), np.zeros(1), ratio)
    # A move that is not given takes no memory.
    return Moves._make(np.broadcast_to(move, shape) for move in moves), np.broadcast_to(given("rate_shift"), shape)


def _bulk(values: Floats) -> tuple[Floats, Floats]:
    """The middle and the width of each set's values without their tails."""
    in_order, cut = np.sort(values, axis=1), int(_TAIL * values.shape[1])
    low, high = in_order[:, cut, None], in_order[:, -1 - cut, None]
    return (low + high) / 2, high - low


def _panels(values: Floats, least_width: float, margin: float) -> Floats:
    """0 for the bulk of a set's scenarios. A set that is narrower than the least width is all in that."""
    if not len(wide := np.flatnonzero(~(np.ptp(values, axis=1) <= least_width))):
        return np.broadcast_to(0.0, values.shape)
    panels, (middle, width) = np.zeros(values.shape), _bulk(values[wide])
    panels[wide] = np.rint((values[wide] - middle) / np.maximum(margin * width, least_width))
    return panels


def _volatility_panels(logs: Floats) -> Floats:
    """More points make up for a wide range of spots, but a wide range of volatilities must be cut up."""
    panels = np.zeros(logs.shape)
    if len(wide := np.flatnonzero(np.ptp(logs, axis=1) > _VOLATILITY_WIDTH)):
        middle, width = _bulk(logs[wide])
        panels[wide] = np.floor((logs[wide] - middle) / _VOLATILITY_WIDTH + (width // _VOLATILITY_WIDTH + 1) / 2)
    return panels


def _boxes(shocks: Shocks, moves: Moves, rates: Floats, sets: Ints, scenarios: Ints, counts: Ints) -> Boxes:
    places, of_sets = sets[:, None] * rates.shape[1] + scenarios, np.full(len(rates), -1)
    of_sets[sets] = np.arange(len(sets))
    as_given = places.shape == rates.shape and (scenarios == np.arange(scenarios.shape[1])).all()

    def gathered(move: Floats) -> Floats:
        if as_given:
            return move
        return move.take(places) if any(move.strides) else np.broadcast_to(move[0, 0], places.shape)

    moves, rates = Moves._make(map(gathered, moves)), gathered(rates)
    middle, reach = (rates.max(axis=1) + rates.min(axis=1)) / 2, np.ptp(rates, axis=1) / 2
    if reach.any():
        moves = moves._replace(rate_place=(rates - middle[:, None]) / np.where(reach > 0, reach, 1)[:, None])
    # Scenarios that differ only in the spot share a lattice anyway. Unlike ones all but never have the same mixture.
    moved = [move for move in (moves.factor, moves.shift, moves.skew, rates, moves.strike_ratio) if any(move.strides)]
    mixture = sum((np.pi**power * move for power, move in enumerate(moved)), np.zeros(places.shape))
    ladders = 1 + np.count_nonzero(np.diff(np.sort(mixture, axis=1), axis=1), axis=1)
    cost = ladders + (counts - ladders) / _RUNGS_A_LATTICE
    common = {name: values.take(places[:, 0]) for name, values in shocks.moves.items() if name not in _SPANNED}
    factors = gathered(shocks.moves.get("volatility_factor", np.broadcast_to(1.0, (len(of_sets), shocks.scenarios))))
    multiplies = (np.fmin.reduce(factors, axis=1) < 1) | (np.fmax.reduce(factors, axis=1) > 1)
    return Boxes(of_sets, scenarios, counts, moves, middle, reach, multiplies, common, cost)
