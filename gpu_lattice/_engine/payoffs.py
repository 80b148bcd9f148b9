"""Each payoff is some shares and some cash, delivered when the option is in the money."""

import numpy as np

from batches.book.columns import Payoff
from batches.book.contracts import Contracts
from batches.table.arrays import Floats, Mask
from gpu_lattice._engine.features import Features
from gpu_lattice._engine.valuation import Valuation


def delivered(contracts: Contracts) -> tuple[Floats, Floats]:
    shares, cash = contracts.type, -contracts.type * contracts.strike
    if not contracts.has("payoff"):
        return shares, cash
    digitals = [contracts.payoff == Payoff.CASH_OR_NOTHING, contracts.payoff == Payoff.ASSET_OR_NOTHING]
    return np.select(digitals, [0, 1], shares), np.select(digitals, [contracts.cash, 0], cash)


def pays_from(contracts: Contracts) -> Floats:
    """The price beyond which the payoff is delivered. A forward always is."""
    if not contracts.has("payoff"):
        return contracts.strike
    return np.where(contracts.payoff == Payoff.FORWARD, -contracts.type * np.inf, contracts.strike)


def exercised_now(contracts: Contracts) -> tuple[Floats, Floats]:
    """The payoff at today's spot, and its delta."""
    shares, cash = delivered(contracts)
    in_the_money = contracts.type * (contracts.spot - pays_from(contracts)) >= 0
    return in_the_money * (shares * contracts.spot + cash), in_the_money * shares


def unmoved(size: int) -> dict[str, Floats]:
    """The Greeks, other than delta, of a payment that is due now."""
    return {name: np.zeros(size) for name in ("gamma", "theta", "vega", "rho", "dividend_rho")}


def can_exercise_today(contracts: Contracts) -> Mask:
    times = contracts.exercise_times
    return (contracts.american | (times.total(times.values == 0) > 0)) & ~Features(contracts).knock_in


def had_today(contracts: Contracts) -> Floats:
    """The least that a contract is worth for what it would pay now."""
    payoff, delta = exercised_now(contracts)
    return np.where(can_exercise_today(contracts) & ((delta != 0) | (payoff != 0)), payoff, -np.inf)


def exercise_today(
    valuation: Valuation, contracts: Contracts, unrefined: Floats, now: tuple[Floats, Floats] | None = None
) -> None:
    """Holds a lattice's price to the payoff where that can be had today, and to zero where it cannot be negative.

    `unrefined` is the price before extrapolation, which equals the payoff exactly where the lattice exercised.
    `now` is the payoff and its delta, if they depend on more than the spot.
    """
    features = Features(contracts)
    payoff, delta = now or exercised_now(contracts)
    taken = can_exercise_today(contracts) & ((delta != 0) | (payoff != 0))
    taken &= np.minimum(valuation["price"], unrefined) <= payoff + 1e-12 * contracts.scale
    for name in unmoved(0).keys() & valuation.numbers:
        valuation[name] = np.where(taken, 0, valuation[name])
    valuation["delta"] = np.where(taken, delta, valuation["delta"])
    may_cost = features.forward | (features.digital & features.not_lognormal)
    valuation["price"] = np.where(taken, payoff, np.maximum(valuation["price"], np.where(may_cost, -np.inf, 0)))
