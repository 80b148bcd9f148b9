"""A run's results, from a file or from memory, a part at a time."""

import json
import os
from collections.abc import Collection, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from batches.book.columns import COLUMNS, DAYS_A_YEAR, OptionType
from batches.book.positions import units_in
from batches.errors import BookError
from batches.market.clock import Clock, Close
from batches.market.fx import currencies_of
from batches.market.market import MarketData
from batches.reading.arrow_files import ArrowFiles
from batches.reading.files import Files, as_book_error
from batches.reading.hints import Hints
from batches.reading.locate import open_source
from batches.table import cells
from batches.table.arrays import Floats, Lists, Mask, or_else
from batches.table.forms import to_moment, to_table
from batches.table.results import METADATA_KEY, OUTPUTS, TIME_OPTIONS, run_metadata
from gpu_lattice._risk.grouping import Grouping

ROWS_AT_ONCE = 200_000
GREEKS = ("delta", "gamma", "vega", "theta", "rho")
# What `Part` needs for a position's value and exposures.
HOLDING = (
    *("status", "price", *GREEKS, "type", "currency", "quantity", "multiplier", "side", "spot", "used_spot"),
    *("maturity", "expiry", "valuation_date", *(f"used_{name}" for name in TIME_OPTIONS)),
)


class Results:
    def __init__(self, given: Any, what: str = "The table") -> None:
        if isinstance(given, str | os.PathLike | Files):
            self.label = (files := Files.of(given)).label
            with as_book_error(self.label):
                self._held = source = open_source(files, "book", Hints())
            schema, self._headers = source.schema if isinstance(source, ArrowFiles) else None, source.headers
        else:
            self.label, self._held = what, given if isinstance(given, pd.DataFrame) else to_table(given)
            schema = None if isinstance(given, pd.DataFrame) else self._held.schema
            self._headers = [str(name) for name in (schema.names if schema else given.columns)]
        stored = (schema.metadata or {}) if schema is not None else {}
        # pandas keeps a frame's `attrs` under a key of its own when it writes Parquet.
        attrs = given.attrs if isinstance(given, pd.DataFrame) else json.loads(stored.get(b"PANDAS_ATTRS", "{}"))
        self.about: dict[str, Any] = (
            run_metadata(schema) if METADATA_KEY.encode() in stored else attrs.get(METADATA_KEY, {})
        )
        first = self._headers.index(name) if (name := self.about.get("first_result")) in self._headers else 0
        self.own = self._headers[first:]
        # A book's own `delta` is no result, and its `Spot` is its spot.
        spelt = {name.strip().lower().replace(" ", "_"): place for place, name in enumerate(self._headers)}
        self.places = {name: place for name, place in spelt.items() if name in COLUMNS}
        self.places |= {
            name: place for place, name in enumerate(self._headers) if name not in OUTPUTS or place >= first
        }
        if "status" not in self.places:
            raise BookError(f"{self.label} has no column status. Give the results of a run, not a book.")

    def has(self, name: str) -> bool:
        return name in self.places

    def require_positions(self) -> None:
        if "scenario" in self.own or "fit_error" in self.own or not self.has("price"):
            raise BookError(f"{self.label} does not hold one price for each position. Give the results of price.")

    def parts(self, names: Collection[str]) -> Iterator["Part"]:
        """At least one, with those of `names` that there are."""
        places = {name: self.places[name] for name in names if name in self.places}
        for table in self._tables(distinct := sorted(set(places.values()))):
            columns = {name: cells.plain(table.column(distinct.index(place))) for name, place in places.items()}
            yield Part(pa.table(columns), self.about)

    def _tables(self, places: list[int]) -> Iterator[pa.Table]:
        if isinstance(held := self._held, pd.DataFrame | pa.Table):
            for start in range(0, len(held) or 1, ROWS_AT_ONCE):
                rows = slice(start, start + ROWS_AT_ONCE)
                yield held[rows].select(places) if isinstance(held, pa.Table) else to_table(held.iloc[rows, places])
            return
        with as_book_error(self.label):
            yield from (
                table.select(list(map(str, places)))
                for table, _ in held.chunks(min(ROWS_AT_ONCE, held.rows_at_once), places)
            )


def in_form_of(given: Any, table: pa.Table) -> Any:
    return table.to_pandas() if isinstance(given, pd.DataFrame) else table


class Part:
    """A column that it lacks is NaN, or empty text."""

    def __init__(self, table: pa.Table, about: dict[str, Any]) -> None:
        self.table, self.size, self._about = table, table.num_rows, about

    def cells(self, name: str) -> pa.Array:
        return cells.plain(self.table[name]) if name in self.table.column_names else pa.nulls(self.size, pa.string())

    def numbers(self, name: str) -> Floats:
        return cells.read_numbers(self.cells(name))[0]

    def used(self, name: str) -> Floats:
        """What the row was priced on."""
        return or_else(self.numbers(f"used_{name}"), self.numbers(name))

    def lists(self, name: str) -> Lists:
        return cells.read_lists(self.cells(name))[0]

    def choice(self, name: str) -> Floats:
        choices = COLUMNS[name].choices
        assert choices is not None
        return cells.read_choices(self.cells(name), choices)[0]

    def text(self, name: str) -> Any:
        text = cells.to_text(self.cells(name)).fill_null("")
        return pc.replace_substring_regex(text, r"\p{Cc}", " ").to_pandas()

    def has_status(self, *names: str) -> Mask:
        return cells.to_mask(pc.is_in(cells.to_text(self.cells("status")), pa.array(names)))

    @cached_property
    def failed(self) -> Mask:
        """The rows that no total holds."""
        return ~self.has_status("ok", "inaccurate", "expired")

    @cached_property
    def units(self) -> Floats:
        return np.nan_to_num(units_in(self.table), nan=1)

    @cached_property
    def clock(self) -> Clock:
        """Its options are in the metadata, or in a CSV file's columns."""
        day, time, calendar = (
            self._about.get(name) or (self.size and self.cells(f"used_{name}")[0].as_py()) or None
            for name in TIME_OPTIONS
        )
        own = (
            cells.read_moments(self.cells("valuation_date"))[0] if "valuation_date" in self.table.column_names else None
        )
        return MarketData(valuation=to_moment(day), close=Close.of(time, calendar)).clock(own, self.size)

    @cached_property
    def maturity(self) -> Floats:
        years = self.numbers("maturity")
        if "expiry" in self.table.column_names:
            years = or_else(years, self.clock.years_until(cells.read_moments(self.cells("expiry"))[0]))
        return np.where(self.choice("type") == OptionType.STOCK, np.nan, years)

    @cached_property
    def currencies(self) -> pa.Array:
        return currencies_of(self.table)

    def keys(self, grouping: Grouping) -> dict[str, pa.Array]:
        return grouping.keys_of(self.cells, self.currencies, lambda: self.maturity)

    def exposures(self, fx_rate: Floats) -> dict[str, Floats]:
        """In a trader's units. NaN for a row that failed."""
        spot, (delta, gamma, vega, theta, rho) = np.nan_to_num(self.used("spot")), map(self.numbers, GREEKS)
        each = {
            "position_value": self.numbers("price"),
            "cash_delta": delta * spot,
            "cash_gamma": gamma * spot**2 / 100,
            "vega_per_point": vega / 100,
            "theta_per_day": theta / DAYS_A_YEAR,
            "rho_per_bp": rho / 10_000,
        }
        return {name: np.where(self.failed, np.nan, values * (self.units * fx_rate)) for name, values in each.items()}
