"""Plain American options whose value has a closed form: with no uncertainty, or with no reason to mind expiry."""

import numpy as np

from batches.contracts import Contracts
from gpu_lattice._engine.formulas.black_scholes import black_scholes, exact
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.listed.put import Put, greeks_from_put
from gpu_lattice._engine.valuation import Valuation


def deterministic(contracts: Contracts, job: Job) -> Valuation:
    """The European option of the best maturity: now, at expiry, or when interest and dividends balance."""
    put = Put.of(contracts)
    gap = put.dividend_yield - put.rate
    balanced = np.log(put.dividend_yield * put.spot / (put.rate * put.strike)) / gap
    shares = np.array([np.ones(contracts.size), np.zeros(contracts.size), np.clip(np.nan_to_num(balanced), 0, 1)])
    gains = put.strike * np.exp(-put.rate * shares) - put.spot * np.exp(-put.dividend_yield * shares)
    best = np.take_along_axis(shares, np.maximum(gains, 0).argmax(axis=0)[None], axis=0)[0]

    valuation = black_scholes(contracts.replace(maturity=best * contracts.maturity), greeks=True)
    in_between = (best > 0) & (best < 1)
    # A change of spot moves the best date, which is the only source of gamma.
    shift = put.dividend_yield * put.spot * np.exp(-put.dividend_yield * best) / gap / contracts.spot**2
    valuation["gamma"] = np.where(in_between, shift, valuation["gamma"])
    valuation["theta"] = np.where(best < 1, 0, np.minimum(valuation["theta"], 0))
    valuation["error_estimate"] = put.deviation * np.minimum(put.spot, put.strike) / np.sqrt(2 * np.pi)
    return valuation


def perpetual(contracts: Contracts, job: Job) -> Valuation:
    """Merton's perpetual put. It serves where the drift leaves the exercise region behind long before expiry."""
    put = Put.of(contracts)
    power, _ = put.powers()
    boundary = power / (power - 1)
    above = np.maximum(put.log_spot - np.log(boundary), 0)
    held, moneyness = above > 0, put.spot / put.strike
    value = np.where(held, (1 - boundary) * np.exp(power * above), 1 - moneyness)
    slope, curvature = (np.where(held, power**order * value, -moneyness) for order in (1, 2))

    # The inputs act through the power alone, which solves a quadratic.
    by_quadratic = -put.strike * value * above / (put.deviation * (put.deviation * power + put.drift))
    by_rate, by_yield = (by_quadratic * change * contracts.maturity for change in (power - 1, -power))
    return exact(
        put.strike * value,
        **greeks_from_put(contracts, put, value, slope, curvature),
        theta=np.zeros(contracts.size),
        vega=by_quadratic * power * (power - 1) * contracts.volatility * contracts.maturity,
        rho=np.where(contracts.type > 0, by_yield, by_rate),
        dividend_rho=np.where(contracts.type > 0, by_rate, by_yield),
    )
