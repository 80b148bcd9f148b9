"""What the path of an Asian or a lookback has come to so far."""

from typing import NamedTuple

import numpy as np

from batches.book.columns import Average, Payoff, StrikeType
from batches.book.contracts import Contracts
from batches.table.arrays import Floats, Lists, Mask


def mixed(one: Floats, other: Floats, share: Floats, power: Floats) -> Floats:
    """The log of the mean of two prices given as logs, with `share` on the second."""
    term = (1 - share) * np.exp(power * one) + share * np.exp(power * other)
    return np.where(power == 0, one + share * (other - one), power * np.log(term))


class PathState(NamedTuple):
    lookback: Mask
    floating: Mask
    continuous: Mask
    power: Floats  # 1, 0 or -1 for an arithmetic, geometric or harmonic mean
    side: Floats  # -1 where the extreme is a minimum, else 1
    weights: Lists  # of the fixings
    past: Floats  # the log of the past average or extreme over the spot; 0 if there is none
    today: Floats  # the share of today's spot in the state
    weight: Floats  # of the past and today together; 0 if nothing is fixed yet

    @staticmethod
    def of(c: Contracts) -> "PathState":
        lookback, floating, times = c.payoff == Payoff.LOOKBACK, c.strike_type == StrikeType.FLOATING, c.fixing_times
        continuous, side = times.lengths == 0, np.where(lookback, np.where(floating, -c.type, c.type), 1)
        weights = c.fixing_weights.where(c.fixing_weights.lengths > 0, times.holding(np.ones(len(times.values))))
        now = times.total(weights.values * (times.values == 0))
        weight = np.nan_to_num(c.past_weight) + now

        # A fixed strike is as good as an extreme already reached.
        extreme = side * np.fmax(side * c.past_extreme, side * np.maximum(c.strike, 1e-12 * c.spot))
        renews = (continuous | (now > 0)) & ~(side * extreme >= side * c.spot)
        past = np.where(
            lookback, np.where(renews, np.nan, extreme), np.where(c.past_weight > 0, c.past_average, np.nan)
        )
        return PathState(
            lookback,
            floating,
            continuous,
            np.where(lookback | (c.average == Average.GEOMETRIC), 0, np.where(c.average == Average.HARMONIC, -1.0, 1)),
            side,
            weights,
            np.nan_to_num(np.log(past / c.spot)),
            np.where(lookback, renews, np.nan_to_num(now / weight)),
            np.where(lookback, renews | ~np.isnan(past), weight),
        )

    @property
    def so_far(self) -> Floats:
        """The log of the average or extreme over the spot, today included."""
        return mixed(self.past, np.zeros_like(self.past), self.today, self.power)


def exercised_now(c: Contracts) -> tuple[Floats, Floats]:
    """The payoff on the path so far, and its delta. NaN where nothing is fixed yet."""
    state = PathState.of(c)
    fresh = state.continuous & (state.weight == 0)
    level = np.where((state.weight > 0) | fresh, np.exp(state.so_far), np.nan)
    slope = np.where(fresh, 1, state.today * level ** (1 - state.power))
    gain = c.type * np.where(state.floating, c.spot * (1 - level), c.spot * level - c.strike)
    return np.maximum(gain, 0), (gain > 0) * c.type * np.where(state.floating, 1 - slope, slope)


def with_today_past(c: Contracts) -> Contracts:
    """The same contracts, with today's fixing taken into the past, so that it no longer follows the spot."""
    state, times = PathState.of(c), c.fixing_times
    level = np.where(state.weight > 0, c.spot * np.exp(state.so_far), np.nan)
    return c.replace(
        fixing_weights=state.weights.holding(state.weights.values * (times.values > 0)),
        past_average=np.where(state.lookback, np.nan, level),
        past_weight=np.where(state.lookback, np.nan, state.weight),
        past_extreme=np.where(state.lookback, level, np.nan),
    )
