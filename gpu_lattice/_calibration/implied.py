"""`gpu_lattice.implied`."""

from typing import Any, Unpack

import numpy as np
import pyarrow as pa

from batches.results import NUMBER_OUTPUTS, numbers_to_arrow, result_columns
from batches.status import Status, Statuses
from batches.validate import pricing_columns, read_contracts
from gpu_lattice._calibration.inversion import solve
from gpu_lattice._engine.evaluate import evaluate
from gpu_lattice._pricing.price import Pricing, units_held
from gpu_lattice._pricing.run import Options, Run


def implied(book: Any, **options: Unpack[Options]) -> Any:
    """The volatility at which each contract is worth its `market_price`, or the mid of `bid` and `ask`.

    It takes the options of `price`, and ignores any `volatility`.

    Returns:
        The book with `implied_volatility` and the outputs at that volatility; and `bid_volatility` and
        `ask_volatility` if it has those quotes. A quote that implies no volatility has the status `no_solution`.
        A stock or a future has its value, and no volatility.
    """
    return Implying(Run.on(book, options)).on(book)


class Implying(Pricing):
    def columns(self, table: pa.Table) -> pa.Table:
        return pricing_columns(table, self.run.market, unused=["volatility"])

    def work(self, rows: pa.Table) -> dict[str, pa.Array]:
        job, (contracts, statuses) = self.run.job, read_contracts(rows, self.run.market, volatility=0.0)
        valid, sides = statuses.ok & ~contracts.linear, {}
        for side in ("bid", "ask"):
            if contracts.has(side):
                quotes, quoted = getattr(contracts, side), Statuses(contracts.size)
                quoted.mark(~valid | np.isnan(quotes), Status.INVALID, "")
                sides[f"{side}_volatility"] = solve(contracts, quotes, job, quoted)["implied_volatility"]

        valuation = solve(contracts, contracts.market_price, job, statuses)
        volatility = valuation["implied_volatility"]
        if job.outputs != {"price"}:
            # An inaccurate row is judged again, by the run that gives its Greeks.
            statuses.codes[statuses.codes == Status.INACCURATE] = Status.OK
            valuation = evaluate(contracts.replace(volatility=np.where(contracts.linear, 0, volatility)), job, statuses)
        for name in job.outputs.intersection(NUMBER_OUTPUTS).union(["error_estimate", "steps"]):
            valuation[name] = np.where(statuses.codes == Status.EXPIRED, 0, valuation[name])
        implied = {
            name: numbers_to_arrow(values) for name, values in {"implied_volatility": volatility, **sides}.items()
        }
        held, used = units_held(contracts), self.market_used(contracts, unused=["volatility"])
        return implied | result_columns(job.outputs, valuation.numbers, valuation.lists, valuation.statuses, held, used)
