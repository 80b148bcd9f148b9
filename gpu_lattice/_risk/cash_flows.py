"""What positions are paid while a scenario's days pass."""

from collections.abc import Iterator

import numpy as np

from batches.book.columns import DAYS_A_YEAR, SAME_TIME, OptionType
from batches.book.contracts import Contracts
from batches.market.shocks import Shocks, income_within
from batches.table.arrays import Floats, Ints
from batches.table.status import Statuses
from gpu_lattice._engine.evaluate import Refined
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.revalue import revalue

_AMOUNTS_AT_ONCE = 100_000


def cash_flows(c: Contracts, statuses: Statuses, shocks: Shocks, job: Job) -> Iterator[tuple[Ints, Floats]]:
    """A few of the rows that are paid anything at a time, and what one unit of each gets in every scenario.

    That is a stock's dividends, and the payoff of what expires. What ends on the last day still has its value.
    """
    assert shocks.sets is not None
    years = np.nan_to_num(shocks.moves["days"]) / DAYS_A_YEAR
    stock, longest = c.type == OptionType.STOCK, years.max(axis=1)[shocks.sets]
    payers = np.flatnonzero(statuses.ok & np.where(stock, c.income.counts > 0, c.maturity - longest <= -SAME_TIME))
    step = max(_AMOUNTS_AT_ONCE // shocks.scenarios, 1)
    for start in range(0, len(payers), step):
        some = payers[start : start + step]
        rows, scenarios = some.repeat(shocks.scenarios), np.tile(np.arange(shocks.scenarios), len(some))
        moves, passing = shocks.at(rows, scenarios, c.maturity[rows]), years[shocks.sets[rows], scenarios]
        paid = income_within(c[rows], passing) * np.nan_to_num(moves.get("dividend_factor", 1), nan=1)
        if len(ended := np.flatnonzero(~stock[rows] & (c.maturity[rows] - passing <= -SAME_TIME))):
            paid[ended] = _payoffs(c[rows[ended]], {name: values[ended] for name, values in moves.items()}, job)
        yield some, paid.reshape(len(some), -1)


def _payoffs(c: Contracts, moves: dict[str, Floats], job: Job) -> Floats:
    """At the scenario's spot, which has dropped by no dividend after the contract's own end."""
    of_the_spot = {name: moves[name] for name in ("spot_shift", "ex_within", "dividend_factor") if name in moves}
    to_expiry = Shocks.by_row(**of_the_spot, days=c.maturity * DAYS_A_YEAR, volatility=np.zeros(c.size))
    return revalue(c, to_expiry, Refined(Job(job.backend, frozenset(["price"]))))["price"]
