"""`gpu_lattice.risk`."""

import logging
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from batches.market.fx import Fx
from batches.table.results import numbers_to_arrow
from gpu_lattice._risk.grouping import CURRENCY, Grouping, in_money
from gpu_lattice._risk.results import GREEKS, HOLDING, Results, in_form_of

_log = logging.getLogger("gpu_lattice")


def risk(results: Any, by: str | Iterable[str] | None = None, fx: Any = None) -> Any:
    """What a priced book is exposed to, with its hedges netted.

    Args:
        results: What `price` returned, or the path that it was written to.
        by: Any of its columns, and `maturity_bucket`.
        fx: A table or path of `currency` and `fx_rate`. Without it, each currency is a group of its own.

    Returns:
        A row for each group, with `position_value`, `contracts`, `failed` (the rows that the sums lack), `cash_delta`,
        `cash_gamma`, `vega_per_point`, `theta_per_day` and `rho_per_bp`.
    """
    run, rates = Results(results, "The results table"), Fx.of(fx)
    run.require_positions()
    grouping = Grouping(by, {run.label: run.places})
    if lacking := [name for name in GREEKS if not run.has(name)]:
        _log.warning(
            "%s has no %s, so those sums are empty. Price with the default outputs.", run.label, ", ".join(lacking)
        )

    def parts() -> Iterator[pa.Table]:
        for part in run.parts([*HOLDING, *grouping.names]):
            currency, rate = in_money(part.currencies, rates)
            (value, held), *greeks = ((name, numbers_to_arrow(each)) for name, each in part.exposures(rate).items())
            counts = {"contracts": np.ones(part.size, np.int64), "failed": part.failed.astype(np.int64)}
            yield pa.table(part.keys(grouping) | {CURRENCY: currency, value: held} | counts | dict(greeks))

    return in_form_of(
        results, grouping.labelled(grouping.summed(parts()), with_currency=run.has("currency") and rates is None)
    )
