"""A run's results boiled down, part by part, to the few small tables that its report shows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from batches import cells
from batches.arrays import Floats, Lists
from batches.columns import DAYS_A_YEAR, OptionType
from batches.errors import BookError
from batches.positions import units_in
from batches.reading.arrow_files import ArrowFiles
from batches.reading.files import Files, as_book_error
from batches.reading.hints import Hints
from batches.reading.locate import open_source
from batches.reading.source import Source
from batches.results import METADATA_KEY, run_metadata
from batches.tables import to_moment
from gpu_lattice._jobs.summary import TOTALS, Summary
from gpu_lattice._sweeps.scenarios import AXES

NEAR = 0.02  # of the boundary
_SOON = 1.001 / DAYS_A_YEAR
ROWS_KEPT = 15
SUMS = ["value", *TOTALS[1:]]
_TENORS = {
    1 / 12: "up to 1 month",
    0.25: "1 to 3 months",
    0.5: "3 to 6 months",
    1: "6 to 12 months",
    2: "1 to 2 years",
    np.inf: "over 2 years",
}
_TERMS = (
    "id",
    "underlying",
    "type",
    "strike",
    "spot",
    "used_spot",
    "maturity",
    "expiry",
    "valuation_date",
    "quantity",
    "multiplier",
    "side",
)
_RESULTS = (
    "status",
    "message",
    "boundary_times",
    "boundary",
    "boundary_far",
    "implied_volatility",
    "fit_error",
    "inside_spread",
    "scenario",
    "price_change",
    "position_change",
    "failed",
)


@dataclass
class Digest:
    source: Source
    about: dict[str, Any]  # the run's metadata, which a CSV file lacks
    names: list[str]
    summary: Summary = field(default_factory=Summary)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    exercised: int = 0
    near: int = 0

    @staticmethod
    def of(files: Files) -> "Digest":
        with as_book_error(files.label):
            source = open_source(files, "book", Hints())
            if not {"status", "message"} <= set(source.headers):
                raise BookError(
                    f"{files.label} has no columns status and message. Give the results of a run, not a book."
                )
            described = isinstance(source, ArrowFiles) and METADATA_KEY.encode() in (source.schema.metadata or {})
            about = run_metadata(source.schema) if isinstance(source, ArrowFiles) and described else {}
            # A book's own `delta` is no result.
            ours = source.headers[source.headers.index(about["first_result"]) :] if about else source.headers
            names = [
                name
                for name in source.headers
                if name in _TERMS or (name in (*_RESULTS, *TOTALS, *AXES) and name in ours)
            ]
            digest, places, first = Digest(source, about, names), [source.headers.index(name) for name in names], 0
            for table, _ in source.chunks(200_000, places):
                digest._add(table.select(list(map(str, places))).rename_columns(names), first)
                first += table.num_rows
        return digest

    def _fold(self, name: str, rows: pd.DataFrame, reduce: Callable[[pd.DataFrame], pd.DataFrame]) -> None:
        if len(rows):
            self.tables[name] = reduce(pd.concat([self.tables[name], reduce(rows)]) if name in self.tables else rows)

    def _add(self, table: pa.Table, first: int) -> None:
        texts = {name: cells.to_text(cells.plain(table[name])).fill_null("") for name in ("status", "message")}
        self.summary.add(Summary.of_statuses(pa.table(texts)))
        if "inside_spread" in self.names:  # a surface has a page of its own
            return
        part = Part(table)
        rows = part.positions(first, to_moment(self.about.get("valuation_date")))
        if "fit_error" in self.names:
            self._fold("fits", part.fitted_points(rows), lambda points: points)
            return
        if "scenario" in self.names:
            axes = {name: part.numbers(name) for name in AXES if name in self.names[self.names.index("scenario") :]}
            change = (
                part.numbers("position_change")
                if "position_change" in self.names
                else rows["units"] * part.numbers("price_change")
            )
            moves = pd.DataFrame({"scenario": part.text("scenario"), **axes, "change": change})
            moves["rows left out"] = np.fmax(part.numbers("failed"), moves["change"].isna())
            self._fold("scenarios", moves, partial(_summed, keys=["scenario", *axes]))
            return
        priced = rows[np.isin(part.text("status"), ["ok", "inaccurate"])]
        self._fold(
            "totals",
            priced[["underlying", "tenor", "contracts", *SUMS]],
            partial(_summed, keys=["underlying", "tenor"]),
        )
        self._fold("largest", priced, _largest)
        at_boundary = priced[priced["distance"] <= NEAR]
        self.exercised += int((at_boundary["distance"] <= 0).sum())
        self.near += int((at_boundary["distance"] > 0).sum())
        self._fold("boundary", at_boundary, _largest)
        points = priced[["underlying", "maturity", "strike", "implied_volatility", "contracts"]].dropna()
        self._fold("smiles", points, partial(_summed, keys=["underlying", "maturity", "strike"]))


def _summed(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    return rows.groupby(keys, dropna=False, sort=False, observed=True).sum(min_count=1).reset_index()


def _largest(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.iloc[np.argsort(-rows["value"].abs().to_numpy(), kind="stable")[:ROWS_KEPT]]


class Part:
    """Columns of a part of the results; NaN or empty text where there is none."""

    def __init__(self, table: pa.Table) -> None:
        self._table = table

    def _cells(self, name: str) -> pa.Array:
        return (
            cells.plain(self._table[name])
            if name in self._table.column_names
            else pa.nulls(self._table.num_rows, pa.string())
        )

    def numbers(self, name: str) -> Floats:
        return cells.read_numbers(self._cells(name))[0]

    def lists(self, name: str) -> Lists:
        return cells.read_lists(self._cells(name))[0]

    def text(self, name: str) -> Any:
        text = cells.to_text(self._cells(name)).fill_null("")
        return pc.replace_substring_regex(text, r"\p{Cc}", " ").to_pandas()

    def _soon(self, name: str) -> Floats:
        """A list's first value within a day: a call is exercised today for a dividend tomorrow."""
        times, values = self.lists("boundary_times"), self.lists(name)
        soon = times.total(times.values <= _SOON)
        return values.first(~np.isnan(values.values) & (values.places < soon[values.owners]))

    def positions(self, first: int, valuation: cells.Moments | None) -> pd.DataFrame:
        expiry, today = (cells.read_days(self._cells(name))[0] for name in ("expiry", "valuation_date"))
        dated = (
            expiry - np.where(np.isnan(today), np.nan if valuation is None else valuation.days, today)
        ) / DAYS_A_YEAR
        maturity = np.where(np.isnan(self.numbers("maturity")), dated, self.numbers("maturity"))
        units = np.nan_to_num(units_in(self._table), nan=1)
        spot = np.where(np.isnan(self.numbers("used_spot")), self.numbers("spot"), self.numbers("used_spot"))
        sign, boundary = cells.read_choices(self._cells("type"), OptionType)[0], self._soon("boundary")
        # How far the spot must move to reach the exercise region, and negative inside it.
        distance = np.fmax(sign * (boundary - spot), sign * (spot - self._soon("boundary_far"))) / np.abs(spot)
        tenor = np.where(np.isnan(maturity), -1, np.searchsorted(list(_TENORS), maturity))
        terms = {name: self.text(name) for name in ("id", "underlying", "type")}
        return pd.DataFrame(
            {
                "row": first + 1 + np.arange(len(units)),
                **terms,
                "tenor": pd.Categorical.from_codes(tenor, list(_TENORS.values()), ordered=True),
                "contracts": 1,
                **{"strike": self.numbers("strike"), "maturity": maturity, "spot": spot, "units": units},
                **{
                    "boundary": boundary,
                    "distance": distance,
                    "implied_volatility": self.numbers("implied_volatility"),
                },
                **{total: units * self.numbers(name) for total, name in zip(SUMS, TOTALS, strict=True)},
            }
        )

    def fitted_points(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A flat fit is one point with no strike."""
        volatilities, strikes = self.lists("volatility"), self.lists("strike")
        points = rows[["underlying", "maturity"]].assign(fit_error=self.numbers("fit_error")).iloc[volatilities.owners]
        smiles = len(strikes.values) == len(volatilities.values)
        return points.assign(strike=strikes.values if smiles else np.nan, volatility=volatilities.values)
