"""`gpu_lattice.sweep`."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike

from batches.book.columns import QUOTES
from batches.book.validate import pricing_columns, read_contracts
from batches.call.options import names_in
from batches.errors import BookError
from batches.market.fx import currencies_of
from batches.market.names import Names
from batches.table import cells
from batches.table.arrays import Floats, groups
from batches.table.forms import require_keys, to_frame, to_table
from batches.table.results import input_names, numbers_to_arrow, result_columns
from batches.table.status import FAILURES, Status, Statuses
from gpu_lattice._engine.evaluate import evaluate
from gpu_lattice._engine.listed.ladders import paid_at_expiry, under_scenarios
from gpu_lattice._pricing.price import Pricing, units_held
from gpu_lattice._pricing.run import Options, Run
from gpu_lattice._risk.scenarios import Scenarios

MOST_ROWS_IN_MEMORY = 50_000_000
_ROWS_SUMMED_AT_ONCE = 500_000


def sweep(
    book: Any,
    *,
    volatility: ArrayLike | None = None,
    volatility_shift: ArrayLike | None = None,
    rate_shift: ArrayLike | None = None,
    spot_shift: ArrayLike | None = None,
    days: ArrayLike | None = None,
    scenarios: Any = None,
    by: Iterable[str] | None = None,
    **options: Unpack[Options],
) -> Any:
    """Price the book over the product of the axes given, or over a table of scenarios.

    It takes the options of `price`. An axis is a list of numbers, or a range such as "0.10:0.60:0.05".

    Args:
        volatility: Levels that replace each contract's own.
        volatility_shift: Added to the volatility.
        rate_shift: Added to the rate, or to the whole curve.
        spot_shift: Relative: -0.1 is a fall of 10%.
        days: Calendar days that pass.
        scenarios: A table or path, with a name in `scenario` and any of the axes as columns.
        by: Columns of the book. Position values are then summed for each of their groups.

    Returns:
        One row for each contract and scenario, with `price_change` from the base price; or with `by`,
        one row for each group and scenario.
    """
    axes = {
        "volatility": volatility,
        "volatility_shift": volatility_shift,
        "rate_shift": rate_shift,
        "spot_shift": spot_shift,
        "days": days,
    }
    sweeping, table = Sweeping(Run.on(book, options), Scenarios.of(scenarios, axes)), to_table(book)
    if by is not None:
        totals, rows = Totals(sweeping, names_in(by)), max(_ROWS_SUMMED_AT_ONCE // sweeping.repeats, 1)
        summed = totals.merged(totals.of(table.slice(start, rows)) for start in range(0, table.num_rows or 1, rows))
        sweeping.run.market.findings.say()
        return to_frame(summed) if isinstance(book, pd.DataFrame) else summed
    if table.num_rows * sweeping.repeats > MOST_ROWS_IN_MEMORY:
        raise BookError(
            f"The sweep has {table.num_rows * sweeping.repeats:,} rows, and the limit in memory is "
            f"{MOST_ROWS_IN_MEMORY:,}. Sum it with by, or use the command, which streams."
        )
    return sweeping.on(book)


@dataclass(frozen=True)
class Sweeping(Pricing):
    scenarios: Scenarios

    @property
    def repeats(self) -> int:
        return self.scenarios.size

    def _lacks_volatility(self, names: Iterable[str]) -> bool:
        """Levels of volatility can stand in for a book's own, which then has no base price."""
        given = {name.strip().lower() for name in names} | self.run.market.supplies
        return "volatility" in self.scenarios.axes and "volatility" not in given

    def columns(self, table: pa.Table) -> pa.Table:
        if self.scenarios.by_underlying and "underlying" not in (name.strip().lower() for name in table.column_names):
            raise BookError("The scenarios name underlyings, and the book has no column underlying.")
        return pricing_columns(
            table, self.run.market, (*QUOTES, *["volatility"] * self._lacks_volatility(table.column_names))
        )

    def work(self, rows: pa.Table) -> dict[str, pa.Array]:
        if not (named := self.scenarios.by_underlying) or not rows.num_rows:
            return self._alike(rows)
        found, axes = Names(rows["underlying"]).find(list(named)), [*named.values(), self.scenarios.axes]
        for name, count in zip(named, np.bincount(found + 1, minlength=len(axes))[1:], strict=True):
            self.run.market.findings.join(f"scenarios' underlying {name}", matched=bool(count))
        parts = {
            tuple(some): replace(self, scenarios=self.scenarios._replace(axes=axes[place]))._alike(
                cells.take_rows(rows, some)
            )
            for place, some in groups(found)
        }
        order = np.argsort(np.concatenate(list(parts)))[:, None] * self.repeats + np.arange(self.repeats)
        whole = pa.concat_tables(map(pa.table, parts.values())).take(order.ravel())
        return dict(zip(whole.column_names, whole.columns, strict=True))

    def _alike(self, rows: pa.Table) -> dict[str, pa.Array]:
        """For rows that all make the same moves."""
        job, no_base = self.run.job, self._lacks_volatility(rows.column_names)
        contracts, statuses = read_contracts(rows, self.run.market, volatility=0.0 if no_base else None)
        if no_base:
            contracts = contracts.replace(volatility=np.full(contracts.size, np.nan))
        valuation = under_scenarios(contracts, statuses, self.scenarios, job)
        held = None if (units := units_held(contracts)) is None else units.repeat(self.repeats)
        changes: dict[str, Floats] = {}
        if job.wants("price"):
            if len(unmoved := self.scenarios.unmoved):
                base = valuation["price"][unmoved[0] :: self.repeats]
            else:
                base = contracts.volatility if no_base else evaluate(contracts, job.only("price"), statuses)["price"]
            changes["price_change"] = change = valuation["price"] - base.repeat(self.repeats)
            changes |= {} if held is None else {"position_change": np.where(change == 0, 0, change * held)}
        if "days" in self.scenarios.axes:
            paid = paid_at_expiry(contracts, statuses, self.scenarios, job)
            changes["cash_flow"] = paid * (contracts.multiplier.repeat(self.repeats) if held is None else held)
        results = result_columns(job.outputs, valuation.numbers, valuation.lists, valuation.statuses, held, changes)
        return self.labels(np.tile(np.arange(self.repeats), contracts.size)) | results

    def labels(self, which: Any) -> dict[str, pa.Array]:
        axes = {name: numbers_to_arrow(values[which]) for name, values in self.scenarios.axes.items()}
        return {"scenario": self.scenarios.names.take(which), **axes}


