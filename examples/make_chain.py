"""Write a made-up option chain as an exchange's site gives it, and what goes with it: python make_chain.py FOLDER"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import gpu_lattice as gl

TODAY, SPOT, BORROW_COST = pd.Timestamp("2026-03-02"), 84.2, 0.015
folder, random = Path(sys.argv[1]), np.random.default_rng(0)

curve = pd.DataFrame({"maturity": [0.25, 0.5, 1, 2], "rate": [0.0425, 0.041, 0.039, 0.037]})
dividends = pd.DataFrame(
    {"underlying": "ACME", "date": pd.date_range("2026-04-08", periods=6, freq="91D"), "amount": 0.6}
)

expiries = pd.to_datetime(["2026-03-20", "2026-04-17", "2026-06-19", "2026-09-18", "2027-01-15"])
lines = pd.MultiIndex.from_product([expiries, np.arange(50, 122.5, 2.5)], names=["expiry", "strike"]).to_frame(False)
years = (lines["expiry"] - TODAY).dt.days / 365
skewed = np.log(lines["strike"] / SPOT) / np.sqrt(years) * 2.5
terms = {"underlying": "ACME", "exercise": "american", "spot": SPOT, "valuation_date": TODAY}
smile = 0.28 * np.sqrt((1 - 0.5 * skewed + np.hypot(skewed - 0.5, 0.866)) / 2)

sides = []
for kind in ("call", "put"):
    book = lines.assign(**terms, type=kind, volatility=smile, dividend_yield=BORROW_COST)
    fair = gl.price(book, curve=curve, dividends=dividends, outputs=["price"])["price"]
    half = 0.015 + 0.01 * fair
    middle = fair + half * random.uniform(-0.5, 0.5, len(fair))
    symbols = lines["expiry"].dt.strftime(f"ACME%y%m%d{kind[0].upper()}") + (1000 * lines["strike"]).map(
        "{:08.0f}".format
    )
    quotes = {"Bid": (np.floor(100 * (middle - half)) / 100).clip(0), "Ask": np.ceil(100 * (middle + half)) / 100}
    sides.append(pd.DataFrame({f"{kind.title()}s": symbols, **quotes}))
dates = lines["expiry"].dt.strftime("%a %b %d %Y").rename("Expiration Date")
chain = pd.concat([dates, sides[0], lines["strike"].rename("Strike"), sides[1]], axis=1)

barrier = {"exercise": "european", "knock": "out", "lower_barrier": 68, "volatility_model": "local"}
positions = pd.DataFrame(
    [
        terms | {"id": "P76", "type": "put", "strike": 76, "expiry": "2026-05-15", "quantity": 50},
        terms | {"id": "C91", "type": "call", "strike": 91, "expiry": "2026-12-18", "quantity": -20},
        terms | {"id": "KO85", "type": "put", "strike": 85, "expiry": "2026-09-18", "quantity": 30} | barrier,
        terms | {"id": "Hedge", "type": "stock", "quantity": 15},
    ]
)

folder.mkdir(exist_ok=True)
title = f'Acme Corporation,Last: {SPOT},Change: 0.35\n"Date: March 2, 2026 at 4:15 PM EST"\n'
(folder / "chain.csv").write_text(title + chain.to_csv(index=False))
for name, table in {"positions": positions, "dividends": dividends, "curve": curve}.items():
    table.to_csv(folder / f"{name}.csv", index=False)
