"""European payoffs of a lognormal price, in closed form."""

import numpy as np
from scipy.special import ndtr

from batches.arrays import Floats
from batches.columns import Payoff
from batches.contracts import Contracts
from gpu_lattice._engine.dynamics import theta
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.valuation import Valuation

_CERTAIN = 1e3  # deviations


def european(contracts: Contracts, job: Job) -> Valuation:
    return black_scholes(contracts, greeks=job.outputs != {"price"})


def black_scholes(contracts: Contracts, *, greeks: bool) -> Valuation:
    """Each payoff is some shares and some cash, paid if the option ends in the money."""
    sign, spot, strike, years = contracts.type, contracts.spot, contracts.strike, contracts.maturity
    accrual, carried = contracts.accrual(years), contracts.dividend_yield * years
    deviation = contracts.volatility * np.sqrt(years)
    shares, cash = _delivered(contracts)
    # With no deviation the outcome is certain, except at the strike itself.
    distance = np.nan_to_num((np.log(spot / strike) + accrual - carried) / deviation, nan=0)
    if contracts.has("payoff"):
        distance = np.where(contracts.payoff == Payoff.FORWARD, sign * np.inf, distance)
    d2 = np.clip(distance, -_CERTAIN - deviation, _CERTAIN + deviation) - deviation / 2
    d1 = d2 + deviation
    share_leg = shares * spot * np.exp(-carried) * ndtr(sign * d1)
    cash_leg = cash * np.exp(-accrual) * ndtr(sign * d2)
    price = share_leg + cash_leg
    valuation = exact(price)
    if not greeks:
        return valuation

    # The discounted density of the log price at the strike, where the payoff has its jump and its kink.
    density = np.where(deviation > 0, np.exp(-accrual - d2**2 / 2) / (np.sqrt(2 * np.pi) * deviation), 0)
    jump = sign * (shares * strike + cash) * density
    bend = sign * shares * strike * density - np.where(jump == 0, 0, jump * d1 / deviation)
    slope = share_leg + jump
    valuation["delta"] = slope / spot
    valuation["gamma"] = bend / spot / spot
    valuation["vega"] = bend * contracts.volatility * years
    valuation["rho"] = (slope - price) * years
    valuation["dividend_rho"] = -slope * years
    valuation["theta"] = theta(contracts, valuation)
    return valuation


def _delivered(contracts: Contracts) -> tuple[Floats, Floats]:
    shares, cash = contracts.type, -contracts.type * contracts.strike
    if not contracts.has("payoff"):
        return shares, cash
    digitals = [contracts.payoff == Payoff.CASH_OR_NOTHING, contracts.payoff == Payoff.ASSET_OR_NOTHING]
    return np.select(digitals, [0, 1], shares), np.select(digitals, [contracts.cash, 0], cash)


def exact(price: Floats, **greeks: Floats) -> Valuation:
    size = len(price)
    return Valuation(size, None, price=price, error_estimate=np.zeros(size), steps=np.zeros(size), **greeks)
