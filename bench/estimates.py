"""How well the error estimate does beyond plain options, judged by the same lattice at a tighter tolerance."""

import numpy as np
import pandas as pd

import gpu_lattice as gl
from bench import books, surfaces
from bench.timing import print_table


def _families() -> dict[str, tuple[pd.DataFrame, float, float]]:
    """Each book with its default tolerance, and the one that judges it."""
    american = books.standard_book(500, seed=1)
    european, barrier = american.assign(exercise="european"), books.with_barriers(american)
    whole = american[:200].assign(**surfaces.MARKET, volatility=None, maturity=american["maturity"].clip(upper=2))
    dated = {
        "American, term, dividends": books.with_dividends(whole.assign(volatility_model="term")),
        "American, local": whole.assign(volatility_model="local"),
        "European knock-out, local": books.with_barriers(whole.assign(volatility_model="local", exercise="european")),
        "American, spot dividends": books.with_dividends(american),
        "Bermudan": books.as_bermudan(american),
        "American knock-out": barrier,
        "American knock-out, dividends": books.with_dividends(barrier[:200]),
        "American knock-out on dates": books.watched_on_dates(barrier[:200]),
        "American, mean reversion": books.mean_reverting(american[:100]),
    }
    paths = {
        "European Asian, 12 fixings": books.as_asian(european[:100], 12),
        "American Asian, 12 fixings": books.as_asian(american[:40], 12),
        "American lookback, 12 fixings": books.as_asian(american[:40], 12, payoff="lookback"),
    }
    return {name: (book, 1e-5, 5e-7) for name, book in dated.items()} | {
        name: (book, 1e-4, 1e-5) for name, book in paths.items()
    }


def main() -> None:
    rows = []
    for name, (book, tolerance, tighter) in _families().items():
        options = {"outputs": ["price"], "surface": surfaces.SKEWED}
        usual, judge = (gl.price(book, tolerance=wanted, **options) for wanted in (tolerance, tighter))
        error = (usual["price"] - judge["price"]).abs()
        worst = (error / np.maximum(book["spot"], book["strike"])).max() / tolerance
        covered, fine = (usual["error_estimate"] >= error).mean(), (usual["status"] == "ok").mean()
        rows.append([name, len(book), f"{fine:.0%}", f"{covered:.0%}", f"{worst:.2f}"])
    print_table(["family", "rows", "ok", "estimate covers", "worst error, in tolerances"], rows)
