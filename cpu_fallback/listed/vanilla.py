"""The default lattice for an American put with strike 1 and maturity 1, as its time value V - (1 - S)."""

import numpy as np

from batches.arrays import Floats
from batches.launches.launch import FAR, FIRST_SNAPSHOT, SNAPSHOTS, VANILLA_PAD, VANILLA_PASS, Launch, VanillaFields
from cpu_fallback.interpolate import gather
from cpu_fallback.pasting import distance_to_boundary, last_exercised, pasted, read_time_value


class Lattice:
    """A band of nodes that moves with the drift and narrows towards today."""

    def __init__(self, launch: Launch, put: VanillaFields) -> None:
        self.launch, self.step = launch, launch.steps
        nodes_per_deviation = np.sqrt(launch.steps / 3)
        self.spacing = put.volatility / nodes_per_deviation
        self.middle = np.floor(put.centre * nodes_per_deviation + 0.5)
        convexity = np.log1p(2 / 3 * np.sinh(self.spacing / 2) ** 2)
        self.drift = (put.rate - put.dividend_yield) / launch.steps - convexity
        self.interest = -np.expm1(-put.rate / launch.steps)
        self.dividend = -np.expm1(-put.dividend_yield / launch.steps)

        from_strike = self._nodes(self.half_band(self.step)) + self.middle
        self.time_value = np.maximum(np.expm1(from_strike * self.spacing), 0) + (from_strike == 0) * self.spacing / 12

    @staticmethod
    def _nodes(half: int) -> Floats:
        return np.arange(-half, half + 1.0)[:, None]

    def half_band(self, step: int) -> int:
        widest = (self.launch.nodes - 1) // 2 - VANILLA_PAD
        return self.launch.margin + int((widest - self.launch.margin) * np.sqrt(step / self.launch.steps))

    def log_price(self, node: Floats | float) -> Floats:
        return (node + self.middle) * self.spacing - (self.launch.steps - self.step) * self.drift

    def _extended(self) -> Floats:
        """Beyond the band the value is linear in the price, except that the put neither rises nor goes below zero."""
        layer, highest = self.time_value, np.exp(self.log_price(len(self.time_value) // 2))
        ratios = np.exp(self.spacing * np.arange(1, VANILLA_PASS + 1)[:, None])
        below = layer[0] + (layer[0] - layer[1]) * np.cumsum(1 / ratios, axis=0)
        rise = np.minimum(layer[-1] - layer[-2], -highest * np.expm1(-self.spacing))
        above = np.maximum(layer[-1] + rise * np.cumsum(ratios, axis=0), highest * ratios - 1)
        return np.vstack([np.maximum(below[::-1], 0), layer, np.maximum(above, 0)])

    def roll_back_to(self, last: int) -> None:
        while self.step > last:
            layer, half = self._extended(), self.half_band(self.step - VANILLA_PASS)
            spare = len(self.time_value) // 2 - half
            layer = layer[spare : len(layer) - spare]
            paid = self.dividend * np.exp(self.log_price(self._nodes(half + VANILLA_PASS)))
            for _ in range(VANILLA_PASS):
                paid = paid[1:-1] * np.exp(-self.drift)
                mean = (layer[:-2] + 4 * layer[1:-1] + layer[2:]) * ((1 - self.interest) / 6)
                layer = pasted(mean, self.interest - paid)
            self.time_value, self.step = layer, self.step - VANILLA_PASS


def value(launch: Launch, fields: Floats) -> Floats:
    """Time value, its first two derivatives in the log spot, and whether the spot is beside the boundary."""
    last = len(VanillaFields._fields) - 1
    lattice = Lattice(launch, VanillaFields(*fields[: last + 1]))
    lattice.roll_back_to(0)
    results = []
    for position in (fields[last:] - lattice.log_price(0)) / lattice.spacing + launch.margin:
        (time_value, slope, curvature), beside = read_time_value(lattice.time_value, position, 2 * launch.margin)
        results.append([time_value, slope / lattice.spacing, curvature / lattice.spacing**2, beside])
    return np.concatenate(np.swapaxes(results, 0, 1))


def boundary(launch: Launch, fields: Floats) -> Floats:
    """The log price at one edge of the exercise region, at each snapshot; FAR where there is no region."""
    put = VanillaFields(*fields)
    lattice, side, edges = Lattice(launch, put), put.target, []
    for snapshot in range(FIRST_SNAPSHOT, SNAPSHOTS + 1):
        lattice.roll_back_to(launch.steps // SNAPSHOTS * (SNAPSHOTS - snapshot))
        layer = np.where(side > 0, lattice.time_value, lattice.time_value[::-1])
        edge, found = last_exercised(layer)
        second = side * (edge + 2 - len(layer) // 2)
        paid = lattice.dividend * np.exp(lattice.log_price(second))
        distance = distance_to_boundary(
            gather(layer, edge + 2), gather(layer, edge + 3), lattice.interest - paid, paid * side * lattice.spacing
        )
        edges.append(np.where(found, lattice.log_price(second - side * distance), FAR))
    return np.array(edges)
