"""From American quotes to a fitted surface, and from that to a revalued book: python quotes_to_revaluation.py

On the command line the same is:
    gpu-lattice calibrate quotes.parquet --model svi --market market.csv -o surface.parquet
    gpu-lattice price positions.parquet --surface surface.parquet --market market.csv -o results.parquet
"""

from itertools import product

import numpy as np
import pandas as pd

import gpu_lattice as gl

market = pd.DataFrame({"underlying": ["ACME"], "spot": 100.0, "rate": 0.04, "dividend_yield": 0.01})

# A made-up chain, priced on a known skew, stands in for a vendor's.
chain = pd.DataFrame(product([0.25, 0.5, 1.0], range(70, 135, 5)), columns=["maturity", "strike"])
chain = chain.assign(underlying="ACME", exercise="american", type=np.where(chain["strike"] < 100, "put", "call"))
moneyness = np.log(chain["strike"] / 100)
fair = gl.price(chain.assign(volatility=0.28 - 0.15 * moneyness + 0.2 * moneyness**2), market=market)["price"]
quotes = chain.assign(bid=(fair - 0.02).round(2).clip(0), ask=(fair + 0.02).round(2))

surface = gl.calibrate(quotes, model="svi", market=market)
print(surface[["underlying", "maturity", "quotes", "fit_error", "butterfly_arbitrage", "calendar_arbitrage"]])

positions = pd.DataFrame(
    {
        "underlying": "ACME",
        "exercise": "american",
        "type": ["put", "call"],
        "strike": [92.5, 108],
        "maturity": [0.4, 0.8],
        "quantity": [50, -20],
    }
)
results = gl.price(positions, market=market, surface=surface)
print(results[["type", "strike", "price", "delta", "vega", "position_value", "status"]])
