"""Continuous barriers and one-touches on a lognormal price with flat rates, by the method of images."""

from functools import partial

import numpy as np
from scipy.special import log_ndtr

from batches.book.contracts import Contracts
from batches.numerics.tolerances import NO_DEVIATION
from batches.table.arrays import Floats, Mask
from gpu_lattice._engine import dynamics, payoffs
from gpu_lattice._engine.features import Features
from gpu_lattice._engine.formulas.black_scholes import black_scholes
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.sensitivities import by_differences
from gpu_lattice._engine.valuation import Valuation

_REACH = 8  # deviations; an image further off adds nothing


def has_closed_form(contracts: Contracts, features: Features) -> Mask:
    european = (contracts.european & features.continuous) | (features.touch & ~features.knock_in & ~features.watched)
    if not (european := european & features.black_scholes & ~features.dividends & ~features.curve).any():
        return european
    # Payment at the hit needs two distinct real powers, also after the moves that give vega and rho.
    walk = _Walk(dynamics.with_least_deviation(contracts, NO_DEVIATION))
    at_hit = ~features.knock_in & ((contracts.rebate > 0) | features.touch)
    return european & (~at_hit | (walk.discriminant > 0.01 * walk.variance))


def price(contracts: Contracts, job: Job) -> Valuation:
    # The formula runs smoothly through a barrier, so a spot beside one needs no care.
    valuation = by_differences(_value, dynamics.with_least_deviation(contracts, NO_DEVIATION), job)
    valuation["price"] = np.where(Features(contracts).forward, valuation["price"], np.maximum(valuation["price"], 0))
    return valuation


class _Walk:
    """The log price until expiry, from 0."""

    def __init__(self, contracts: Contracts) -> None:
        self.variance, self.accrual = contracts.volatility**2 * contracts.maturity, contracts.rate * contracts.maturity
        self.drift = self.accrual - contracts.dividend_yield * contracts.maturity - self.variance / 2
        self.discriminant = self.drift**2 + 2 * self.accrual * self.variance

    def surviving(
        self, power: Floats | int, origin: Floats | int, start: Floats, end: Floats, *, lower: Floats, upper: Floats
    ) -> Floats:
        """Today's value of e^(power (x - origin)), paid at expiry if x is from `start` to `end` and met no barrier."""
        deviation, width = np.sqrt(self.variance), upper - lower
        total = np.zeros(len(width))

        def add_image(shift: Floats, sign: int, rows: Mask) -> None:
            centre = shift + self.drift + power * self.variance
            weight = (
                shift * self.drift / self.variance
                + power * (centre - power * self.variance / 2 - origin)
                - self.accrual
            )
            low, high = ((bound - centre)[rows] / deviation[rows] for bound in (start, end))
            # Taken from the nearer tail and in logs, because a huge weight may meet a tiny probability.
            low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)
            total[rows] += sign * (np.exp(weight[rows] + log_ndtr(high)) - np.exp(weight[rows] + log_ndtr(low)))

        # Between barriers a quarter of a deviation apart, no path survives.
        alive = (start < end) & (width > deviation / 4)
        add_image(np.zeros(len(width)), 1, alive)
        for barrier, side in ((lower, -1), (upper, 1)):
            rows, turn = alive & np.isfinite(barrier), 0
            while rows.any():
                add_image(2 * barrier + (2 * side * turn * width if turn else 0), -1, rows)
                turn += 1
                rows = rows & np.isfinite(width)
                add_image(2 * side * turn * width, 1, rows)
                rows = rows & ((2 * turn - 1) * width < _REACH * deviation)
        return total


def _value(c: Contracts) -> Floats:
    features, walk, call = Features(c), _Walk(c), c.type > 0
    shares, cash = payoffs.delivered(c)
    strike = np.log(np.maximum(payoffs.pays_from(c), 0) / c.spot)
    lower, upper = (
        np.log(np.nan_to_num(c.lower_barrier) / c.spot),
        np.log(np.nan_to_num(c.upper_barrier, nan=np.inf) / c.spot),
    )
    # A touch is one more barrier, which pays the payoff.
    touches_lower, touches_upper = features.touch & ~call & (strike > lower), features.touch & call & (strike < upper)
    lower, upper = np.where(touches_lower, strike, lower), np.where(touches_upper, strike, upper)
    surviving = partial(walk.surviving, lower=lower, upper=upper)

    start, end = np.where(call, np.maximum(strike, lower), lower), np.where(call, upper, np.minimum(strike, upper))
    value = shares * c.spot * surviving(1, 0, start, end) + cash * surviving(0, 0, start, end)
    if features.knock_in.any():
        knocked_in = black_scholes(c, greeks=False)["price"] - value + c.rebate * surviving(0, 0, lower, upper)
        value = np.where(features.knock_in, knocked_in, value)

    at_lower, at_upper = (
        np.where(touches, shares * c.strike + cash, c.rebate * ~features.knock_in) * np.isfinite(level)
        for touches, level in ((touches_lower, lower), (touches_upper, upper))
    )
    if (paid := at_lower + at_upper > 0).any():
        # What a perpetual contract would pay at the hit, less what it is worth on the paths that reach expiry.
        # The smaller power comes from the product of the two, since a difference would drown a tiny variance.
        larger = -(walk.drift + np.copysign(np.sqrt(walk.discriminant), walk.drift))
        falling, rising = np.sort([larger / walk.variance, -2 * walk.accrual / larger], axis=0)
        fall, rise = (
            np.where(np.isfinite(upper - lower), np.exp(rate * (upper - lower)), 0) for rate in (falling, -rising)
        )
        for power, level, amount in (
            (falling, lower, at_lower - rise * at_upper),
            (rising, upper, at_upper - fall * at_lower),
        ):
            rows = paid & np.isfinite(level)
            unit = np.exp(-power * level) - surviving(power, level, np.where(rows, lower, np.inf), upper)
            value = value + np.where(rows, amount / (1 - fall * rise) * unit, 0)
    return value
