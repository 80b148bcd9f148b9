"""Implied volatility. Listed contracts are searched inside their kernel, and the others here, all rows together."""

from dataclasses import replace
from itertools import count

import numpy as np

from batches.book.columns import Average, Payoff
from batches.book.contracts import Contracts
from batches.launches.listed import IMPLIED_RESULTS, Fields, Outcome
from batches.market.shocks import Shocks, shocked
from batches.numerics.search import ROUGH_ROUNDS, Search
from batches.table.arrays import Floats, Ints, Mask
from batches.table.status import Status, Statuses
from gpu_lattice._engine import dynamics, router
from gpu_lattice._engine.diffusion.term import Term
from gpu_lattice._engine.evaluate import Refined, evaluate, judge
from gpu_lattice._engine.features import Features
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.listed import launch
from gpu_lattice._engine.listed.price import refuse_crowded
from gpu_lattice._engine.revalue import revalue
from gpu_lattice._engine.valuation import Valuation

_SETTLED = 1e-5  # a step in volatility below this share of it ends the search
_CLOCK_ROUNDS, _LEAST_GUESS = 4, 0.05
_SAME_SHARE = 30  # tolerances: a smaller change in the events' share of the variance moves no price that matters
_ROUGH_TOLERANCE = 3e-4
_NO_SOLUTION = {
    Outcome.BELOW_BOUND: "The quote {} is below the lower bound {}, the price at zero volatility.",
    Outcome.AT_BOUND: "The quote {} is at the lower bound {}, which a whole range of volatilities gives.",
    Outcome.ABOVE_BOUND: "The quote {} is not below the upper bound {}.",
}
_OUT_OF_REACH = "The quote {} needs a volatility beyond {}, where the search ends at a price of {}."


def solve(contracts: Contracts, quotes: Floats, job: Job, statuses: Statuses) -> Valuation:
    """`implied_volatility`, with the price at it. Adds to `statuses`."""
    with np.errstate(all="ignore"):
        _refuse_what_is_not_monotone(contracts, statuses)
        c, valid = contracts.replace(market_price=quotes), statuses.ok
        if c.has("clock") and job.method == "auto":  # what is paid on the last price alone costs the same on any clock
            c = c.replace(on_clock=c.on_clock & ~Features(c).ends_only)
        in_kernel = (job.method == "auto") & Features(c).listed & (c.maturity > 0) & (dynamics.escrow(c) < c.spot)
        routes: router.Routes = [
            (valid & c.linear, evaluate),
            (valid & in_kernel & c.on_clock, _solve_on_clock),
            (valid & in_kernel, _solve_listed),
            (valid, _solve),
        ]
        valuation = router.dispatch(c, job.only("price"), routes, statuses)
        statuses.put(np.arange(c.size), valuation.statuses)
        valuation.statuses = statuses
    for name in ("implied_volatility", "price", "error_estimate", "steps"):
        valuation[name] = np.where(statuses.priced, valuation[name], np.nan)
    return valuation


def _refuse_what_is_not_monotone(c: Contracts, statuses: Statuses) -> None:
    has = Features(c)
    concave_mean = (c.payoff == Payoff.ASIAN) & (c.average != Average.ARITHMETIC) if c.has("average") else False
    statuses.mark(
        has.digital | has.forward | has.barrier | concave_mean,
        Status.UNSUPPORTED,
        "This payoff's price does not rise steadily with volatility, so a quote implies none. Use sweep to see it.",
    )
    statuses.mark(has.not_lognormal, Status.UNSUPPORTED, "A volatility is implied only for a lognormal price.")


def _solve_on_clock(c: Contracts, job: Job) -> Valuation:
    """The kernel searches on a clock that is held still. The events' share of that clock depends on the volatility, so
    rows with events search again from what they found, until it stays as it is."""
    events = np.sqrt(c.clock.event_variance(c.maturity) / c.maturity)
    tried = np.maximum(Search(c.type, c.market_price, *_forward(c), c.maturity).volatility, _LEAST_GUESS)
    valuation, rows = Valuation(c.size), np.arange(c.size)
    for _ in range(_CLOCK_ROUNDS):
        found = _solve_listed(c[rows], job, Term(shocked(c[rows], volatility=tried[rows])))
        volatility = found["implied_volatility"]
        moved = np.abs(np.minimum(events[rows] / volatility, 1) ** 2 - np.minimum(events[rows] / tried[rows], 1) ** 2)
        tried[rows] = volatility
        again = found.statuses.priced & (moved > _SAME_SHARE * job.accuracy)
        valuation.put(rows[~again], found.take(np.flatnonzero(~again)))
        if not len(rows := rows[again]):
            break
    else:
        valuation.put(rows, _solve(c[rows], job))
    return valuation


