"""The lattice for everything with dates, barriers, curves or another process. Each stretch has its own grid."""

import numpy as np

from batches.launches.dated import RESULTS, Stretch, Terms
from batches.launches.launch import FAR, Launch
from batches.launches.local_variance import LocalVariance
from batches.table.arrays import Floats, Ints
from cpu_fallback.dated.dates import Date
from cpu_fallback.dated.grid import Grid, Layer, origin_at_start
from cpu_fallback.dated.pasting import distance_to_boundary, read_time_value
from cpu_fallback.dated.steps import Steps
from cpu_fallback.interpolate import gather, interpolate_layer

_ON_BARRIER = 1e-300  # a time value that is none, and yet not 0


def value(launch: Launch, fields: Floats) -> Floats:
    terms = Terms(*fields[: len(Terms._fields)])
    table = fields[len(Terms._fields) :].reshape(-1, len(Stretch._fields), fields.shape[1])
    results = np.full((launch.results, fields.shape[1]), FAR)
    layers: list[Layer] = []
    later, local = None, LocalVariance(launch.shared, terms.table) if terms.table[0] >= 0 else None
    for index in reversed(range(len(table))):
        if not (running := table[index, 0] > 0).any():
            continue
        # A contract with fewer stretches idles on the grid of its first until its own expiry comes.
        stretch = Stretch(*np.where(running, table[index], table[0]))._replace(steps=table[index, 0])
        grid = Grid(terms, stretch)
        live, waiting, region = Date(grid, later or stretch._replace(steps=0 * stretch.steps)).apply(layers)
        steps = Steps(grid, local)
        layers, later = steps.roll_back(live, waiting), stretch
        if launch.margin:
            edges = np.vstack([np.where(terms.american, _american_region(steps, layers[0]), FAR), region])
            results[RESULTS + 4 * index : RESULTS + 4 * index + 4] = np.where(running, edges, FAR)
    results[:RESULTS] = np.where(terms.knock_in, _read_out(steps, layers[1]), _read_out(steps, layers[0]))
    return results


def _time_value(steps: Steps, layer: Layer) -> Floats:
    """With rounding taken out. An end on a barrier does not count as exercised: the value does not paste there."""
    payoff = steps.grid.payoff(steps.price())
    over = layer.values - payoff
    on_barrier = ((steps.grid.nodes == layer.ends[:, None]) & layer.on_barrier[:, None]).any(axis=0)
    return np.where(
        over > 1e-13 * (np.abs(payoff) + np.abs(steps.grid.payoff(steps.escrow))), over, on_barrier * _ON_BARRIER
    )


def _american_region(steps: Steps, live: Layer) -> Floats:
    """The near and far edge of the exercise region, coming from out of the money."""
    grid, time_value, cost = steps.grid, _time_value(steps, live), steps.cost()
    side = steps.terms.sign.astype(int)
    start, end = np.where(side > 0, live.ends, live.ends[::-1])
    length = (end - start) * side
    exercised = (
        (gather(time_value, start + side * grid.nodes) <= 0)
        & (grid.nodes > 0)
        & (grid.nodes < length)
        & steps.exercised
    )
    first = exercised.argmax(axis=0)
    beyond = (~exercised & (grid.nodes > first)).argmax(axis=0)

    def beside(node: Ints, away: Ints) -> Floats:
        second, third = node + 2 * away, node + 3 * away
        nearer, further = (gather(cost, at) * gather(steps.steepness, node + away) / 3 for at in (node + away, second))
        fitted = 2 - distance_to_boundary(
            gather(time_value, second), gather(time_value, third), further, nearer - further
        )
        nodes_on = np.where((third >= live.ends[0]) & (third <= live.ends[1]), fitted, 0.5)
        coordinate = steps.stretch.origin + (node + away * nodes_on) * steps.stretch.spacing
        return grid.coordinate.price_at(coordinate) * steps.frame + steps.escrow

    found = exercised.any(axis=0)
    at_barrier = np.where(side > 0, *live.on_barrier[::-1]) & (grid.payoff(steps.price(end)) > steps.terms.rebate)
    near = np.where(found, beside(start + side * first, -side), np.where(at_barrier, steps.price(end), FAR))
    near = np.where(found & (first == 1) & (gather(time_value, start) <= _ON_BARRIER), grid.furthest_out, near)
    return np.array([near, np.where(found & (length - beyond > 2), beside(start + side * (beyond - 1), side), FAR)])


def _read_out(steps: Steps, layer: Layer) -> Floats:
    """The value, its first two derivatives in the spot, and whether the boundary is among the nodes around that."""
    grid, terms, (low, high), spacing = steps.grid, steps.terms, layer.ends, steps.stretch.spacing
    position = -origin_at_start(steps.stretch) / spacing
    jet = interpolate_layer(layer.values, position, low, high, 2)

    exercised = steps.exercised & (terms.knock_in == 0) & (terms.smooth > 0)
    time_value = _time_value(steps, layer)
    held = gather(time_value, np.clip(np.floor(position).astype(int) + np.arange(-1, 3)[:, None], low, high)) > 0
    over, beside = read_time_value(gather(time_value, grid.nodes + low), position - low, high - low)
    over_payoff = exercised & (beside | (over[0] == 0))
    value, slope, curvature = np.where(over_payoff, over, jet) / [np.ones_like(spacing), spacing, spacing**2]
    noise = grid.coordinate.noise(terms.spot)
    return np.array(
        [
            value + over_payoff * grid.payoff(terms.spot + steps.escrow),
            slope / noise + over_payoff * terms.shares,
            (curvature - (terms.volatility + grid.coordinate.warp.curvature) * slope) / noise**2,
            exercised & (held != held[0]).any(axis=0),
        ]
    )
