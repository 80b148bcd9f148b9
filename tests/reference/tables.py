"""The tables of tests/data that come from finite differences: their markets, their bands, and how to price a row."""

from pathlib import Path

import numpy as np
import pandas as pd

from bench import books
from tests.reference import ssvi
from tests.reference.contract import cell, numbers
from tests.reference.solver import exercise_boundary, solve

DATA = Path(__file__).parents[1] / "data"
NAMES = (
    *("dividends", "bermudan", "curve", "barrier_american", "processes"),
    *("listed", "listed_boundary", "listed_corners", "forwards", "mixed", "smile"),
)
MIXED_CURVE = {
    "maturity": [1 / 12, 0.25, 0.5, 1, 2, 3, 5],
    "rate": [0.054, 0.0535, 0.052, 0.049, 0.044, 0.041, 0.039],
}
CURVES = {
    "curve": pd.read_csv(DATA / "zero_curve.csv"),
    "listed": books.LISTED_CURVE,
    "listed_boundary": books.LISTED_CURVE,
    "mixed": MIXED_CURVE,
}
PRICE_BAND = 1e-5  # As a share of the scale, in a table without `within`. It is the library's default tolerance.
GREEK_BAND = 0.005  # As a share of the Greek, on top of `books.GREEK_LIMITS`.
BOUNDARY_BAND = 0.01  # As a share of the boundary.
LEAST_BOUNDARY = 0.05  # As a share of the strike. A lower boundary is written as 0.
SETTLED = 0.1  # A row is refined until each error estimate is below this share of its band.
REFINEMENTS = (1, 2, 4, 8)
BESIDE_BOUNDARY = 4  # Coarser grids may agree in exercising a spot that is just outside the boundary.
TERM_POINTS = 200


def read_table(name):
    return pd.read_csv(DATA / f"{name}.csv")


def from_finite_differences(row):
    """Whether the row's value is the solver's to give. A few corners name another source."""
    return cell(row, "source", "finite differences").startswith(("finite differences", "Crank-Nicolson"))


def scale_of(row):
    return row["cash"] if cell(row, "payoff") == "cash_or_nothing" else max(abs(row["spot"]), abs(row["strike"]))


def market_of(name, row):
    if cell(row, "volatility_model") == "local":
        return {"local_volatility": ssvi.local_volatility}
    if cell(row, "volatility_model") == "term":
        times = row["maturity"] * np.linspace(0, 1, TERM_POINTS + 1)[1:] ** 2
        return {"variance": (times, ssvi.total_variance(row["strike"], times))}
    if cell(row, "curve_rate"):
        return {"curve": {column: numbers(row, f"curve_{column}") for column in ("maturity", "rate")}}
    return {"curve": CURVES.get(name)}


def band_of(row, column, value):
    """How far the library may be from a value in an `expected_*` column."""
    output = column.removeprefix("expected_")
    if "within" in row:
        return row["within"]
    if output in ("least", "most"):
        return BOUNDARY_BAND * max(value, LEAST_BOUNDARY * row["strike"])
    if output == "price":
        return PRICE_BAND * scale_of(row)
    size = scale_of(row) / 100 if cell(row, "payoff") == "cash_or_nothing" else 1.0
    return books.GREEK_LIMITS[output] * size + GREEK_BAND * abs(value)


def price_row(name, row, refinements=REFINEMENTS):
    """New values for the row's `expected_*` columns, and whether the solver settled on them."""
    market = market_of(name, row)
    if name == "listed_boundary":
        edge = exercise_boundary(row, **market)["boundary"]
        edge = edge if edge > LEAST_BOUNDARY * row["strike"] else 0.0
        return {"expected_least": edge, "expected_most": edge}, True
    outputs = {c: cell(row, "output", c.removeprefix("expected_")) for c in row if c.startswith("expected_")}
    for refinement in refinements:
        found = solve(row, tuple(outputs.values()), refinement, **market)
        values = {column: found[output] for column, output in outputs.items()}
        if found.get("gamma") == 0 and refinement < BESIDE_BOUNDARY:
            continue
        if all(found[f"{outputs[c]}_error"] <= SETTLED * band_of(row, c, value) for c, value in values.items()):
            return values, True
    return values, False


def gaps(row, values):
    """How far each new value is from the row's own, as a share of its band. A boundary's own is an interval."""
    if "expected_least" in row:
        edge = values["expected_least"]
        outside = max(row["expected_least"] - edge, edge - row["expected_most"], 0.0)
        return {"boundary": outside / band_of(row, "expected_most", row["expected_most"])}
    return {
        column.removeprefix("expected_"): abs(value - row[column]) / band_of(row, column, row[column])
        for column, value in values.items()
    }
