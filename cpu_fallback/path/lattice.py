"""A trinomial lattice whose every node carries a row of averages or extremes. Layers are (nodes, states, contracts)."""

import numpy as np

from batches.call.interrupts import checkpoint
from batches.launches import path
from batches.launches.launch import Launch
from batches.launches.local_variance import LocalVariance, Warp, uneven_branching
from batches.launches.path import PathTerms, Slice
from batches.table.arrays import Floats, Ints
from cpu_fallback.interpolate import interpolate, share_above


def _cubic(around: list[Floats], x: Floats) -> Floats:
    """Through four values at -1 to 2."""
    a, b, c, d = around
    return (x - 1) * (x - 2) * ((x + 1) * b / 2 - x * a / 6) + x * (x + 1) * ((x - 1) * d / 6 - (x - 2) * c / 2)


def _state_of_first_node(now: Slice) -> Ints:
    """Where the states lie on nodes."""
    return np.floor((now.origin - now.state_origin) / now.state_gap + 0.5).astype(int)


class Lattice:
    def __init__(self, terms: PathTerms, shared: Floats) -> None:
        self.terms, self.last_state = terms, terms.states.astype(int) - 1
        self.nodes, self.contracts = np.arange(int(terms.nodes.max()))[:, None, None], np.arange(len(terms.kind))
        self.warp = Warp(terms.warp_scale, terms.warp_lean)
        self.local = LocalVariance(shared, terms.table) if terms.table[0] >= 0 else None
        self.states = np.minimum(np.arange(self.last_state.max() + 1)[:, None], self.last_state)

    def _log_price(self, position: Floats, now: Slice) -> Floats:
        return np.logaddexp(self.warp.plain(position), np.log(now.escrow))

    def _with_escrow(self, position: Floats, now: Slice) -> Floats:
        """The position of the whole price, as an extreme sees it."""
        return np.where(now.escrow > 0, self.warp.of(self._log_price(position, now)), position)

    # Arithmetic, geometric and harmonic means are plain means of the price to the power 1, 0 (its log) and -1.
    def _term(self, position: Floats) -> Floats:
        return np.where(self.terms.power == 0, position, np.exp(self.terms.power * position))

    def _mixed(self, state: Floats, position: Floats, weight: Floats) -> Floats:
        term = self._term(state) + weight * (self._term(position) - self._term(state))
        return np.where(self.terms.power == 0, term, self.terms.power * np.log(term))

    def _gain(self, state: Floats, position: Floats) -> Floats:
        terms = self.terms
        return terms.sign * np.where(terms.floating, np.exp(position) - np.exp(state), np.exp(state) - terms.strike)

    def _share_above(self, distance: Floats) -> Floats:
        return np.where(self.terms.smooth, share_above(distance), distance > 0)

    def _cubic(self, values: Floats, nodes: Floats | Ints, grid: Slice, state: Floats) -> Floats:
        place = np.clip(np.nan_to_num((state - grid.state_origin) / grid.state_gap), 0, self.last_state)
        left = np.clip(place.astype(int), 1, self.last_state - 2)
        return _cubic([values[nodes.astype(int), left + move, self.contracts] for move in (-1, 0, 1, 2)], place - left)

    def _within(self, values: Floats, band: Slice, move: int) -> Floats:
        """Each node's neighbour, which beyond the band repeats its edge."""
        return np.take_along_axis(values, np.clip(self.nodes + move, band.low, band.high).astype(int), axis=0)

    def _chances(self, now: Slice, later: Slice) -> tuple[Floats, Floats]:
        """Of down and up. Under local volatility each node has its own, and the grid's ends their neighbours'."""
        if self.local is None:
            return now.p_down, now.p_up
        inner = np.clip(self.nodes, 1, self.terms.nodes - 2)
        below, here, above = (self.warp.plain(now.origin + (inner + move) * self.terms.gap) for move in (-1, 0, 1))
        variance = self.local.over(now.date, later.date, here + self.terms.log_unit)
        return uneven_branching(variance, now.gain, -np.expm1(below - here), np.expm1(above - here))

    def _before_dividend(self, values: Floats, now: Slice, later: Slice) -> Floats:
        left_over = np.maximum(np.exp(self.warp.plain(now.origin + self.nodes * self.terms.gap)) - now.drop, 1e-300)
        place = np.clip((self.warp.of(np.log(left_over)) - now.origin) / self.terms.gap, later.low, later.high)
        left = np.clip(np.floor(place), later.low + 1, later.high - 2).astype(int)
        # No cubic may span a continuous extreme. Beyond it the values are those of the diagonal.
        throughout, offset = self.terms.kind == path.EXTREME_THROUGHOUT, _state_of_first_node(now)
        beyond = throughout & (place + offset >= self.states)
        inside = np.maximum(np.minimum(left, self.states - offset - 2), later.low.astype(int) + 1)
        left = np.where(throughout & ~beyond, inside, left)
        around = [
            values[node, np.where(beyond, np.clip(node + offset, 0, self.last_state), self.states), self.contracts]
            for node in (left + move for move in (-1, 0, 1, 2))
        ]
        return _cubic(around, place - left)

    def step_back(self, values: Floats, now: Slice, later: Slice) -> Floats:
        (p_down, p_up), (down, same, up) = (
            self._chances(now, later),
            (self._within(values, later, n) for n in (-1, 0, 1)),
        )
        stepped = now.discount * (same + p_down * (down - same) + p_up * (up - same))
        return np.where(now.drop > 0, self._before_dividend(values, now, later), stepped) if now.drop.any() else stepped

    def _chosen(self, held: Floats, paid: Floats, now: Slice) -> Floats:
        """Exercises where it gains. A kink gets weights along whichever axis crosses it more steeply."""
        gains, events = paid - held, now.events.astype(int)
        share: Floats = 1.0 * (gains > 0)
        if (kinks := events & path.KINK > 0).any():
            span = np.clip(self.nodes + 1, now.low, now.high) - np.clip(self.nodes - 1, now.low, now.high)
            across = np.abs(self._within(gains, now, 1) - self._within(gains, now, -1)) / np.maximum(span, 1)
            left, right = np.maximum(self.states - 1, 0), np.minimum(self.states + 1, self.last_state)
            along = np.abs(gains[:, right, self.contracts] - gains[:, left, self.contracts]) / (right - left)
            share = np.where(kinks, share_above(gains / np.maximum(np.maximum(across, along), 1e-300)), share)
        return np.where(events & (path.EXERCISE | path.EXPIRY), held + share * gains, held)

    def fix_average(self, values: Floats, now: Slice, earlier: Slice) -> Floats:
        events, position = now.events.astype(int), self._log_price(now.origin + self.nodes * self.terms.gap, now)
        state = earlier.state_origin + self.states * earlier.state_gap
        if now.weight.any():
            values = np.where(
                now.weight > 0, self._cubic(values, self.nodes, now, self._mixed(state, position, now.weight)), values
            )
        if not events.any():
            return values
        paid = self._gain(self._mixed(state, position, now.paid_weight), position)
        paid = np.where(events & path.EXERCISE_BEFORE, np.maximum(paid, self._gain(state, position)), paid)
        return self._chosen(np.where(events & path.EXPIRY, 0, values), paid, now)

    def fix_extreme(self, values: Floats, now: Slice, earlier: Slice) -> Floats:
        terms, events, position = self.terms, now.events.astype(int), now.origin + self.nodes * self.terms.gap
        throughout, fixes, expiry = terms.kind == path.EXTREME_THROUGHOUT, now.weight > 0, events & path.EXPIRY > 0
        state = now.state_origin + self.states * now.state_gap
        paid_on = self.warp.plain(np.where((state - terms.least) * terms.gap > 0, state, terms.least))
        gain, reached = self._gain(paid_on, self._log_price(position, now)), self._with_escrow(position, now)
        # Mostly the extreme keeps the last payoff above zero, and it then goes on smoothly beyond.
        unfloored = expiry & ((terms.floating == 0) | throughout | fixes)
        values = np.where(unfloored, gain, self._chosen(np.where(expiry, 0, values), gain, now))
        if throughout.any():
            # Where the price is at its extreme, the value does not depend on that extreme.
            level = self.nodes + _state_of_first_node(now)
            at, one, two, three = (
                values[self.nodes, np.clip(level + n, 0, self.last_state), self.contracts] for n in range(4)
            )
            # The payoff does depend on it, as may a value before a drop: going half the way keeps its integral.
            flat = at + np.where(expiry, 0.5 * (earlier.drop == 0), np.where(now.drop > 0, 0.5, 1)) * (
                (18 * one - 9 * two + 2 * three) / 11 - at
            )
            values = np.where(throughout & (self.states <= level), flat, values)
        if (rows := fixes & ~throughout).any():
            renewed = self._cubic(values, self.nodes, now, reached)
            values = np.where(
                rows, values + self._share_above((reached - state) / terms.gap) * (renewed - values), values
            )
        return values

    def read_out(self, values: Floats, today: Slice, *, follows: bool) -> Floats:
        """The value and its derivatives in the log spot, which today's fixing `follows` or not."""
        terms, spot = self.terms, -today.origin / self.terms.gap
        one_sided = (terms.kind == path.EXTREME_THROUGHOUT) & ~(follows & (terms.today > 0))
        last = np.minimum(today.high, np.where(one_sided, np.floor(spot + terms.past / terms.gap + 0.5), np.inf))
        first = np.minimum(np.maximum(np.floor(spot + 1e-9) - 2, today.low), last - 5)
        nodes = first + np.arange(6)[:, None]
        fix = self._log_price if terms.kind[0] == path.AVERAGE else self._with_escrow
        state = self._mixed(terms.past, fix(follows * (today.origin + nodes * terms.gap), today), terms.today)
        value, slope, curvature = interpolate(self._cubic(values, nodes, today, state), spot - first, 2)
        return np.array([value, slope / terms.gap, (curvature / terms.gap - self.warp.curvature * slope) / terms.gap])


def value(launch: Launch, fields: Floats) -> Floats:
    """A launch holds averages or extremes, and not both."""
    terms = PathTerms(*fields[: len(PathTerms._fields)])
    slices = [Slice(*one) for one in fields[len(terms) :].reshape(launch.steps + 1, len(Slice._fields), -1)]
    lattice = Lattice(terms, launch.shared)
    fix = lattice.fix_average if terms.kind[0] == path.AVERAGE else lattice.fix_extreme
    values = np.zeros((len(lattice.nodes), *lattice.states.shape))
    for index in reversed(range(len(slices))):
        checkpoint()
        values = lattice.step_back(values, slices[index], slices[min(index + 1, launch.steps)])
        values = fix(values, slices[index], slices[max(index - 1, 0)])
    total, held = (lattice.read_out(values, slices[0], follows=follows) for follows in (True, False))
    return np.array([held[0], *total[1:], *held[1:]])
