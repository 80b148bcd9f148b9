"""The books that speed and accuracy are quoted on."""

import numpy as np
import pandas as pd


def standard_book(rows: int, seed: int = 0) -> pd.DataFrame:
    """American calls and puts, mostly within a year of expiry and mostly with a dividend yield."""
    random = np.random.default_rng(seed)
    days = np.where(random.random(rows) < 0.75, random.integers(7, 366, rows), random.integers(366, 1096, rows))
    return pd.DataFrame(
        {
            "type": random.choice(["call", "put"], rows),
            "exercise": "american",
            "spot": 100.0,
            "strike": random.uniform(70, 130, rows),
            "maturity": days / 365,
            "volatility": random.uniform(0.1, 0.6, rows),
            "rate": random.uniform(0.005, 0.08, rows),
            "dividend_yield": np.where(random.random(rows) < 0.75, random.uniform(0, 0.06, rows), 0),
        }
    )
