"""A skewed surface whose local volatility is known."""

import numpy as np
import pandas as pd

import gpu_lattice as gl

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


def repricing_misses(maturities, terms=MARKET | {"underlying": "A"}, **market):
    """How far `local` is from the surface, in volatility, for Europeans between the 10-delta put and call."""
    years, z = (each.ravel() for each in np.meshgrid(maturities, np.linspace(-2.6, 1.8, 16)))
    book = pd.DataFrame({"type": np.where(z < 0, "put", "call"), "exercise": "european", "maturity": years} | terms)
    at_the_money = gl.price(book.assign(strike=book["spot"]), outputs=["price"], **market)["used_volatility"]
    book["strike"] = book["spot"] * np.exp(z * at_the_money * np.sqrt(years))
    quoted = gl.price(book, outputs=["price", "delta", "vega"], **market).query("abs(delta) > 0.1")
    local = gl.price(book.loc[quoted.index].assign(volatility_model="local"), outputs=["price"], **market)
    return ((local["price"] - quoted["price"]) / quoted["vega"]).to_numpy()
