"""What happens on a date. Values move to the grid of the stretch that ends there, and the date's rule acts on them."""

from collections.abc import Callable

import numpy as np

from batches.launches.dated import EXERCISE_THROUGHOUT, Stretch
from batches.launches.launch import FAR
from batches.table.arrays import Floats, Ints, Mask
from cpu_fallback.dated.grid import Grid, Layer, origin_at_start
from cpu_fallback.dated.rule import HELD, PAID_AFTER, SOURCES, Rule
from cpu_fallback.interpolate import interpolate_layer, share_above

_HALVINGS, _MOST_SWITCHES = 30, 4  # of a cell, and in one


def _cubic(prices: Floats, values: Floats) -> Callable[[Floats], Floats]:
    """In the price, through four nodes along the first axis."""
    c = values.copy()
    for order in range(1, 4):
        c[order:] = np.diff(c[order - 1 :], axis=0) / (prices[order:] - prices[:-order])
    return lambda at: c[0] + (at - prices[0]) * (c[1] + (at - prices[1]) * (c[2] + (at - prices[2]) * c[3]))


class Date:
    def __init__(self, grid: Grid, later: Stretch) -> None:
        """A row whose `later` stretch has no steps is at expiry."""
        self.grid, self.terms, self.stretch, self.later = grid, grid.terms, grid.stretch, later
        self.rule = Rule(grid.terms, grid.stretch, later.steps == 0)

    def _carry(self, layer: Layer) -> Floats:
        """A layer of the later stretch on these nodes, taken a little past its barriers, and linear past its band."""
        grid, dividend, (low, high) = self.grid, self.stretch.dividend, layer.ends
        jumps = (self.terms.drops > 0) & (dividend > 0)
        risky = np.where(jumps, self.rule.after(grid.prices), grid.prices)
        coordinates = np.where(jumps, grid.coordinate.of(risky), grid.coordinates)
        places = (coordinates - origin_at_start(self.later)) / self.later.spacing
        within = np.clip(places, low - 3 * layer.on_barrier[0], high + 3 * layer.on_barrier[1])
        values = interpolate_layer(layer.values, within, low, high)[0]
        edges = grid.coordinate.price_at(origin_at_start(self.later) + layer.ends * self.later.spacing)
        for beyond, edge, slope, on_barrier in zip(
            (places < low, places > high), edges, layer.end_slopes, layer.on_barrier, strict=True
        ):
            values += np.where(beyond & ~on_barrier, slope * (risky - edge), 0)
        # The share cannot drop below zero, which is a kink of its own.
        from_ruin = grid.nodes - grid.node_at(dividend)
        kink = (share_above(from_ruin) - (from_ruin > 0)) * layer.end_slopes[0] * (grid.prices - dividend)
        return values + np.where(jumps & (grid.prices[0] < dividend), kink, 0)

    def _decide(
        self, held: Floats, waited: Floats, choose: Callable[[Rule, Floats, Floats], Ints]
    ) -> tuple[Floats, Floats]:
        """The values of the sources chosen, and where exercise begins and ends.

        Where the case switches between two nodes, the four around get weights for the kink or the jump.
        """
        grid, prices = self.grid, self.grid.prices
        cases = self.rule.case_of(prices, sources := choose(self.rule, prices, held))
        values, region = self.rule.value_of(sources, prices, held, waited), np.full((2, len(grid.last)), FAR)
        cell, row = np.nonzero((cases[1:] != cases[:-1]) & (grid.nodes[1:] <= grid.last) & (self.terms.smooth > 0))
        side, offsets = self.terms.sign[row].astype(int), np.arange(-1, 3)[:, None]
        node = cell + (side < 0)  # the search runs into the money
        start, was = prices[node, row], cases[node, row]
        switches: list[tuple[Ints, Floats, Mask, Mask]] = []
        while len(row) and len(switches) < _MOST_SWITCHES:
            rule, last = self.rule.take(row), grid.last[row]
            around = np.clip(np.minimum(node, node + side), 1, last - 2) + offsets, row
            held_at, end, now = (
                _cubic(prices[around], held[around]),
                prices[node + side, row],
                cases[node + side, row],
            )
            for _ in range(_HALVINGS):
                middle = (start + end) / 2
                same = (found := rule.case_of(middle, choose(rule, middle, held_at(middle)))) == was
                start, end, now = (
                    np.where(same, middle, start),
                    np.where(same, end, middle),
                    np.where(same, now, found),
                )

            coordinate = rule.terms.coordinate.of(end)
            place, beside = (coordinate - rule.stretch.origin) / rule.stretch.spacing, node + side * offsets
            at = np.clip(beside, 0, last), row
            after, before = (rule.value_of(each % SOURCES, prices[at], held[at], waited[at]) for each in (now, was))
            weights = (share_above(side * (beside - place)) - (offsets > 0)) * (beside == at[0])
            np.add.at(values, at, weights * (after - before))

            level = side * np.where(rule.terms.american, end + rule.stretch.escrow, rule.after(end))
            switches.append((row, level, now % SOURCES >= PAID_AFTER, now % SOURCES == HELD))
            more = now != cases[node + side, row]
            row, node, side, start, was = (each[more] for each in (row, node, side, end, now))
        from_the_start = np.where(self.terms.sign > 0, sources[0], sources[-1]) >= PAID_AFTER
        region[0, from_the_start] = -FAR
        if switches:
            row, level, enters, leaves = map(np.concatenate, zip(*switches, strict=True))
            np.minimum.at(region[0], row[enters], level[enters])
            leaves &= level >= region[0, row]
            np.minimum.at(region[1], row[leaves], level[leaves])
        near, far = np.where(region < FAR, self.terms.sign * region, FAR)
        return values, np.array([np.where(from_the_start, grid.furthest_out, near), far])

    def apply(self, layers: list[Layer]) -> tuple[Floats, Floats, Floats]:
        """The live and the waiting values, and the exercise region, from the later stretch's `layers`."""
        grid, rule, knock_in = self.grid, self.rule, self.terms.knock_in.any()
        live: Floats = np.zeros_like(grid.prices)
        waiting: Floats = live + self.terms.rebate
        if layers:
            live = np.where(rule.expiry, live, self._carry(layers[0]))
            waiting = np.where(rule.expiry, waiting, self._carry(layers[1])) if knock_in else waiting
            # Interpolation must not take the value under the payoff.
            exercised = ~rule.expiry & (self.later.events.astype(int) & EXERCISE_THROUGHOUT > 0)
            live = np.where(exercised, np.maximum(live, grid.payoff(rule.after(grid.prices))), live)
        if knock_in:
            waiting, _ = self._decide(live, waiting, Rule.waiting)
        live, region = self._decide(live, live, Rule.live)
        return live, waiting, region
