"""Prices European Asians and lookbacks on fixings by randomised quasi-Monte Carlo.

The price is drawn exactly at the fixings and the ex-dates, so there is no error from time steps. Sobol points drive the
principal components of the Brownian path (Acworth, Broadie and Glasserman, 1998), which puts most of the variance on
the first and most even coordinates. Independent scramblings of the points give the standard error.
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from tests.reference.contract import cell, numbers, read_contract, snapped
from tests.reference.model import read_model

SCRAMBLINGS = 8
SOBOL_BITS = 30
# Each mean is the arithmetic mean of a function of the prices, mapped back by its inverse.
MEANS = {
    "arithmetic": (np.positive, np.positive),
    "geometric": (np.log, np.exp),
    "harmonic": (np.reciprocal, np.reciprocal),
}


def _prices(model, times, uniforms):
    """The price just after each of the times, of which the first is today, with a row for each path."""
    variances = model.volatility**2 * np.array([model.clock(time) for time in times[1:]])
    sizes, components = np.linalg.eigh(np.minimum.outer(variances, variances))
    brownian = ndtri(uniforms) @ (components * np.sqrt(np.maximum(sizes, 0)))[:, ::-1].T
    factors = np.exp(np.diff(brownian - variances / 2 + model.growth(times[1:]), prepend=0.0))
    states = [np.full(len(uniforms), model.start)]
    for time, factor in zip(times[1:], factors.T, strict=True):
        states.append(np.maximum(states[-1] * factor - model.drop(time), 0))
    return np.transpose(states) + [model.escrow_after(time) for time in times]


def _average(row, fixings):
    weights = numbers(row, "fixing_weights")
    weights = weights if len(weights) else np.ones(fixings.shape[1])
    if past_weight := cell(row, "past_weight", 0.0):
        fixings, weights = np.c_[fixings, np.full(len(fixings), row["past_average"])], np.r_[weights, past_weight]
    forth, back = MEANS[cell(row, "average", "arithmetic")]
    with np.errstate(divide="ignore"):  # A ruined share makes a geometric or a harmonic mean zero.
        return back(forth(fixings[:, weights > 0]) @ weights[weights > 0] / weights.sum())


def _payoffs(row, contract, fixings, last):
    floating = cell(row, "strike_type", "fixed") == "floating"
    if contract.payoff == "asian":
        statistic = _average(row, fixings)
    else:
        extreme = np.fmax if (contract.sign > 0) != floating else np.fmin
        statistic = extreme(extreme.reduce(fixings, axis=1), cell(row, "past_extreme", np.nan))
    return np.maximum(contract.sign * (last - statistic if floating else statistic - contract.strike), 0)


def simulate(row, paths=2**17, seed=0, curve=None, variance=None):
    """A dict of `price` and `price_error`, its standard error. `paths` is a power of two; the market is solver.py's."""
    contract = read_contract(row)
    model = read_model(row, contract, curve, variance)
    fixing_times = snapped(numbers(row, "fixing_times"), [contract.maturity, *model.dividends])
    if contract.payoff not in ("asian", "lookback") or contract.exercise != "european" or not len(fixing_times):
        raise ValueError("only European Asians and lookbacks on fixings are simulated")
    if contract.knock != "none" or model.intercept or model.normal_volatility:
        raise ValueError("barriers and the linear process are not simulated")

    times = np.unique([0.0, *fixing_times, *model.dividends, contract.maturity])
    estimates = []
    for random in np.random.default_rng(seed).spawn(SCRAMBLINGS):
        points = qmc.Sobol(len(times) - 1, bits=SOBOL_BITS, rng=random).random(paths // SCRAMBLINGS)
        prices = _prices(model, times, points + 0.5 ** (SOBOL_BITS + 1))  # The shift keeps the points off zero.
        estimates.append(_payoffs(row, contract, prices[:, np.searchsorted(times, fixing_times)], prices[:, -1]).mean())
    estimates = np.exp(-model.interest(contract.maturity)) * np.array(estimates)
    return {"price": float(estimates.mean()), "price_error": float(estimates.std(ddof=1) / np.sqrt(SCRAMBLINGS))}
