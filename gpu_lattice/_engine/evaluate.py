"""The engine's one entry point."""

import numpy as np

from batches.book.columns import Exercise
from batches.book.contracts import Contracts
from batches.numerics.tolerances import ROUNDING
from batches.table.results import NUMBER_OUTPUTS, SECOND_ORDER
from batches.table.status import Status, Statuses
from gpu_lattice._engine import router
from gpu_lattice._engine.exercise_now import exercise_now
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.second_order import add_second_order
from gpu_lattice._engine.valuation import Valuation


def evaluate(contracts: Contracts, job: Job, statuses: Statuses | None = None) -> Valuation:
    """Values the rows that `statuses` still has as ok. An expired row is all zeros, and a failed one all NaN."""
    valid = True if statuses is None else statuses.ok
    # Formulas run on whole arrays, also where a mask then discards them. What is kept is checked below.
    with np.errstate(all="ignore"):
        valuation = router.dispatch(contracts, job, [(valid, _value)], statuses)
    if not (priced := valuation.statuses.priced).all():
        unpriced = np.where(valuation.statuses.codes == Status.EXPIRED, 0, np.nan)
        for name in (*job.outputs - {"boundary"}, "price", "error_estimate", "steps"):
            valuation[name] = np.where(priced, valuation[name], unpriced)
    return valuation


def _value(contracts: Contracts, job: Job) -> Valuation:
    second_order = job.wants(*SECOND_ORDER)
    valuation = router.prices(contracts, job.only(*job.outputs, *["gamma", "theta"] * second_order))
    if second_order:
        add_second_order(valuation, contracts, job, router.prices)
    if job.wants("early_exercise_premium"):
        _add_premium(valuation, contracts, job)
    if not valuation.judged:
        least = min(ROUNDING, job.accuracy) * contracts.scale
        valuation["error_estimate"] = np.maximum(valuation["error_estimate"], least)
        judge(valuation, contracts, job)
    if job.wants("exercise_now"):
        valuation["exercise_now"] = 1.0 * exercise_now(contracts, valuation["price"], valuation.statuses.priced, job)
    if job.wants("boundary"):
        priced = [(valuation.statuses.priced, router.boundaries)]
        valuation.lists = router.dispatch(contracts, job, priced).lists
    return valuation


def _add_premium(valuation: Valuation, contracts: Contracts, job: Job) -> None:
    as_european = contracts.replace(exercise=np.full(contracts.size, float(Exercise.EUROPEAN)), exercise_times=None)
    early = [(~contracts.european & valuation.statuses.priced, router.prices)]
    held = router.dispatch(as_european, job.only("price"), early)["price"]
    valuation["early_exercise_premium"] = np.where(contracts.european, 0, np.maximum(valuation["price"] - held, 0))
    valuation.judged = False


def judge(valuation: Valuation, contracts: Contracts, job: Job) -> None:
    for name in ("price", "error_estimate", *sorted(job.outputs.intersection(NUMBER_OUTPUTS))):
        valuation.statuses.mark(
            ~np.isfinite(valuation[name]),
            Status.UNSUPPORTED,
            f"{name} is out of numerical range at volatility {{}}, rate {{}} and maturity {{}}. Check their units"
            + ("." if job.method == "auto" else ", or use more steps or method auto."),
            contracts.volatility,
            contracts.rate,
            contracts.maturity,
        )
    if job.method == "auto" or job.tolerance is not None:
        allowed = job.allowed_error(contracts)
        if (over := valuation["error_estimate"] > allowed).any():
            cure = "Ask for a looser tolerance." if job.method == "auto" else "Use more steps, or method auto."
            valuation.statuses.mark(
                over,
                Status.INACCURATE,
                f"error_estimate is {{}} after {{}} steps, and the tolerance allows {{}}. {cure}",
                valuation["error_estimate"].astype(np.float32),
                valuation["steps"],
                allowed.astype(np.float32),
            )
