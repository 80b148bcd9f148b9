"""Draws a straddle through a weekend and an earnings night, on both clocks. It needs the extra `plot`.

Usage: python straddle_clock.py [FILE]
"""

import sys

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import gpu_lattice as gl

START, DAYS = pd.Timestamp("2026-03-19 16:00"), np.linspace(0, 8, 769)
STRADDLE = {"type": ["call", "put"], "exercise": "american", "spot": 100, "strike": 100, "rate": 0.04}
STRADDLE |= {"volatility": 0.42, "expiry": "2026-03-27"}
EARNINGS = {"date": ["2026-03-24"], "timing": ["after_close"], "move": [0.05]}
CLOCKS = {"actual clock": {}, "trading clock, with the event": {"clock": "trading", "events": EARNINGS}}


def main(path):
    figure = Figure(figsize=(7, 3), layout="constrained")
    axes = figure.subplots()
    for label, clock in CLOCKS.items():
        values = gl.sweep(STRADDLE, days=DAYS, by=[], valuation_date=START, **clock)["position_value"]
        axes.plot(DAYS, values, label=label)
    closes = pd.date_range(START, periods=9)
    axes.set_xticks(range(9), closes.strftime("%a"))
    axes.axvspan(1, 4 - 6.5 / 24, color="0.93", zorder=0)
    axes.annotate("weekend", (2.4, 0.3), ha="center")
    axes.annotate("earnings", (5.1, 3.9))
    axes.set(ylim=(0, None), ylabel="value at an unmoved spot", xlabel="closes")
    axes.legend(loc="upper right", frameon=False)
    axes.set_ylim(0, 6.2)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else "clock.png")
