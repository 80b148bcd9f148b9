"""Made-up American quotes, with a hidden smile and borrow cost."""

from itertools import product

import numpy as np
import pandas as pd

import gpu_lattice as gl

DAYS = (30, 91, 182, 365)


def smile(k, years, level):
    """An SSVI surface, which has no arbitrage (Gatheral and Jacquier 2014)."""
    variance, rho = level**2 * years, -0.5
    bent = 0.8 / np.sqrt(variance * (1 + variance)) * k
    return level * np.sqrt((1 + rho * bent + np.sqrt((bent + rho) ** 2 + 1 - rho**2)) / 2)


def chain(seed=0, borrow=0.03, level=0.3, days=DAYS, strikes=None, noise=0.01, name="A", **tables):
    """Four cents wide, on a spot of 100. `fair` and `truth` are the price and the volatility behind each quote."""
    strikes = np.arange(60, 150, 2.5) if strikes is None else strikes
    book = pd.DataFrame(product(np.divide(days, 365), strikes, ("call", "put")), columns=["maturity", "strike", "type"])
    book = book.assign(underlying=name, exercise="american", spot=100.0, rate=0.04)
    book["truth"] = smile(np.log(book["strike"] / 100) - (0.04 - borrow) * book["maturity"], book["maturity"], level)
    fair = gl.price(book.assign(volatility=book["truth"], dividend_yield=borrow), outputs=["price"], **tables)["price"]
    middle = fair + np.random.default_rng(seed).uniform(-noise, noise, len(book))
    return book.assign(fair=fair, bid=(middle - 0.02).clip(0), ask=middle + 0.02)


def worst_butterfly(surface, spot=100.0, rate=0.04, **tables):
    """Of American prices from the table, in tolerances: on its expiries, between them and far beyond."""
    years = np.unique(surface["maturity"][surface["status"] == "ok"])
    years = np.unique([*years, *(years[1:] + years[:-1]) / 2, years[0] / 3, 1.5 * years[-1], 4 * years[-1]])
    strikes = spot * np.exp(0.1 * np.sinh(np.linspace(-4, 3.5, 200)))
    book = pd.DataFrame(product(("call", "put"), years, strikes), columns=["type", "maturity", "strike"])
    book = book.assign(underlying=surface.get("underlying", ["A"])[0], exercise="american", spot=spot, rate=rate)
    prices = gl.price(book, surface=surface, outputs=["price"], tolerance=1e-6, **tables)["price"]
    prices, allowed = prices.to_numpy().reshape(2, len(years), -1), 1e-5 * np.maximum(strikes, spot)
    butterflies = []
    for wing in (1, 3, 9):
        low, middle, high = slice(-2 * wing), slice(wing, -wing), slice(2 * wing, None)
        share = (strikes[middle] - strikes[low]) / (strikes[high] - strikes[low])
        chord = prices[..., low] + share * (prices[..., high] - prices[..., low])
        butterflies.append(((prices[..., middle] - chord) / allowed[middle]).max())
    return max(butterflies)
