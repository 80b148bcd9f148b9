"""`gpu_lattice.price`."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pyarrow as pa

from batches.book.columns import QUOTES
from batches.book.contracts import Contracts
from batches.book.validate import pricing_columns, read_contracts
from batches.table.arrays import Floats
from batches.table.forms import like_book, to_table
from batches.table.results import result_columns
from gpu_lattice._engine.evaluate import evaluate
from gpu_lattice._pricing import on_device
from gpu_lattice._pricing.device_book import DeviceBook, is_on_device
from gpu_lattice._pricing.run import Options, Run


def price(book: Any, **options: Unpack[Options]) -> Any:
    """Price every row of a book.

    Args:
        book: A DataFrame, a dict of arrays and scalars, or anything with `__arrow_c_stream__`. It is not changed.
        method: `auto` (the default) refines each row to `tolerance`. A named tree, such as `crr`, runs at `steps`.
        steps: Time steps of a named tree.
        averages: Averages at each node of a named trinomial tree, for Asians; by default they grow with `steps`.
        tolerance: Wanted price error, as a share of the larger of spot and strike. By default 1e-5,
            and 1e-4 for Asians and lookbacks.
        outputs: Any of price, delta, gamma, theta, vega, rho and boundary (the default), dividend_rho,
            early_exercise_premium, vanna, volga, charm and exercise_now.
        backend: `auto` (the best that works), `cuda`, `native` or `numpy`.
        precision: `float64`, or `float32` for the roll-back of plain options and named trees on `cuda` and `native`.
        threads: CPU threads; all cores by default.
        valuation_date: What dates are counted from: a date, or a time with or without a zone.
        expiry_time: When an expiry that has only a date ends, if the valuation has a time of day. By default 16:00
            on the valuation's own clock; or such as `09:30 America/New_York`.
        calendar: An exchange, such as `XNYS`, whose closes are then the default. It needs the extra `calendar`.
        market: Spot, rate, dividend_yield and volatility by `underlying`. It and the next three are tables or
            paths, and fill what the book leaves empty.
        dividends: `underlying`, `time` or `date`, and `amount`.
        project_dividends: Whether each underlying's regular dividend goes on past the end of that table.
        curve: `maturity` and zero `rate` or `discount_factor`; by `currency` or `underlying` if there are several.
        surface: `underlying`, `maturity`, `strike` or `moneyness`, and `volatility`.
        fx: `currency` and `fx_rate`, for the totals of `sweep`. Each row stays in its own currency.

    Returns:
        The book's rows and columns with the results beside them: a DataFrame for a DataFrame, else a
        `pyarrow.Table`. A row that cannot be priced keeps its place, with a `status` and a `message`.
        A dict that holds arrays on a GPU gives a dict of the results as CuPy arrays: docs/backends.md.

    Raises:
        BookError: The book or the options cannot be used at all.
        BackendError: The back end that was named is unavailable.
    """
    if is_on_device(book):
        return on_device.price(DeviceBook(book, Run.on(book, options), unused=QUOTES))
    return Pricing(Run.on(book, options)).on(book)


@dataclass(frozen=True)
class Pricing:
    """What is done to each row of a book. `implied` and `sweep` are variations on it."""

    run: Run

    @property
    def repeats(self) -> int:
        """Result rows for each row of the book."""
        return 1

    def columns(self, table: pa.Table) -> pa.Table:
        """The part of the book that is read, or a BookError."""
        return pricing_columns(table, self.run.market, QUOTES)

    def work(self, rows: pa.Table) -> dict[str, pa.Array]:
        contracts, statuses = read_contracts(rows, self.run.market)
        valuation = evaluate(contracts, job := self.run.job, statuses)
        numbers, held = valuation.numbers, units_held(contracts)
        return result_columns(
            job.outputs, numbers, valuation.lists, valuation.statuses, held, self.market_used(contracts)
        )

    def market_used(self, contracts: Contracts, unused: Collection[str] = ()) -> dict[str, Floats]:
        """What each row was priced on, for the columns that a market table may have filled."""
        used = {name: getattr(contracts, name) for name in sorted(self.run.market.supplies.difference(unused))}
        if contracts.curve is not None:
            years = np.maximum(contracts.maturity, 1e-9)
            used["rate"] = np.where(contracts.on_curve, contracts.accrual(years) / years, contracts.rate)
        if self.run.market.dividends is not None:
            used["dividends"] = contracts.dividends.totals
        return {f"used_{name}": values for name, values in used.items()}

    def results(self, table: pa.Table) -> pa.Table:
        """The result columns alone."""
        return self.run.in_slices(self.columns(table), lambda rows: pa.table(self.work(rows)), self.repeats)

    def on(self, book: Any) -> Any:
        table = to_table(book)
        results = self.results(table)
        self.run.market.findings.say()
        return like_book(book, table, results, self.repeats)


def units_held(contracts: Contracts) -> Floats | None:
    return contracts.quantity * contracts.multiplier if contracts.has("quantity") else None