class Totals:
    """Position values by group and scenario. A book without `quantity` holds one of each contract."""

    def __init__(self, sweeping: Sweeping, by: list[str]) -> None:
        run = replace(sweeping.run, settings=sweeping.run.settings | {"outputs": frozenset(["price"])})
        self.sweeping, self.by = replace(sweeping, run=run), by
        self._keys = [f"key_{place}" for place in range(len(by))] + ["currency", "which"]
        self._money = ["position_value", "position_change", *["cash_flow"] * ("days" in sweeping.scenarios.axes)]
        self._sums = [*self._money, "contracts", "failed", "expired"]

    def of(self, table: pa.Table) -> pa.Table:
        """Partial sums, for `merged`."""
        require_keys(table, self.by)
        book, repeats = self.sweeping.columns(table), self.sweeping.repeats
        if "quantity" not in book.column_names:
            book = book.append_column("quantity", pa.array(np.ones(book.num_rows)))
        results, (rows, which) = self.sweeping.results(book), np.divmod(np.arange(book.num_rows * repeats), repeats)
        keys = [cells.plain(table[name]).take(rows) for name in self.by]
        currency, fx = currencies_of(book), self.sweeping.run.market.fx
        rates = np.ones(book.num_rows) if fx is None else fx.at(currency)
        keys.append(pc.if_else(pc.and_(pc.not_equal(currency, ""), fx is None), currency, None).take(rows))
        counts = [pc.is_in(results["status"], pa.array(kinds)).cast(pa.int64()) for kinds in (FAILURES, ["expired"])]
        sums = [
            *(pc.multiply(results[name], rates[rows]) for name in self._money),
            np.ones(len(rows), np.int64),
            *counts,
        ]
        return self._summed(pa.table([*keys, which, *sums], [*self._keys, *self._sums]))

    def _summed(self, table: pa.Table) -> pa.Table:
        summed = table.group_by(self._keys, use_threads=False).aggregate([(name, "sum") for name in self._sums])
        return summed.select([*self._keys, *(f"{name}_sum" for name in self._sums)]).rename_columns(table.column_names)

    def merged(self, parts: Iterable[pa.Table]) -> pa.Table:
        remaining = iter(parts)
        total = next(remaining)
        for part in remaining:
            total = self._summed(pa.concat_tables([total, part]))
        total = total.sort_by([(key, "ascending") for key in self._keys])
        failed, statuses = total["failed"].to_numpy(), Statuses(total.num_rows)
        message = "{} of the {} contracts failed or missed the tolerance. Sweep without by to see why."
        statuses.mark(failed > 0, Status.INACCURATE, message, failed, total["contracts"].to_numpy())
        expired = total["expired"].to_numpy()
        statuses.mark(expired > 0, Status.OK, "{} expired contracts count as 0. cash_flow has what they pay.", expired)
        columns = (
            self.sweeping.labels(total["which"].to_numpy())
            | {name: total[name] for name in self._sums}
            | statuses.to_arrow()
        )
        mixed = pc.count_distinct(total["currency"], mode="all").as_py() > 1 and "currency" not in self.by
        keys = dict(zip(input_names(self.by + ["currency"] * mixed, columns), total.columns, strict=False))
        return self.sweeping.run.described(pa.table(keys | columns))
