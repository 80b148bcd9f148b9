"""`gpu_lattice.calibrate`."""

from collections.abc import Iterable
from typing import Any, Unpack

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike

from batches import cells
from batches.arrays import Floats, Ints, Lists, Mask
from batches.contracts import Contracts
from batches.errors import BookError
from batches.results import input_names
from batches.status import Status, Statuses
from batches.tables import require_keys, to_frame, to_table
from batches.validate import read_contracts
from gpu_lattice._calibration import flat, svi
from gpu_lattice._calibration.grouping import group_keys
from gpu_lattice._calibration.implied import Implying
from gpu_lattice._calibration.inversion import forward_price, solve
from gpu_lattice._calibration.quotes import Quotes
from gpu_lattice._engine.evaluate import evaluate
from gpu_lattice._pricing.run import Options, Run, names_in, one_of
from gpu_lattice._sweeps.scenarios import read_axis

DEFAULT_GRID = "0.05:1.00:0.05"
MOST_GRID_POINTS = 1_000


def calibrate(
    book: Any,
    *,
    by: Iterable[str] | None = None,
    model: str = "flat",
    volatility: ArrayLike | None = None,
    weight: str = "vega",
    **options: Unpack[Options],
) -> Any:
    """Fit each group of quotes. It takes the options of `price`.

    Args:
        by: The columns that make a group. By default `underlying`, if the book has it, and `maturity`.
        model: `flat` for one volatility a group; `svi` for a smile, as a table that `surface` takes.
        volatility: The grid that a flat fit starts from: numbers, or a range. By default 0.05:1.00:0.05.
        weight: `vega` counts misses in price alike; `spread` counts each against its bid-ask spread.

    Returns:
        One row for each group. A group with too few usable quotes has the status `no_solution`.
    """
    run = Run.on(book, options)
    results = calibrate_table(to_table(book), run, by=by, model=model, volatility=volatility, weight=weight)
    run.market.findings.say()
    return to_frame(results) if isinstance(book, pd.DataFrame) else results


def calibrate_table(
    table: pa.Table, run: Run, *, by: Iterable[str] | None, model: str, volatility: Any, weight: str
) -> pa.Table:
    one_of("model", model, ["flat", "svi"])
    one_of("weight", weight, ["vega", "spread"])
    if len(grid := read_axis("volatility", DEFAULT_GRID if volatility is None else volatility)) > MOST_GRID_POINTS:
        raise BookError(f"volatility has {len(grid):,} points. The limit for a fit is {MOST_GRID_POINTS:,}.")
    names = names_in(by) if by is not None else ["underlying"] * ("underlying" in table.column_names) + ["maturity"]
    in_time = [name for name in names if name in ("maturity", "expiry")]
    if model == "svi" and not in_time:
        raise BookError("A smile belongs to one maturity. Put maturity or expiry in by.")
    contracts, statuses = read_contracts(read := Implying(run).columns(table), run.market, volatility=0.0)
    if contracts.linear.any():  # they have no volatility to fit
        options = np.flatnonzero(~contracts.linear)
        table, read = cells.take_rows(table, options), cells.take_rows(read, options)
        contracts, statuses = contracts[options], statuses[options]
    if weight == "spread" and not (contracts.has("bid") and contracts.has("ask")):
        raise BookError("weight spread needs the columns bid and ask.")
    require_keys(table, [name for name in names if name != "maturity"])
    keys, maturities = group_keys(table, read, names, contracts.maturity, run.market)
    groups, firsts = _groups(list(keys.values()), contracts.size)

    def price_at(rows: Ints, volatilities: Floats, output: str) -> Floats:
        values, wanted = np.full(len(rows), np.nan), np.flatnonzero(~np.isnan(volatilities))
        some = contracts[rows[wanted]].replace(volatility=volatilities[wanted])
        index = np.arange(len(wanted))
        values[wanted] = np.concatenate(
            run.map(lambda part: evaluate(some[index[part]], run.job.only(output))[output], len(wanted))
        )
        return values

    with np.errstate(all="ignore"):
        implied = _implied(contracts, statuses, run)
        weights = np.ones(contracts.size) if weight == "vega" else (contracts.ask - contracts.bid) ** -2.0
        statuses.mark(~np.isfinite(weights), Status.INVALID, "It has no spread to be weighted by.")
        rows, outcome = _usable(groups, len(firsts), contracts, statuses, model)
        c = contracts[rows]
        vegas = price_at(rows, implied[rows], "vega") if model == "svi" else np.ones(len(rows))
        quotes = Quotes(
            len(firsts),
            groups[rows],
            c.market_price,
            weights[rows],
            implied[rows],
            vegas,
            c.strike,
            forward_price(c),
            c.maturity,
        )
        if model == "flat":
            fitted = flat.fit(quotes, grid, lambda volatilities, output: price_at(rows, volatilities, output))
        else:
            families, _ = _groups([key.take(firsts) for name, key in keys.items() if name not in in_time], len(firsts))
            fitted = svi.fit(quotes, families)
            fitted["maturity"] = maturities[firsts] if "maturity" in keys else fitted["maturity"]
            keys.pop("maturity", None)

    used, counts = np.bincount(groups[rows], minlength=len(firsts)), np.bincount(groups, minlength=len(firsts))
    outcome.mark(
        ~np.isfinite(fitted["fit_error"]), Status.NO_SOLUTION, "The method cannot price these quotes at one volatility."
    )
    columns = {name: _to_arrow(values, outcome.priced | (name == "maturity")) for name, values in fitted.items()}
    columns |= {"quotes": pa.array(used), "quotes_left_out": pa.array(counts - used), **outcome.to_arrow()}
    labels = dict(zip(input_names(list(keys), columns), (key.take(firsts) for key in keys.values()), strict=True))
    return run.described(pa.table(labels | columns))


