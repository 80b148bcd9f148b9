"""`gpu_lattice.calibrate`."""

from collections.abc import Iterable
from typing import Any, Unpack

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike

from batches.book.book import CheckedBook
from batches.book.contracts import Contracts
from batches.call.options import names_in, one_of
from batches.errors import BookError
from batches.market.shocks import shocked
from batches.table import cells
from batches.table.arrays import Floats, Ints, Lists, Mask
from batches.table.forms import require_keys, to_frame
from batches.table.results import input_names
from batches.table.status import Status, Statuses
from gpu_lattice._calibration import flat, surface, svi
from gpu_lattice._calibration.carry import implied_carry
from gpu_lattice._calibration.grouping import IN_TIME, Groups
from gpu_lattice._calibration.implied import Implying
from gpu_lattice._calibration.inversion import forward_price
from gpu_lattice._calibration.lattice import implied_by, valued_at
from gpu_lattice._calibration.quotes import Fit, Quotes
from gpu_lattice._pricing.book import Given
from gpu_lattice._pricing.run import Options, Run
from gpu_lattice._risk.scenarios import read_axis

DEFAULT_GRID = "0.05:1.00:0.05"
MOST_GRID_POINTS = 1_000
_OWN_YIELD = (
    "The quotes have a dividend_yield, and the implied carry takes its place. "
    "A book's own comes before the surface's: drop it, or add --column dividend_yield= when you price."
)


def calibrate(
    book: Any,
    *,
    by: Iterable[str] | None = None,
    model: str = "flat",
    volatility: ArrayLike | None = None,
    weight: str = "vega",
    carry: str | None = None,
    **options: Unpack[Options],
) -> Any:
    """Fit each group of quotes. It takes the options of `price`.

    Args:
        by: The columns that make a group. By default `underlying`, if the book has it, and `maturity`.
        model: `flat` for one volatility a group; `svi` for a smile of five parameters; `surface` for smiles with no
            arbitrage, through the quotes' spreads. The option `surface` takes the table of any.
        volatility: The grid that a flat fit starts from: numbers, or a range. By default 0.05:1.00:0.05.
        weight: `vega` counts misses in price alike; `spread` counts each against its bid-ask spread, as model
            `surface` always does.
        carry: `implied` finds each expiry's yield from its calls and puts, and is the default for model `surface`.
            `given` takes the book's or the market's.

    Returns:
        One row for each group. A group with too few usable quotes has the status `no_solution`.
    """
    given = Given.of(book)
    run = Run.on(options, given.as_of)
    results = calibrate_table(given, run, by=by, model=model, volatility=volatility, weight=weight, carry=carry)
    run.findings.say()
    return results if given.frame is None else to_frame(results)


