"""Moves of one point of the market: a smile of the surface, a point of a curve, or a dividend.

A point's *place* counts from 0 among those of its own underlying, curve or contract. So one move serves a whole book.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from batches.book.contracts import Contracts
from batches.book.dividends import Schedules
from batches.market.curve import Curve, Curves
from batches.market.keys import Keys
from batches.market.shocks import Shocks, shocked
from batches.market.surface import Surface
from batches.table.arrays import Floats, Ints, Lists

Move = Callable[[Contracts, int, float], Contracts]  # of the point at one place, by so much


@dataclass(frozen=True, kw_only=True)
class PointShock(Shocks):
    """One scenario, in which a point of the market moves. No column of a contract stands for that."""

    move: Move
    place: int
    size: float

    @property
    def scenarios(self) -> int:
        return 1

    def applied(self, c: Contracts, rows: Ints, scenarios: Ints) -> Contracts:
        return self.move(unmoved := c[rows], self.place, self.size).replace(unmoved=unmoved)


def raised(surface: Surface, moves: Floats) -> Surface:
    """With each smile higher by its entry of `moves`."""
    points = surface.points
    entries = Lists.of_ranges(points.starts, points.ends - points.starts)
    taken = entries.values.astype(np.intp)
    strikes = Keys(entries.starts, entries.ends + 1, points.values[taken])
    volatilities = surface.volatilities[taken] + moves.repeat(entries.lengths)
    return Surface(surface.smiles, strikes, volatilities, surface.forwards)


def read_from(surface: Surface, c: Contracts) -> Floats:
    """The volatility that each row would take from this surface, in place of its own."""
    return surface.at(c.smiles.number, c.maturity, c.smiles.strike, c.clock if c.has("clock") else None)


def with_smile_moved(c: Contracts, place: int, move: float) -> Contracts:
    """`move` is added to the whole smile."""
    smiles = c.smiles.surface.smiles
    moved, moves = smiles.starts + place, np.zeros(len(smiles.values))
    moves[moved[moved < smiles.ends]] = move
    surface = raised(c.smiles.surface, moves)
    volatility = read_from(surface, c)
    return _model_made_again(c.replace(volatility=volatility), surface=surface, volatility=volatility)


def with_surface_moved(c: Contracts, place: int, move: float) -> Contracts:
    """In parallel, as for vega. The surface is then a single point."""
    return shocked(c, volatility_shift=np.full(c.size, move))


def with_curve_point_moved(c: Contracts, place: int, move: float) -> Contracts:
    """`move` is added to minus the log of the discount factor, which is the zero rate times the point's maturity."""
    assert c.curve is not None
    times = c.curve.times
    curves = (
        Curve(times[own], accruals[own] + move * (np.arange(own.sum()) == place))
        for own, accruals in zip(c.curve.own[1:], c.curve.accruals[1:], strict=True)
    )
    return _model_made_again(c.on_curves(Curves.of(tuple(curves)), c.curve_number))


def with_dividend_moved(c: Contracts, place: int, move: float) -> Contracts:
    """`move` is a share of the spot, and is added to the amount."""

    def moved(paid: Schedules) -> Schedules:
        amounts, rows = paid.lists(paid.amounts), np.flatnonzero(paid.counts > place)
        amounts.values[amounts.starts[rows] + place] += move * c.spot[rows]
        return Schedules(amounts.starts, amounts.lengths, paid.lists(paid.times).values, amounts.values)

    on_surface = {"dividends": moved(c.smiles.dividends)} if c.has("smiles") else {}
    return _model_made_again(c.replace(dividends=moved(c.dividends)), **on_surface)


def _model_made_again(c: Contracts, **changes: Any) -> Contracts:
    """Tables of local variance are kept with the smiles, and were made for the market as it stood."""
    return c.replace(smiles=replace(c.smiles, derived=defaultdict(dict), **changes)) if c.has("smiles") else c
