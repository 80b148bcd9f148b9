"""The SSVI surface (Gatheral and Jacquier, 2014) that tests/data/smile_surface.csv samples.

Its parameters are recovered from that table, so that the reference prices rest on the smooth surface and not on any
way of reading between the table's points.
"""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

MARKET = {"spot": 100.0, "rate": 0.04, "dividend_yield": 0.015}
SAMPLES = pd.read_csv(Path(__file__).parents[1] / "data" / "smile_surface.csv")
FIRST_GUESS = (0.05, 0.03, 1.5, 1.0, 0.01, -0.6)
DIFFERENCE = 1e-4  # The step of the derivatives in Dupire's formula: in the log strike, and as a share of the time.


def _log_moneyness(strike, time):
    return np.log(strike / MARKET["spot"]) - (MARKET["rate"] - MARKET["dividend_yield"]) * time


def _ssvi(k, time, parameters):
    """The total variance. At the money, the forward variance decays to a long-run level."""
    long_run, excess, decay, eta, floor, rho = parameters
    theta = long_run * time - excess * np.expm1(-decay * time) / decay
    skew = eta * k / np.sqrt(theta + floor)
    return theta / 2 * (1 + rho * skew + np.sqrt((skew + rho) ** 2 + 1 - rho**2))


@cache
def _parameters():
    time, strike, volatility = (SAMPLES[name].to_numpy() for name in ("maturity", "strike", "volatility"))
    k = _log_moneyness(strike, time)
    bounds = ([0, 0, 0, 0, 0, -1], [1, 1, np.inf, np.inf, 1, 1])
    return least_squares(
        lambda p: np.sqrt(_ssvi(k, time, p) / time) - volatility, FIRST_GUESS, bounds=bounds, gtol=1e-14
    ).x


def total_variance(strike, time):
    return _ssvi(_log_moneyness(strike, time), time, _parameters())


def local_volatility(prices, time):
    """Dupire's formula in the total variance w, as a function of the log moneyness k."""
    k, parameters = _log_moneyness(prices, time), _parameters()
    left, w, right = (_ssvi(k + move, time, parameters) for move in (-DIFFERENCE, 0, DIFFERENCE))
    earlier, later = (_ssvi(k, time * (1 + move), parameters) for move in (-DIFFERENCE, DIFFERENCE))
    w_k, w_kk = (right - left) / (2 * DIFFERENCE), (right - 2 * w + left) / DIFFERENCE**2
    density = 1 - k * w_k / w + (k**2 / w**2 - 1 / w - 1 / 4) * w_k**2 / 4 + w_kk / 2
    return np.sqrt((later - earlier) / (2 * DIFFERENCE * time) / density)