def _groups(keys: list[pa.Array], rows: int) -> tuple[Ints, Ints]:
    """Each row's group, in the order of the keys, and each group's first row."""
    ranks = [pd.factorize(key.to_pandas(), sort=True)[0] for key in keys]
    _, firsts, groups = np.unique([np.zeros(rows, int), *ranks], axis=1, return_index=True, return_inverse=True)
    return groups.ravel(), firsts  # NumPy 2.0.0 gives the groups two axes


def _implied(contracts: Contracts, statuses: Statuses, run: Run) -> Floats:
    index, volatilities = np.arange(contracts.size), np.empty(contracts.size)
    for part, solved in run.map(
        lambda part: (
            part,
            solve(contracts[index[part]], contracts.market_price[part], run.job, statuses[index[part]]),
        ),
        len(index),
    ):
        volatilities[part] = solved["implied_volatility"]
        statuses.put(index[part], solved.statuses)
    return volatilities


def _usable(groups: Ints, count: int, contracts: Contracts, statuses: Statuses, model: str) -> tuple[Ints, Statuses]:
    """The quotes to fit, and a status for each group that names the first quote it had to leave out."""
    usable, fewest = statuses.priced, (flat if model == "flat" else svi).FEWEST_QUOTES
    if model == "svi":
        statuses.mark(~(contracts.strike > 0), Status.INVALID, "A smile needs a strike above 0.")
        usable = statuses.priced
    distinct = np.unique(groups[usable] + 1j * np.nan_to_num(contracts.strike[usable]))
    strikes = np.bincount(distinct.real.astype(int), minlength=count)
    causes, left_out = np.full(count, "", object), np.flatnonzero(~usable)[::-1]
    causes[groups[left_out]] = "Quotes were left out, the first because: " + statuses.messages[left_out]

    outcome = Statuses(count)
    outcome.mark(
        strikes < fewest,
        Status.NO_SOLUTION,
        f"There are usable quotes at {{}} strikes, and {model} needs {fewest}. ",
        strikes,
    )
    outcome.messages[:] = [text.strip() for text in outcome.messages + causes]
    return np.flatnonzero(usable & outcome.priced[groups]), outcome


def _to_arrow(values: Any, fitted: Mask) -> pa.Array:
    if isinstance(values, Lists):
        return values.keep(fitted[values.owners]).to_arrow()
    return pa.array(values, mask=~fitted | np.isnan(values))
