"""A surface whose local volatility is known, and a simulation of any model. They share no code with the product."""

import numpy as np
import pandas as pd
from scipy.stats import norm, qmc

RATE, YIELD = 0.04, 0.015
MARKET = {"spot": 100.0, "rate": RATE, "dividend_yield": YIELD}
MATURITIES = 2 * (np.arange(1, 25) / 24) ** 2


def total_variance(k, years):
    """SSVI (Gatheral and Jacquier, 2014), at the log of the strike over the forward."""
    theta = 0.05 * years + 0.02 * (1 - np.exp(-1.5 * years))
    phi, rho = 0.8 / np.sqrt(theta * (1 + theta)), -0.6
    return theta / 2 * (1 + rho * phi * k + np.sqrt((phi * k + rho) ** 2 + 1 - rho**2))


def implied(strike, years):
    return np.sqrt(total_variance(np.log(strike / 100) - (RATE - YIELD) * years, years) / years)


def local_variance(price, years):
    k, h = np.log(price / 100) - (RATE - YIELD) * years, 1e-3 * np.sqrt(years)
    below, w, above = (total_variance(k + move, years) for move in (-h, 0, h))
    slope, bend = (above - below) / (2 * h), (above + below - 2 * w) / h**2
    growth = (total_variance(k, years * 1.001) - total_variance(k, years * 0.999)) / (0.002 * years)
    return growth / ((1 - k * slope / (2 * w)) ** 2 - slope**2 / 4 * (1 / w + 1 / 4) + bend / 2)


def sampled(volatility=implied, maturities=MATURITIES):
    years = np.repeat(maturities, 73)
    strikes = 100 * np.exp(np.tile(np.linspace(-2.4, 1.2, 73), len(maturities)) * np.sqrt(np.maximum(years, 0.02)))
    return pd.DataFrame({"maturity": years, "strike": strikes, "volatility": volatility(strikes, years) + 0 * years})


SKEWED = sampled()


def paths(times, variance, dividends=(), escrowed=False, count=2**15):
    """Prices at `times`, from 0. `variance(prices, start, end)` is that of a step, and an ex-date sees the drop.

    Sobol points, in the order of the principal components of the noise.
    """
    values, vectors = np.linalg.eigh(np.minimum.outer(times[1:], times[1:]))
    draws = norm.ppf(qmc.Sobol(len(values), seed=1).random(count))
    noise = np.diff(draws @ (vectors * np.sqrt(values)).T[::-1], prepend=0) / np.sqrt(np.diff(times))
    escrow = sum((amount * np.exp(RATE * (times - date)) * (times < date - 1e-9) for date, amount in dividends), 0 * times)
    prices = [np.full(count, 100 - escrowed * escrow[0])]
    for start, end, shock in zip(times, times[1:], noise.T, strict=False):
        spread = variance(prices[-1], start, end)
        paid = sum(amount for date, amount in dividends if abs(date - end) < 1e-9 and not escrowed)
        grown = prices[-1] * np.exp((RATE - YIELD) * (end - start) - spread / 2 + np.sqrt(spread) * shock)
        prices.append(np.maximum(grown - paid, 1e-9))
    return np.array(prices).T + escrowed * escrow
