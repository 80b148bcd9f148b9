"""Write a made-up book of listed options, with its market tables: python make_book.py FOLDER"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

TODAY, ROWS = pd.Timestamp("2026-03-02"), 20_000
folder, random = Path(sys.argv[1]), np.random.default_rng(0)

market = pd.DataFrame({"underlying": ["ACME", "BOLT", "CRUX", "DYNE"], "spot": [100.0, 42.5, 310.0, 18.2]})
market["dividend_yield"] = [0, 0, 0, 0.02]  # the cost of borrowing the share
curve = pd.DataFrame({"maturity": [0.25, 0.5, 1, 2], "rate": [0.0425, 0.041, 0.039, 0.037]})
dividends = pd.concat(
    pd.DataFrame({"underlying": name, "date": pd.date_range(first, periods=8, freq="91D").date, "amount": amount})
    for name, first, amount in [("ACME", "2026-03-13", 0.8), ("BOLT", "2026-04-08", 0.45), ("CRUX", "2026-05-11", 0.6)]
)

stock = market.sample(ROWS, replace=True, random_state=random).reset_index(drop=True)
expiry = pd.to_datetime(random.choice(pd.date_range(TODAY, periods=18, freq="WOM-3FRI"), ROWS))
moneyness = random.uniform(-2, 2, ROWS)
book = pd.DataFrame(
    {
        "id": [f"T{number:05}" for number in range(ROWS)],
        "underlying": stock["underlying"],
        "type": random.choice(["call", "put"], ROWS),
        "exercise": "american",
        "strike": (stock["spot"] * np.exp(0.3 * moneyness * np.sqrt((expiry - TODAY).days / 365))).round(),
        "expiry": expiry.date,
        "volatility": 0.3 - 0.03 * moneyness + 0.01 * moneyness**2,
        "quantity": random.choice([-10, -1, 1, 5, 10], ROWS),
        "multiplier": 100,
        "valuation_date": TODAY.date(),
    }
)

folder.mkdir(exist_ok=True)
book.to_parquet(folder / "book.parquet")
for name, table in {"market": market, "dividends": dividends, "curve": curve}.items():
    table.to_csv(folder / f"{name}.csv", index=False)