def calibrate_table(
    book: Given, run: Run, *, by: Iterable[str] | None, model: str, volatility: Any, weight: str, carry: str | None
) -> pa.Table:
    table = book.table
    one_of("model", model, ["flat", "svi", "surface"])
    one_of("carry", carry := carry or ("implied" if model == "surface" else "given"), ["implied", "given"])
    one_of("weight", weight, ["vega", "spread"])
    if len(grid := read_axis("volatility", DEFAULT_GRID if volatility is None else volatility)) > MOST_GRID_POINTS:
        raise BookError(f"volatility has {len(grid):,} points. The limit for a fit is {MOST_GRID_POINTS:,}.")
    names = names_in(by) if by is not None else ["underlying"] * ("underlying" in table.column_names) + ["maturity"]
    if (model != "flat" or carry == "implied") and not set(names).intersection(IN_TIME):
        raise BookError("A smile or a carry belongs to one maturity. Put maturity or expiry in by.")
    contracts, statuses = run.resolve(read := Implying(run).columns(book.checked), volatility=0.0)
    if contracts.linear.any():  # they have no volatility to fit
        table = cells.take_rows(table, options := np.flatnonzero(~contracts.linear))
        contracts, statuses, read = contracts[options], statuses[options], CheckedBook(table)
    if weight == "spread" and not (contracts.has("bid") and contracts.has("ask")):
        raise BookError("weight spread needs the columns bid and ask.")
    require_keys(table, [name for name in names if name != "maturity"])
    groups = Groups.of(table, read, names, contracts.maturity, run.market)
    notes, carried = [""] * groups.count, {}
    with np.errstate(all="ignore"):
        if carry == "implied":
            yields, notes = implied_carry(run, contracts, statuses.ok & (contracts.maturity > 0), groups)
            contracts = shocked(contracts, dividend_yield=yields[groups.of_rows])
            if read.has("dividend_yield"):
                run.findings.note(_OWN_YIELD)
        if model == "surface":
            fitted, used, outcome = surface.fit(run, contracts, statuses, groups)
        else:
            fitted, used, outcome = _fit_to_mids(run, contracts, statuses, groups, model, weight, grid)
        if carry == "implied" or model == "surface":
            in_use = pd.Series(contracts.dividend_yield[used]).groupby(groups.of_rows[used]).median()
            carried["dividend_yield"] = in_use.reindex(range(groups.count)).to_numpy()

    outcome.mark(
        ~np.isfinite(fitted["fit_error"]), Status.NO_SOLUTION, "The method cannot price these quotes at one volatility."
    )
    for group in np.flatnonzero(outcome.priced & (np.array(notes, object) != "")):
        outcome.messages[group] = f"{notes[group]} {outcome.messages[group]}".strip()
    before = list(fitted).index("inside_spread" if model == "surface" else "fit_error")
    fitted = dict([*list(fitted.items())[:before], *carried.items(), *list(fitted.items())[before:]])
    columns = {name: _to_arrow(values, outcome.priced | (name == "maturity")) for name, values in fitted.items()}
    taken, counts = (np.bincount(rows, minlength=groups.count) for rows in (groups.of_rows[used], groups.of_rows))
    columns |= {"quotes": pa.array(taken), "quotes_left_out": pa.array(counts - taken), **outcome.to_arrow()}
    keys = {name: key for name, key in groups.keys.items() if not (name == "maturity" and name in columns)}
    return run.described(pa.table(dict(zip(input_names(list(keys), columns), keys.values(), strict=True)) | columns))


def _fit_to_mids(
    run: Run, contracts: Contracts, statuses: Statuses, groups: Groups, model: str, weight: str, grid: Floats
) -> Fit:
    implied = implied_by(run, contracts, contracts.market_price, statuses)
    weights = np.ones(contracts.size) if weight == "vega" else (contracts.ask - contracts.bid) ** -2.0
    statuses.mark(~np.isfinite(weights), Status.INVALID, "It has no spread to be weighted by.")
    used, outcome = _usable(groups.of_rows, groups.count, contracts, statuses, model)
    c = contracts[rows := np.flatnonzero(used)]
    vegas = valued_at(run, c, implied[rows], "vega")["vega"] if model == "svi" else np.ones(len(rows))
    terms = c.market_price, weights[rows], implied[rows], vegas, c.strike, forward_price(c), c.maturity
    quotes = Quotes(groups.count, groups.of_rows[rows], *terms)
    if model == "flat":
        return Fit(
            flat.fit(quotes, grid, lambda tried, output: valued_at(run, c, tried, output)[output]), used, outcome
        )
    fitted = svi.fit(quotes, groups.families)
    return Fit(fitted | ({"maturity": groups.maturities} if "maturity" in groups.keys else {}), used, outcome)


def _usable(groups: Ints, count: int, contracts: Contracts, statuses: Statuses, model: str) -> tuple[Mask, Statuses]:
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
    return usable & outcome.priced[groups], outcome


def _to_arrow(values: Any, fitted: Mask) -> pa.Array:
    if isinstance(values, Lists):
        return values.keep(fitted[values.owners]).to_arrow()
    return pa.array(values, mask=~fitted | pd.isna(values))
