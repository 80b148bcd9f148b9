"""A textbook tree with constant moves and no smoothing, widened so that today's layer holds three spots."""

import numpy as np

from batches.arrays import Floats
from batches.launch import FAR, Launch, TreeFields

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
        return ladder[start : start + last - first + 1] * (tree.sign * middle) - tree.sign * strike

    values = np.maximum(payoff(launch.steps, low, high, tree.strike), 0)
    for step in reversed(range(launch.steps)):
        first, last = _band(launch, step, growth)
        children = values[np.clip(np.arange(first, last + growth + 1), low, high) - low]
        count = last - first + 1
        values = weights[0] * children[:count]
        for branch in range(1, growth + 1):
            values += weights[branch] * children[branch : branch + count]
        if exercisable:
            strike = schedule[step] if len(schedule) else tree.early_strike
            np.maximum(values, payoff(step, first, last, strike), out=values)
        low, high = first, last
    return values
