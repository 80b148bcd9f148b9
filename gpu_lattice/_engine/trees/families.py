"""The named trees. Each family turns one time step into moves and probabilities."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from batches.table.arrays import Floats, Ints, Mask


class Step(NamedTuple):
    variance: Floats  # volatility^2 dt
    carry: Floats  # (rate - dividend yield) dt, the log of the growth g
    log_moneyness: Floats  # ln(spot / strike)
    steps: Ints | int

    @property
    def log_drift(self) -> Floats:
        return self.carry - self.variance / 2


class Moves(NamedTuple):
    """Log moves and their probabilities. What is left of 1 belongs to a middle move, halfway between."""

    up: Floats
    down: Floats
    p_up: Floats
    p_down: Floats

    @property
    def mean_gain(self) -> Floats:
        """The expected move, less 1."""
        middle = (1 - self.p_up - self.p_down) * np.expm1((self.up + self.down) / 2)
        return self.p_up * np.expm1(self.up) + self.p_down * np.expm1(self.down) + middle

    @property
    def free_of_arbitrage(self) -> Mask:
        return (self.p_up >= 0) & (self.p_down >= 0) & (self.up > self.down)


def _matching_forward(step: Step, up: Floats, down: Floats, p_middle: float = 0) -> Moves:
    outer = 1 - p_middle
    p_up = (np.expm1(step.carry) - outer * np.expm1(down)) / (np.expm1(up) - np.expm1(down))
    return Moves(up, down, p_up, outer - p_up)


def _from_excess(excess: Floats) -> Floats:
    """ln u, where u + 1/u = 2 + excess."""
    return 2 * np.arcsinh(np.sqrt(excess) / 2)


def cox_ross_rubinstein(step: Step) -> Moves:
    """Symmetric moves, with the probability that matches the forward. First order, oscillating."""
    up = np.sqrt(step.variance)
    return _matching_forward(step, up, -up)


def exact_log_variance(step: Step) -> Moves:
    """Symmetric moves that solve 2 sqrt(p (1 - p)) ln u = volatility sqrt(dt). First order."""
    up, growth = np.sqrt(step.variance), np.exp(step.carry)
    for _ in range(200):
        last, up = up, _from_excess((np.expm1(step.carry) ** 2 + step.variance * (np.sinh(up) / up) ** 2) / growth)
        if not (unsettled := np.abs(up - last) > 4e-16 * up).any():
            break
    up = np.where(unsettled & (np.abs(up - last) > 1e-13 * up), np.nan, up)
    return _matching_forward(step, up, -up)


def quadratic(step: Step) -> Moves:
    """u is the root of u^2 - B u + 1 with B = (volatility^2 dt + g^2 + 1) / g. First order."""
    up = _from_excess((step.variance + np.expm1(step.carry) ** 2) / np.exp(step.carry))
    return _matching_forward(step, up, -up)


def moment_matched(step: Step, p_middle: float = 0) -> Moves:
    """Symmetric moves with the exact first two moments of the lognormal. First order."""
    growth = np.exp(step.carry)
    up = _from_excess((np.expm1(step.carry) ** 2 + growth**2 * np.expm1(step.variance)) / (growth - p_middle))
    return _matching_forward(step, up, -up, p_middle)


def jarrow_rudd(step: Step) -> Moves:
    """Equal probabilities about the log drift. First order."""
    spread, half = np.sqrt(step.variance), np.full_like(step.variance, 0.5)
    return Moves(step.log_drift + spread, step.log_drift - spread, half, half)


def tian(step: Step) -> Moves:
    """The first three moments of the lognormal. First order."""
    middle, spread = step.carry + step.variance, _from_excess(np.expm1(step.variance))
    return _matching_forward(step, middle + spread, middle - spread)


def trigeorgis(step: Step) -> Moves:
    """Symmetric moves with the exact mean and variance of the log price. First order."""
    up = np.sqrt(step.variance + step.log_drift**2)
    p_up = (1 + step.log_drift / up) / 2
    return Moves(up, -up, p_up, 1 - p_up)


def leisen_reimer(step: Step) -> Moves:
    """Centred on the strike by Peizer and Pratt's second inversion. Second order for Europeans, at odd steps."""
    deviation = np.sqrt(step.variance * step.steps)
    # Twelve deviations out the strike no longer matters, and further out the moves would overflow.
    d2 = np.clip((step.log_moneyness + step.log_drift * step.steps) / deviation, -12 - deviation, 12)

    def log_probability(z: Floats) -> Floats:
        exponent = (z / (step.steps + 1 / 3 + 0.1 / (step.steps + 1))) ** 2 * (step.steps + 1 / 6)
        log_larger = np.log((1 + np.sqrt(-np.expm1(-exponent))) / 2)
        return np.where(z >= 0, log_larger, -exponent - np.log(4) - log_larger)

    log_up, log_down = log_probability(d2), log_probability(-d2)
    up, down = log_probability(d2 + deviation) - log_up, log_probability(-d2 - deviation) - log_down
    return Moves(step.carry + up, step.carry + down, np.exp(log_up), np.exp(log_down))


class Family(NamedTuple):
    moves: Callable[[Step], Moves]
    branches: int = 2


FAMILIES = {
    "crr": Family(cox_ross_rubinstein),
    "crr_exact": Family(exact_log_variance),
    "quadratic": Family(quadratic),
    "moment_matched": Family(moment_matched),
    "trinomial": Family(partial(moment_matched, p_middle=2 / 3), branches=3),
    "trinomial_half": Family(partial(moment_matched, p_middle=1 / 2), branches=3),
    "trinomial_third": Family(partial(moment_matched, p_middle=1 / 3), branches=3),
    "jarrow_rudd": Family(jarrow_rudd),
    "tian": Family(tian),
    "trigeorgis": Family(trigeorgis),
    "leisen_reimer": Family(leisen_reimer),
}
