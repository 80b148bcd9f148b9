"""Implied volatility. All rows iterate together by secants, from a European guess, inside a bracket."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from batches.arrays import Floats, Ints
from batches.columns import Average, Payoff
from batches.contracts import Contracts
from batches.status import Status, Statuses
from gpu_lattice._engine import dynamics
from gpu_lattice._engine.evaluate import evaluate
from gpu_lattice._engine.features import Features
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.valuation import Valuation

MOST_DEVIATION = 8.0  # volatility times the root of maturity
_SETTLED = 1e-5  # a step in volatility below this share of it ends the search
_ROUGH_ROUNDS, _ROUGH_TOLERANCE = 2, 3e-4  # the first rounds need only a coarse lattice
_MOST_ROUNDS = 60


def solve(contracts: Contracts, quotes: Floats, job: Job, statuses: Statuses) -> Valuation:
    """`implied_volatility`, with the price at it. Adds to `statuses`."""
    with np.errstate(all="ignore"):
        _refuse_what_is_not_monotone(contracts, statuses)
        valuation = Valuation(contracts.size, statuses)
        if len(rows := np.flatnonzero(statuses.codes == Status.OK)):
            valuation.put(rows, _solve(contracts[rows], quotes[rows], job.only("price")))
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


def _solve(c: Contracts, quotes: Floats, job: Job) -> Valuation:
    """Rows outside their bounds get `no_solution`, and the rest are searched."""
    at_rest = evaluate(c.replace(volatility=np.zeros(c.size)), Job(job.backend, job.outputs, tolerance=1e-3))
    lowest, highest = at_rest["price"], _upper_bound(c)
    valuation = Valuation(c.size, at_rest.statuses)
    mark = valuation.statuses.mark
    mark(
        quotes < lowest - 1e-9 * c.scale,
        Status.NO_SOLUTION,
        "The quote {} is below the lower bound {}, the price at zero volatility.",
        quotes,
        lowest,
    )
    mark(c.maturity == 0, Status.NO_SOLUTION, "It expires now, and is worth {} at any volatility.", lowest)
    flat = "The quote {} is at the lower bound {}, which a whole range of volatilities gives."
    mark(
        quotes <= lowest + 1e-12 * c.scale * (lowest > 0),
        Status.NO_SOLUTION,
        flat,
        quotes,
        lowest,
    )
    mark(quotes >= highest, Status.NO_SOLUTION, "The quote {} is not below the upper bound {}.", quotes, highest)
    if len(rows := np.flatnonzero(valuation.statuses.priced)):
        valuation.put(rows, _search(c[rows], quotes[rows], job))
    # A lattice cannot tell a time value smaller than its own error from none.
    blurred = (valuation["steps"] > 0) & (job.method == "auto") & (quotes - lowest <= valuation["error_estimate"])
    mark(blurred, Status.NO_SOLUTION, flat, quotes, lowest)
    return valuation


def _forward(c: Contracts) -> tuple[Floats, Floats]:
    """The present values of the share delivered at expiry, and of the strike."""
    accrual = c.accrual(c.maturity)
    carry = dynamics.slope(c, accrual / c.maturity) * c.maturity - accrual
    return np.maximum(c.spot - dynamics.dividends_today(c), 1e-3 * c.spot) * np.exp(carry), c.strike * np.exp(-accrual)


def forward_price(c: Contracts) -> Floats:
    return _forward(c)[0] * np.exp(c.accrual(c.maturity))


def _upper_bound(c: Contracts) -> Floats:
    """No option is worth more than what it delivers, at the best time."""
    share, cash = _forward(c.replace(dividend_times=None, dividend_amounts=None))
    at_expiry, now = np.where(c.type > 0, share, cash), np.where(c.type > 0, c.spot, c.strike)
    return np.where(Features(c).path, np.inf, np.where(c.european, at_expiry, np.maximum(at_expiry, now)))


def european_guess(c: Contracts, quotes: Floats) -> tuple[Floats, Floats]:
    """Roughly the volatility that the quote implies without early exercise, and the vega there."""
    share, cash = _forward(c)
    cash = np.where(cash > 0, cash, share)
    size, distance = np.sqrt(share * cash), np.abs(np.log(share / cash))
    wanted = np.clip((quotes - np.maximum(c.type * (share - cash), 0)) / size, 1e-300, 0.999 * np.exp(-distance / 2))
    # Newton's method on the log of the time value, which is concave in the deviation: it rises to the root.
    deviation = np.maximum(distance / np.sqrt(-2 * np.log(wanted)), 2.5 * wanted)
    for _ in range(4):
        ratio = distance / deviation
        value = np.exp(-distance / 2) * ndtr(deviation / 2 - ratio) - np.exp(distance / 2) * ndtr(
            -deviation / 2 - ratio
        )
        slope = np.exp(-(ratio**2) / 2 - deviation**2 / 8) / np.sqrt(2 * np.pi)
        deviation = deviation + np.nan_to_num(np.log(wanted / value) * value / slope).clip(-deviation / 2, deviation)
    root = np.sqrt(c.maturity)
    return np.clip(deviation, 1e-5, MOST_DEVIATION / 2) / root, slope * size * root


def _search(c: Contracts, quotes: Floats, job: Job) -> Valuation:
    valuation, most = Valuation(c.size), np.minimum(MOST_DEVIATION / np.sqrt(c.maturity), 100)
    volatility, slope = european_guess(c, quotes)
    low, high = np.zeros(c.size), np.full(c.size, np.inf)
    last, last_miss, last_step = np.full((3, c.size), np.nan)
    rough = replace(job, tolerance=max(_ROUGH_TOLERANCE, job.accuracy)) if job.method == "auto" else job
    rows: Ints = np.arange(c.size)
    for turn in range(_MOST_ROUNDS):
        exact = turn >= _ROUGH_ROUNDS or rough is job
        tried = evaluate(c[rows].replace(volatility=(now := volatility[rows])), job if exact else rough)
        # A named tree admits arbitrage only where the volatility is too low.
        too_low = (tried.statuses.codes == Status.INVALID) & (job.method != "auto")
        miss = np.where(too_low, -np.inf, tried["price"] - quotes[rows])
        low[rows], high[rows] = np.where(miss < 0, now, low[rows]), np.where(miss > 0, now, high[rows])

        secant = (miss - last_miss[rows]) / (now - last[rows])
        slope[rows] = np.where(np.isfinite(secant) & (secant > 0), secant, slope[rows])
        step = -miss / slope[rows]
        # A secant is trusted while it stays in the bracket, and its steps keep shrinking.
        trusted = (now + step >= low[rows]) & (now + step <= np.minimum(high[rows], 2 * now))
        trusted &= ~(np.abs(step) > 0.7 * np.abs(last_step[rows])) | (turn < 4)
        step = np.where(trusted, step, np.where(np.isfinite(high[rows]), (low[rows] + high[rows]) / 2 - now, now))
        last[rows], last_miss[rows], last_step[rows] = now, miss, step
        volatility[rows] = np.minimum(now + step, most[rows])
        if not exact:
            if turn == _ROUGH_ROUNDS - 1:  # what a coarse lattice said does not bind a fine one
                low[:], high[:], last[:] = 0, np.inf, np.nan
            continue

        close = np.abs(miss) <= 0.1 * job.accuracy * c.scale[rows]
        settled = ((np.abs(step) <= _SETTLED * now) & close) | (high[rows] - low[rows] <= 1e-9 * now)
        stuck = ((now >= most[rows]) & (miss < 0)) | (turn == _MOST_ROUNDS - 1)
        message = "The quote {} needs a volatility beyond {}, where the search ends at a price of {}."
        tried.statuses.mark(stuck & ~settled, Status.NO_SOLUTION, message, quotes[rows], now, tried["price"])
        done = np.flatnonzero(settled | stuck | np.isnan(miss))
        # The last step is too small to need a lattice of its own.
        tried["implied_volatility"] = now + trusted * step
        tried["price"] = tried["price"] + trusted * step * slope[rows]
        valuation.put(rows[done], tried.take(done))
        if not len(rows := np.delete(rows, done)):
            break
    return valuation
