"""How the price of the underlying moves: dS = (intercept + slope S) dt + (normal_volatility + volatility S) dW."""

import numpy as np

from batches.book.columns import DividendModel
from batches.book.contracts import Contracts
from batches.market.shocks import shocked
from batches.table.arrays import Floats
from gpu_lattice._engine.valuation import Valuation


def intercept(contracts: Contracts) -> Floats:
    return np.nan_to_num(contracts.drift_intercept)


def slope(contracts: Contracts, rate: Floats) -> Floats:
    neutral = rate - contracts.dividend_yield
    return (
        np.where(np.isnan(contracts.drift_slope), neutral, contracts.drift_slope)
        if contracts.has("drift_slope")
        else neutral
    )


def dividends_today(contracts: Contracts, weights: Floats | int = 1) -> Floats:
    """The present value of the cash dividends."""
    times = contracts.dividend_times
    present = contracts.dividend_amounts.values * np.exp(-contracts.accrual(times.values, times.owners))
    return times.total(present * weights)


def escrow(contracts: Contracts, weights: Floats | int = 1) -> Floats:
    """The part of the spot that does not share in the volatility, in the escrowed model."""
    if not contracts.has("dividend_model"):
        return np.zeros(contracts.size)
    return dividends_today(contracts, weights) * (contracts.dividend_model == DividendModel.ESCROWED)


def escrow_by_date(dividends: Floats, accrual: Floats) -> Floats:
    """The value on each date, along the first axis, of the dividends from it on."""
    return np.cumsum((dividends * np.exp(-accrual))[::-1], axis=0)[::-1] * np.exp(accrual)


def risky_spot(contracts: Contracts) -> Floats:
    return contracts.spot - escrow(contracts)


def theta(contracts: Contracts, held: Valuation) -> Floats:
    """From the pricing equation, which holds wherever the option is not exercised."""
    rate, safe = contracts.short_rate, escrow(contracts)
    risky = contracts.spot - safe
    drift, noise = slope(contracts, rate) * risky + rate * safe, contracts.volatility * risky
    if contracts.has("drift_intercept", "normal_volatility"):
        drift, noise = drift + intercept(contracts), noise + contracts.normal_volatility
    return rate * held["price"] - drift * held["delta"] - noise * held["gamma"] * noise / 2


def with_least_deviation(contracts: Contracts, least: float) -> Contracts:
    """A lattice needs some width. The noise until expiry is raised to `least`, as a share of the price."""
    floor = least / np.sqrt(contracts.maturity)
    volatility = np.maximum(contracts.volatility, floor)
    if not contracts.has("normal_volatility"):
        return shocked(contracts, volatility=volatility)
    normal = contracts.normal_volatility
    lacking = np.maximum(floor * np.abs(contracts.spot) - normal, 0) * ((normal > 0) & (contracts.volatility == 0))
    return shocked(contracts, volatility=np.where(normal > 0, np.nan, volatility), normal_volatility_shift=lacking)


def error_of_widening(widened: Contracts, given: Contracts) -> Floats:
    return (widened.volatility - given.volatility) * most_vega(given.maturity) * given.scale


def most_vega(years: Floats) -> Floats:
    """As a share of the forward, at the money."""
    return 0.4 * np.sqrt(years)
