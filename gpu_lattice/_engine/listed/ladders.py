"""Every contract under every scenario. The listed kernel takes its contracts once, with the scenarios beside."""

import numpy as np

from batches.book.columns import DAYS_A_YEAR, SAME_TIME, Exercise, OptionType
from batches.book.contracts import Contracts
from batches.launches.listed import Ladders, Outcome
from batches.table.arrays import Floats, Ints, Mask
from batches.table.results import SECOND_ORDER
from batches.table.status import Status, Statuses
from gpu_lattice._engine import router
from gpu_lattice._engine.evaluate import evaluate
from gpu_lattice._engine.features import Features
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.listed.price import under
from gpu_lattice._engine.valuation import Valuation
from gpu_lattice._risk.scenarios import Scenarios, moved

_MOST_RUNGS = 64


def under_scenarios(contracts: Contracts, statuses: Statuses, scenarios: Scenarios, job: Job) -> Valuation:
    """A row for each contract and scenario, contract by contract."""
    valuation, done = Valuation(contracts.size * scenarios.size), np.zeros((contracts.size, scenarios.size), bool)
    in_kernel = job.method == "auto" and not job.wants(*SECOND_ORDER, "exercise_now")
    listed = np.flatnonzero((has := Features(contracts)).listed & ~has.term & statuses.ok & in_kernel)
    with np.errstate(all="ignore"):
        if len(listed) == contracts.size > 0:
            valuation, done = _on_ladders(contracts, scenarios, job)
        elif len(listed):
            part, done[listed] = _on_ladders(contracts[listed], scenarios, job)
            valuation.put((listed[:, None] * scenarios.size + np.arange(scenarios.size)).ravel(), part)
        # Whatever needs a message goes the long way too.
        if len(rest := np.flatnonzero(~done)):
            rows, which = np.divmod(rest, scenarios.size)
            valuation.put(rest, _one_by_one(_moved(contracts, rows, scenarios, which), statuses[rows], job))
    return valuation


def paid_at_expiry(c: Contracts, statuses: Statuses, scenarios: Scenarios, job: Job) -> Floats:
    """For one unit, in each scenario whose days pass the expiry. One that ends on the last day still has its value."""
    years, live = scenarios.moves("days") / DAYS_A_YEAR, statuses.ok & (c.type != OptionType.STOCK)
    paid = np.where(statuses.ok | (statuses.codes == Status.EXPIRED), 0, np.nan)[:, None] + 0 * years
    rows, which = np.nonzero(live[:, None] & (c.maturity[:, None] - years <= -SAME_TIME))
    with np.errstate(all="ignore"):
        axes = {"spot_shift": scenarios.moves("spot_shift")[which], "days": c.maturity[rows] * DAYS_A_YEAR}
        due = moved(c[rows], axes).replace(volatility=np.zeros(len(rows)))
        paid[rows, which] = evaluate(due, Job(job.backend, frozenset(["price"])))["price"]
    return paid.ravel()


def _moved(contracts: Contracts, rows: Ints, scenarios: Scenarios, which: Ints) -> Contracts:
    return moved(contracts[rows], {name: values[which] for name, values in scenarios.axes.items()})


def _one_by_one(c: Contracts, statuses: Statuses, job: Job) -> Valuation:
    c = c.replace(volatility=np.where(c.linear, 0, c.volatility))
    statuses.mark(
        c.maturity < 0,
        Status.EXPIRED,
        "The contract expires before this scenario's day, and counts as 0. See cash_flow.",
    )
    statuses.mark(
        c.volatility < 0, Status.INVALID, "volatility is {} in this scenario. It must be at least 0.", c.volatility
    )
    statuses.mark(np.isnan(c.volatility), Status.INVALID, "volatility is empty, in the book and in this scenario.")
    return evaluate(c, job, statuses)


def _ladders(scenarios: Scenarios) -> Ladders:
    level = np.nan_to_num(scenarios.axes.get("volatility", np.full(scenarios.size, np.nan)), nan=-1)
    shifts = [scenarios.moves(name) for name in ("volatility_shift", "rate_shift")]
    moves = np.array([level, *shifts, scenarios.moves("days") / DAYS_A_YEAR])
    factors = 1 + scenarios.moves("spot_shift")
    order = np.lexsort([factors, *moves])
    moves, place = moves[:, order], np.arange(scenarios.size)
    starts = np.append(True, np.diff(moves).any(axis=0))
    first = np.flatnonzero((place - np.maximum.accumulate(place * starts)) % _MOST_RUNGS == 0)
    return Ladders._make([*moves[:, first], first, np.diff(first, append=scenarios.size), factors[order], order])


def _on_ladders(c: Contracts, scenarios: Scenarios, job: Job) -> tuple[Valuation, Mask]:
    """Also says which results are final, in the shape (contracts, scenarios)."""
    ladders = _ladders(scenarios)
    columns: dict[str, Floats] = under(ladders, c, job)
    done = columns.pop("outcome") == Outcome.DONE
    if job.wants("early_exercise_premium"):
        held = under(ladders, c.replace(exercise=np.full(c.size, float(Exercise.EUROPEAN))), job.only("price"))
        done &= held["outcome"] == Outcome.DONE
        columns["early_exercise_premium"] = np.maximum(columns["price"] - held["price"], 0)
    valuation = Valuation(len(done), None, **columns)
    if job.wants("boundary"):  # it does not depend on the spot
        count, first = len(ladders.level), ladders.columns[ladders.first_rung.astype(int)].astype(int)
        rows, ladder = np.divmod(np.arange(c.size * count), count)
        traced = [(done.reshape(c.size, -1)[rows, first[ladder]], router.boundaries)]
        lists = router.dispatch(_moved(c, rows, scenarios, first[ladder]), job, traced).lists
        of_scenario = np.arange(count).repeat(ladders.rung_count.astype(int))[np.argsort(ladders.columns)]
        sources = (np.arange(c.size)[:, None] * count + of_scenario).ravel()
        valuation.lists, done = {name: values[sources] for name, values in lists.items()}, done & traced[0][0][sources]
    return valuation, done.reshape(c.size, -1)
