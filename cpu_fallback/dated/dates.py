"""What happens on a date. Values move to the grid of the stretch that ends there, and the date's events act on them."""

import numpy as np

from batches.arrays import Floats, Mask
from batches.launches.dated import EXERCISE_DATE, EXERCISE_THROUGHOUT, WATCH_DATE
from batches.launches.launch import FAR
from cpu_fallback.dated.grid import Grid, Layer
from cpu_fallback.interpolate import interpolate_layer, share_above


class Date:
    def __init__(self, grid: Grid) -> None:
        self.grid, self.terms, self.stretch = grid, grid.terms, grid.stretch
        self.before = grid.prices + self.stretch.escrow
        self.after = np.maximum(self.before - self.stretch.dividend, np.where(self.terms.drops, 0, -np.inf))

    def _node_after(self, level: Floats) -> Floats:
        """The node whose price is `level` once the dividend is paid."""
        return self.grid.node_at(level + self.stretch.dividend - self.stretch.escrow)

    def _between(self, lower: Floats, upper: Floats) -> Floats:
        grid = self.grid
        return (lower < upper) * (grid.share_above(grid.nodes - lower) - grid.share_above(grid.nodes - upper))

    def _knocked_out(self) -> Floats:
        """The rebate, or for an American the payoff just before if that is more, with weights for the kink between."""
        grid, terms = self.grid, self.terms
        paying = grid.share_above(
            terms.sign
            * (grid.nodes - self._node_after((terms.rebate - terms.cash) / terms.shares - self.stretch.dividend))
        )
        return terms.rebate + np.where(terms.american, paying * (grid.payoff(self.before) - terms.rebate), 0)

    def pay(self) -> tuple[Floats, Floats]:
        """The live and the waiting values at expiry."""
        terms, watched, call = self.terms, self.grid.happens(WATCH_DATE), self.terms.sign > 0
        low = np.where(watched, self._node_after(terms.watched_lower), -FAR)
        high = np.where(watched, self._node_after(terms.watched_upper), FAR)
        # Exercised before a dividend on the last day. A knock-in must be hit first: `apply`.
        early = call & (terms.american > 0) & (terms.knock_in == 0)
        strike = self._node_after(terms.pays_from - early * self.stretch.dividend)
        start, end = np.where(call, strike, -FAR), np.where(call, FAR, strike)
        payoff = self.grid.payoff(np.where(early, self.before, self.after))
        paid, safe = self._between(start, end), self._between(low, high)
        paid_safe = self._between(np.maximum(low, start), np.minimum(high, end))
        untouched = np.where(terms.touch, 0, payoff)
        knocked = untouched * paid_safe + self._knocked_out() * (1 - safe)
        differs = (terms.american == 0) | (terms.rebate > 0) | ((self.stretch.dividend > 0) & ~call)
        knocks_out = watched & (terms.knock_in == 0) & differs
        return np.where(knocks_out, knocked, untouched * paid), payoff * (paid - paid_safe) + terms.rebate * safe

    def carry(self, layer: Layer, origin: Floats, spacing: Floats) -> Floats:
        """A layer of the later stretch on these nodes, taken a little past its barriers."""
        jumps = (self.terms.drops > 0) & (self.stretch.dividend > 0)
        coordinates = np.where(jumps, self.grid.coordinate.of(self.after), self.grid.coordinates)
        low, high = layer.ends
        places = np.clip(
            (coordinates - origin) / spacing, low - 3 * layer.on_barrier[0], high + 3 * layer.on_barrier[1]
        )
        values = interpolate_layer(layer.values, places, low, high)[0]
        # The share cannot drop below zero, which is a kink of its own.
        from_ruin = self.grid.nodes - self._node_after(np.zeros_like(origin))
        kink = (share_above(from_ruin) - (from_ruin > 0)) * layer.end_slopes[0] * (self.before - self.stretch.dividend)
        return values + np.where(jumps & (self.before[0] < self.stretch.dividend), kink, 0)

    def _cut(self, values: Floats, rows: Mask, levels: tuple[Floats, Floats], outside: tuple[Floats, Floats]) -> Floats:
        if not rows.any():
            return values
        low, high = (self.grid.share_above(self.grid.nodes - self._node_after(level)) for level in levels)
        return np.where(rows, (low - high) * values + (1 - low) * outside[0] + high * outside[1], values)

    def _exercise(self, values: Floats, rows: Mask, prices: Floats) -> tuple[Floats, Floats]:
        """The larger of holding and exercising, with weights for the kinks; and the exercise region's edges."""
        grid, terms, region = self.grid, self.terms, np.full((2, len(rows)), FAR)
        if not rows.any():
            return values, region
        gain = grid.payoff(prices) - values
        in_the_money = grid.share_above(terms.sign * (grid.nodes - self._node_after(terms.pays_from)))
        values = values + rows * np.maximum(gain, 0) * np.where(terms.digital, in_the_money, 1)

        gains = gain > 1e-12 * (np.abs(terms.cash) + np.abs(terms.spot))
        node, contract = np.nonzero(
            (gains[1:] != gains[:-1]) & (grid.nodes[1:] <= grid.last) & rows & (terms.digital == 0)
        )
        # The straight line's root, moved for the curvature.
        before, left, right, after = gain[np.clip(node + np.arange(-1, 3)[:, None], 0, grid.last[contract]), contract]
        straight = np.clip(left / (left - right), 0, 1)
        part = np.clip(
            straight - straight * (1 - straight) * (before + after - left - right) / (4 * (left - right)), 0, 1
        )
        rising = np.where(gains[node + 1, contract], 1, -1)
        for offset in range(-1, 3):
            kept = (node + offset >= 0) & (node + offset <= grid.last[contract]) & (terms.smooth[contract] > 0)
            at = (node[kept] + offset, contract[kept])
            np.add.at(values, at, (rising * (share_above(offset - part) - (offset > 0)))[kept] * gain[at])

        # Signed so that a larger level is further in the money.
        sign = terms.sign[contract]
        level = sign * (prices[node, contract] + part * (prices[node + 1, contract] - prices[node, contract]))
        enters = rising == sign
        np.minimum.at(region[0], contract[enters], level[enters])
        leaves = ~enters & (level >= region[0, contract])
        np.minimum.at(region[1], contract[leaves], level[leaves])
        return values, np.where(region < FAR, terms.sign * region, FAR)

    def apply(
        self, live: Floats, waiting: Floats, later_events: Floats, carried: Mask
    ) -> tuple[Floats, Floats, Floats]:
        """Rows that are not `carried` from a later stretch are at expiry. Also returns the exercise region."""
        grid, terms, knock_in, drops = self.grid, self.terms, self.terms.knock_in > 0, self.stretch.dividend > 0
        exercised = carried & (later_events.astype(int) & EXERCISE_THROUGHOUT > 0)
        live = np.where(exercised, np.maximum(live, grid.payoff(self.after)), live)
        live, region = self._exercise(live, carried & grid.happens(EXERCISE_DATE), self.after)

        watched, on_dates = carried & grid.happens(WATCH_DATE), (terms.watched_lower, terms.watched_upper)
        ended = grid.ended(self.before, self.after, -1), grid.ended(self.before, self.after, 1)
        out = self._knocked_out()
        live = self._cut(live, drops | (watched & knock_in), (terms.live_lower, terms.live_upper), ended)
        waiting = self._cut(waiting, drops & knock_in, (terms.waiting_lower, terms.waiting_upper), (live, live))
        waiting = self._cut(waiting, watched & knock_in, on_dates, (live, live))
        # At expiry `pay` has knocked out already, unless a touch has just overwritten that.
        overwritten = drops & (terms.touch > 0) & grid.happens(WATCH_DATE)
        live = self._cut(live, (watched | overwritten) & ~knock_in, on_dates, (out, out))
        early = (carried | knock_in) & drops & (terms.american > 0) & (terms.sign > 0)
        live, before = self._exercise(live, early, self.before)
        return live, waiting, np.where(terms.american, before, region)
