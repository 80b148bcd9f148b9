"""A textbook tree with constant moves and no smoothing, widened so that today's layer holds three spots."""

import numpy as np

from batches.call.interrupts import checkpoint
from batches.launches.launch import FAR, Launch, TreeFields
from batches.table.arrays import Floats

_PLAIN_FIELDS = len(TreeFields._fields)


def binomial(launch: Launch, fields: Floats) -> Floats:
    tree = TreeFields(*fields[:_PLAIN_FIELDS])
    return _roll_back(launch, tree, [1 - tree.p_last, tree.p_last], fields[_PLAIN_FIELDS:])


def trinomial(launch: Launch, fields: Floats) -> Floats:
    tree = TreeFields(*fields[:_PLAIN_FIELDS])
    probabilities = [tree.p_first, 1 - tree.p_first - tree.p_last, tree.p_last]
    return _roll_back(launch, tree, probabilities, fields[_PLAIN_FIELDS:])


def _band(launch: Launch, step: int, growth: int) -> tuple[int, int]:
    """The first and last node worth keeping, in a tree whose layers gain `growth` nodes a step."""
    reach = int(launch.margin * np.sqrt(step / launch.steps)) + 2
    return max(growth * step // 2 - reach, -1), min((growth * step + 1) // 2 + reach, growth * step + 1)


def _roll_back(launch: Launch, tree: TreeFields, probabilities: list[Floats], schedule: Floats) -> Floats:
    growth = len(probabilities) - 1
    weights = [probability * np.exp(tree.log_discount) for probability in probabilities]
    exercisable = len(schedule) > 0 or (np.abs(tree.early_strike) < FAR).any()
    low, high = _band(launch, launch.steps, growth)
    ladder = np.exp((np.arange(high - low + 3)[:, None] - (high - low) // 2) * tree.log_gap)

    def payoff(step: int, first: int, last: int, strike: Floats) -> Floats:
        middle = tree.spot * np.exp(step * tree.log_first + (first + (last - first) // 2) * tree.log_gap)
        start = (len(ladder) - 3) // 2 - (last - first) // 2
        gain = ladder[start : start + last - first + 1] * (tree.sign * middle)
        gain -= tree.sign * strike
        return gain

    layer = np.empty((launch.nodes, len(tree.spot)))  # node n is in row n + 1
    layer[low + 1 : high + 2] = np.maximum(payoff(launch.steps, low, high, tree.strike), 0)
    for step in reversed(range(launch.steps)):
        checkpoint()
        first, last = _band(launch, step, growth)
        # Children beyond the band hardly matter, and repeat its edges.
        layer[first + 1 : low + 1], layer[high + 2 : last + growth + 2] = layer[low + 1], layer[high + 1]
        values = layer[first + 1 : last + 2]
        others = [weights[branch] * layer[first + 1 + branch : last + 2 + branch] for branch in range(1, growth + 1)]
        values *= weights[0]
        for other in others:
            values += other
        if exercisable:
            strike = schedule[step] if len(schedule) else tree.early_strike
            np.maximum(values, payoff(step, first, last, strike), out=values)
        low, high = first, last
    return layer[:3]
