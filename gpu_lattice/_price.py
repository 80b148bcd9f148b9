"""`gpu_lattice.price`."""

from collections.abc import Iterable
from typing import Any

import pyarrow as pa

from batches.results import result_columns
from batches.tables import like_book, to_table
from batches.validate import read_contracts, require_columns
from gpu_lattice._engine.evaluate import evaluate
from gpu_lattice._run import Run


def price(
    book: Any,
    *,
    method: str = "auto",
    steps: int | None = None,
    averages: int | None = None,
    tolerance: float | None = None,
    outputs: Iterable[str] | None = None,
    backend: str = "auto",
    threads: int | None = None,
    valuation_date: object = None,
    curve: Any = None,
) -> Any:
    """Price every row of a book.

    Args:
        book: A DataFrame, a dict of arrays and scalars, or anything with `__arrow_c_stream__`. It is not changed.
        method: `auto` refines each row to `tolerance`. A named tree, such as `crr`, runs at exactly `steps`.
        steps: Time steps of a named tree.
        averages: Averages at each node of a named trinomial tree, for Asians; by default they grow with `steps`.
        tolerance: Wanted price error, as a share of the larger of spot and strike. By default 1e-5,
            and 1e-4 for Asians and lookbacks.
        outputs: Any of price, delta, gamma, theta, vega, rho and boundary (the default), dividend_rho and
            early_exercise_premium.
        backend: `auto` (the first that works), `cuda`, `native` or `numpy`.
        threads: CPU threads; all cores by default.
        valuation_date: What dates in the book are counted from.
        curve: A table or file of `maturity` and zero `rate`, for the rows with no `rate`.

    Returns:
        The book's rows and columns with the results beside them: a DataFrame for a DataFrame, else a
        `pyarrow.Table`. A row that cannot be priced keeps its place, with a `status` and a `message`.

    Raises:
        BookError: The book or the options cannot be used at all.
        BackendError: The back end that was named is unavailable.
    """
    run = Run.of(
        method=method,
        steps=steps,
        averages=averages,
        tolerance=tolerance,
        outputs=outputs,
        backend=backend,
        threads=threads,
        valuation_date=valuation_date,
        curve=curve,
    )
    table = to_table(book)
    return like_book(book, table, price_table(table, run))


def price_table(table: pa.Table, run: Run) -> pa.Table:
    """The result columns alone."""
    require_columns(table.column_names, run.market)

    def work(rows: pa.Table) -> pa.Table:
        contracts, statuses = read_contracts(rows, run.market)
        valuation = evaluate(contracts, run.job, statuses)
        held = contracts.quantity * contracts.multiplier if contracts.has("quantity") else None
        return pa.table(result_columns(run.job.outputs, valuation.numbers, valuation.lists, valuation.statuses, held))

    return run.described(run.in_slices(table, work))