def _solve_listed(c: Contracts, job: Job, term: Term | None = None) -> Valuation:
    packed = launch.packed("listed_implied", c, job, len(IMPLIED_RESULTS), term=term)
    packed.fields[Fields._fields.index("volatility")] = c.market_price
    results = launch.run(packed, job)
    columns = dict(zip(IMPLIED_RESULTS, results[..., 0], strict=True))
    outcome, bound, found = columns.pop("outcome"), columns.pop("bound"), columns["implied_volatility"]
    valuation = Valuation(c.size, None, **columns)
    mark = valuation.statuses.mark
    for cause, message in _NO_SOLUTION.items():
        mark(outcome == cause, Status.NO_SOLUTION, message, c.market_price, bound)
    mark(outcome == Outcome.OUT_OF_REACH, Status.NO_SOLUTION, _OUT_OF_REACH, c.market_price, found, columns["price"])
    refuse_crowded(valuation.statuses, outcome, found)
    judge(valuation, c.replace(volatility=found), job)
    return valuation


def _solve(c: Contracts, job: Job) -> Valuation:
    """Rows outside their bounds get `no_solution`, and the rest are searched."""
    at_rest = revalue(
        c, Shocks.by_row(volatility=np.zeros(c.size)), Refined(Job(job.backend, job.outputs, tolerance=1e-3))
    )
    quotes, lowest, highest = c.market_price, at_rest["price"], upper_bound(c)
    valuation = Valuation(c.size)
    valuation.statuses.add(at_rest.statuses)  # a mere note on zero volatility is none on the one that is found

    def refuse(rows: Mask, cause: Outcome, bound: Floats) -> None:
        valuation.statuses.mark(rows, Status.NO_SOLUTION, _NO_SOLUTION[cause], quotes, bound)

    refuse(quotes < lowest - 1e-9 * c.scale, Outcome.BELOW_BOUND, lowest)
    expires = "It expires now, and is worth {} at any volatility."
    valuation.statuses.mark(c.maturity == 0, Status.NO_SOLUTION, expires, lowest + 0.0)
    refuse(quotes <= lowest + 1e-12 * c.scale * (lowest > 0), Outcome.AT_BOUND, lowest)
    refuse(quotes >= highest, Outcome.ABOVE_BOUND, highest)
    if len(rows := np.flatnonzero(valuation.statuses.priced)):
        valuation.put(rows, _search(c[rows], job))
    # A lattice cannot tell a time value smaller than its own error from none.
    blurred = (valuation["steps"] > 0) & (job.method == "auto") & (quotes - lowest <= valuation["error_estimate"])
    refuse(blurred, Outcome.AT_BOUND, lowest)
    return valuation


def _forward(c: Contracts) -> tuple[Floats, Floats]:
    """The present values of the share delivered at expiry, and of the strike."""
    accrual = c.accrual(c.maturity)
    carry = dynamics.slope(c, accrual / c.maturity) * c.maturity - accrual
    return np.maximum(c.spot - dynamics.dividends_today(c), 1e-3 * c.spot) * np.exp(carry), c.strike * np.exp(-accrual)


def forward_price(c: Contracts) -> Floats:
    return _forward(c)[0] * np.exp(c.accrual(c.maturity))


def upper_bound(c: Contracts) -> Floats:
    """No option is worth more than what it delivers, at the best time."""
    share, cash = _forward(c.replace(dividends=None))
    at_expiry, now = np.where(c.type > 0, share, cash), np.where(c.type > 0, c.spot, c.strike)
    return np.where(Features(c).path, np.inf, np.where(c.european, at_expiry, np.maximum(at_expiry, now)))


def _search(c: Contracts, job: Job) -> Valuation:
    valuation, quotes = Valuation(c.size), c.market_price
    search = Search(c.type, quotes, *_forward(c), c.maturity)
    rough = replace(job, tolerance=max(_ROUGH_TOLERANCE, job.accuracy)) if job.method == "auto" else job
    rows: Ints = np.arange(c.size)
    for turn in count():
        exact = turn >= ROUGH_ROUNDS or rough is job
        tried = revalue(
            c[rows], Shocks.by_row(volatility=(now := search.volatility[rows])), Refined(job if exact else rough)
        )
        # A named tree admits arbitrage only where the volatility is too low.
        too_low = (tried.statuses.codes == Status.INVALID) & (job.method != "auto")
        miss = np.where(too_low, -np.inf, tried["price"] - quotes[rows])
        step, trusted = search.advance(rows, miss, turn)
        if not exact:
            if turn == ROUGH_ROUNDS - 1:
                search.forget(rows)
            continue

        close = np.abs(miss) <= 0.1 * job.accuracy * c.scale[rows]
        settled, stuck = ((np.abs(step) <= _SETTLED * now) & close) | search.pinned(rows), search.stuck(rows, turn)
        tried.statuses.mark(stuck & ~settled, Status.NO_SOLUTION, _OUT_OF_REACH, quotes[rows], now, tried["price"])
        done = np.flatnonzero(settled | stuck | np.isnan(miss))
        # The last step is too small to need a lattice of its own.
        tried["implied_volatility"] = now + trusted * step
        tried["price"] = tried["price"] + trusted * step * search.slope[rows]
        valuation.put(rows[done], tried.take(done))
        if not len(rows := np.delete(rows, done)):
            break
    return valuation
