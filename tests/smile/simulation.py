"""Paths of a price under any model. This shares no code with the product."""

import numpy as np
from scipy.stats import norm, qmc

from bench.surfaces import RATE, YIELD


def paths(times, variance, dividends=(), escrowed=False, count=2**15):
    """Prices at `times`, from 0. `variance(prices, start, end)` is that of a step, and an ex-date sees the drop.

    Sobol points, in the order of the principal components of the noise.
    """
    values, vectors = np.linalg.eigh(np.minimum.outer(times[1:], times[1:]))
    draws = norm.ppf(qmc.Sobol(len(values), seed=1).random(count))
    noise = np.diff(draws @ (vectors * np.sqrt(values)).T[::-1], prepend=0) / np.sqrt(np.diff(times))
    escrow = sum(
        (amount * np.exp(RATE * (times - date)) * (times < date - 1e-9) for date, amount in dividends), 0 * times
    )
    prices = [np.full(count, 100 - escrowed * escrow[0])]
    for start, end, shock in zip(times, times[1:], noise.T, strict=False):
        spread = variance(prices[-1], start, end)
        paid = sum(amount for date, amount in dividends if abs(date - end) < 1e-9 and not escrowed)
        grown = prices[-1] * np.exp((RATE - YIELD) * (end - start) - spread / 2 + np.sqrt(spread) * shock)
        prices.append(np.maximum(grown - paid, 1e-9))
    return np.array(prices).T + escrowed * escrow
