"""What the cells of one row must say together."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from batches.book.columns import COLUMNS, Exercise, Knock, OptionType, Payoff, StrikeType, VolatilityModel
from batches.book.contracts import Contracts
from batches.book.dividends import Schedules
from batches.table.arrays import Floats, Lists, Mask, least
from batches.table.status import Status, Statuses

MOST_LOCAL_DIVIDENDS = 300  # a table of local variance costs their square, in time and in memory


def check(contracts: Contracts, statuses: Statuses) -> Contracts:
    """Marks the rows that break a rule. Returns the contracts with one spelling for whatever has two."""
    for rule in (_process, _required, _payoff, _path, _exercise, _dividends, _barriers, _quotes, _smiles):
        contracts = rule(contracts, statuses)
    return contracts


def check_plain(contracts: Contracts, statuses: Statuses) -> Contracts:
    """All that `check` asks of a plain call or put. These rules take arrays on a GPU too, and never wait for it."""
    return _quotes(_required(contracts, statuses), statuses)


def mark_expired(maturity: Floats, statuses: Statuses) -> None:
    statuses.mark(maturity < 0, Status.EXPIRED, "maturity is {}: the contract has expired.", maturity)


def _invalid(statuses: Statuses, rows: Mask, template: str, *values: object) -> None:
    statuses.mark(rows, Status.INVALID, template, *values)


def _process(c: Contracts, statuses: Statuses) -> Contracts:
    invalid = partial(_invalid, statuses)
    if c.has("normal_volatility"):
        c = c.replace(volatility=np.where(np.isnan(c.volatility) & (c.normal_volatility > 0), 0, c.volatility))
    if not c.has("reversion_speed", "reversion_level"):
        return c
    reverts = ~np.isnan(c.reversion_speed)
    invalid(
        reverts == np.isnan(c.reversion_level), "reversion_speed and reversion_level go together, but one is empty."
    )
    invalid(
        reverts & ~(np.isnan(c.drift_intercept) & np.isnan(c.drift_slope)),
        "The drift is given twice. Keep reversion_speed and reversion_level, or drift_intercept and drift_slope.",
    )
    return c.replace(
        drift_intercept=np.where(reverts, c.reversion_speed * c.reversion_level, c.drift_intercept),
        drift_slope=np.where(reverts, -c.reversion_speed, c.drift_slope),
    )


def _required(c: Contracts, statuses: Statuses) -> Contracts:
    invalid = partial(_invalid, statuses)
    for name in ("type", "exercise", "spot", "maturity", "volatility", "rate"):
        if not math.isnan(least(getattr(c, name))):
            continue
        cure = f"Use one of: {', '.join(COLUMNS[name].words)}." if COLUMNS[name].choices else "It needs a number."
        invalid(np.isnan(getattr(c, name)), f"{name} is empty or NaN. {cure}")
    if c.has("quantity"):
        invalid(np.isnan(c.quantity), "quantity is empty or NaN. It needs a number, such as 0 or 1.")
    if least(c.spot) > 0 and least(c.strike) >= 0:
        return c
    invalid(
        np.isnan(c.strike) & (c.strike_type != StrikeType.FLOATING.value), "strike is empty or NaN. It needs a number."
    )
    lognormal = ~(c.normal_volatility > 0) & (c.type != OptionType.FUTURE.value)
    invalid(lognormal & (c.spot <= 0), "spot is {}. It must be above 0, unless there is a normal_volatility.", c.spot)
    invalid(
        lognormal & (c.strike < 0),
        "strike is {}. It must be at least 0, unless there is a normal_volatility.",
        c.strike,
    )
    return c


def _quotes(c: Contracts, statuses: Statuses) -> Contracts:
    if not c.has("market_price", "bid", "ask"):
        return c
    quote, given = np.where(np.isnan(c.market_price), (c.bid + c.ask) / 2, c.market_price), ~np.isnan(c.market_price)
    given |= c.linear  # which needs none
    _invalid(statuses, np.isnan(quote) & ~given, "There is no quote: market_price is empty, and so is bid or ask.")
    statuses.mark(
        ~given & (c.ask == 0) & (c.bid > 0), Status.NO_SOLUTION, "ask is 0: there is no offer, and so no mid."
    )
    _invalid(
        statuses, ~given & (c.bid > c.ask), "bid is {} and ask is {}. The bid cannot be above the ask.", c.bid, c.ask
    )
    return c.replace(market_price=quote)


def _payoff(c: Contracts, statuses: Statuses) -> Contracts:
    invalid = partial(_invalid, statuses)
    if c.has("payoff", "cash"):
        pays_cash = c.payoff == Payoff.CASH_OR_NOTHING
        invalid(pays_cash & np.isnan(c.cash), "cash is empty. A cash_or_nothing needs the amount that it pays.")
        invalid(~pays_cash & (c.cash > 0), "cash is {}, but payoff is not cash_or_nothing. Empty one of them.", c.cash)
    return c


def _path(c: Contracts, statuses: Statuses) -> Contracts:
    if not c.has(
        "payoff", "strike_type", "fixing_times", "fixing_weights", "past_average", "past_weight", "past_extreme"
    ):
        return c
    invalid = partial(_invalid, statuses)
    asian, lookback, floating = (
        c.payoff == Payoff.ASIAN,
        c.payoff == Payoff.LOOKBACK,
        c.strike_type == StrikeType.FLOATING,
    )
    times, weights, seasoned = c.fixing_times, c.fixing_weights, c.past_weight > 0
    invalid(
        ~asian & ~lookback & (floating | (times.lengths > 0)),
        "Fixings and a floating strike need payoff asian or lookback.",
    )
    invalid(
        ~asian & (seasoned | (c.past_average > 0) | (weights.lengths > 0)),
        "Weights and past_average need payoff asian.",
    )
    invalid(~lookback & (c.past_extreme > 0), "past_extreme needs payoff lookback.")
    invalid(lookback & (c.past_extreme == 0), "past_extreme is 0. It must be above 0, or empty for none.")
    invalid(seasoned & ~(c.past_average > 0), "past_weight is {}, but past_average is empty or 0.", c.past_weight)
    invalid(
        (c.past_average > 0) & np.isnan(c.past_weight), "past_average is {}, but past_weight is empty.", c.past_average
    )
    message = "fixing_times has {} entries and fixing_weights has {}. Give one weight for each fixing, or none."
    invalid((weights.lengths > 0) & (weights.lengths != times.lengths), message, times.lengths, weights.lengths)
    invalid((weights.lengths > 0) & ~seasoned & (weights.total(weights.values) == 0), "fixing_weights are all 0.")
    return c.replace(
        fixing_times=_within_life(c, "fixing_times", statuses), strike=np.where(floating, np.nan, c.strike)
    )


def _within_life(c: Contracts, name: str, statuses: Statuses, *, today_too: bool = True) -> Lists:
    times = c.at_maturity(getattr(c, name))
    values, maturity = times.values, c.maturity[times.owners]
    outside = times.first((values > maturity) | (values < 0 if today_too else values <= 0))
    start = "from 0" if today_too else "after 0 and up"
    _invalid(
        statuses,
        ~np.isnan(outside),
        f"{name} holds {{}}. Each must be {start} to the maturity, {{}}.",
        outside,
        c.maturity,
    )
    return times


def _exercise(c: Contracts, statuses: Statuses) -> Contracts:
    invalid = partial(_invalid, statuses)
    bermudan = c.exercise == Exercise.BERMUDAN.value
    if not (c.has("exercise_times") or np.count_nonzero(bermudan)):
        return c
    listed = c.exercise_times.lengths > 0
    invalid(
        bermudan & ~listed,
        "exercise_times is empty. A bermudan needs its dates; with none but maturity it is european.",
    )
    invalid(listed & ~bermudan, "exercise_times is given, but exercise is not bermudan. Change one of them.")
    return c.replace(exercise_times=_within_life(c, "exercise_times", statuses))


def _dividends(c: Contracts, statuses: Statuses) -> Contracts:
    if not c.has("dividend_times", "dividend_amounts"):
        return c
    from_table, c = c.dividends, c.replace(dividends=None)
    times, amounts = c.dividend_times, c.dividend_amounts
    own = times.lengths + amounts.lengths > 0
    matched = times.lengths == amounts.lengths
    message = "dividend_times has {} entries and dividend_amounts has {}. Give one amount for each time."
    _invalid(statuses, ~matched, message, times.lengths, amounts.lengths)
    times, amounts = times.keep(matched[times.owners]), amounts.keep(matched[amounts.owners])
    paid = amounts.values > 0
    times = _within_life(c.replace(dividend_times=times.keep(paid)), "dividend_times", statuses, today_too=False)
    schedules = Schedules.of(times, amounts.keep(paid)).where(own, from_table)
    return c.replace(dividends=schedules, dividend_times=None, dividend_amounts=None)


def _smiles(c: Contracts, statuses: Statuses) -> Contracts:
    if not c.has("volatility_model"):
        return c
    _invalid(
        statuses,
        (c.volatility_model != VolatilityModel.CONSTANT) & (np.isnan(c.smiles.volatility) if c.has("smiles") else True),
        "volatility_model term or local needs a surface that has this row's underlying. Give one, or use constant.",
    )
    statuses.mark(
        (c.volatility_model == VolatilityModel.LOCAL) & (c.dividends.counts > MOST_LOCAL_DIVIDENDS),
        Status.UNSUPPORTED,
        f"It has {{}} dividends, and volatility_model local takes up to {MOST_LOCAL_DIVIDENDS}. "
        "Give them as a dividend_yield, or use term.",
        c.dividends.counts,
    )
    return c.replace(smiles=replace(c.smiles, dividends=c.dividends)) if c.has("smiles") else c


def _barriers(c: Contracts, statuses: Statuses) -> Contracts:
    if not c.has("knock", "lower_barrier", "upper_barrier", "rebate", "monitoring_times"):
        return c
    invalid = partial(_invalid, statuses)
    knocks, lower, upper = c.knock != Knock.NONE, c.lower_barrier, c.upper_barrier
    has_level = ~(np.isnan(lower) & np.isnan(upper))
    invalid(knocks & ~has_level, "knock is given, but lower_barrier and upper_barrier are both empty.")
    invalid(~knocks & has_level, "A barrier is given, but knock is empty. Use in or out.")
    invalid(
        ~knocks & ((c.rebate > 0) | (c.monitoring_times.lengths > 0)), "rebate and monitoring_times need a barrier."
    )
    invalid(
        lower >= upper, "lower_barrier is {} and upper_barrier is {}. The lower must be below the upper.", lower, upper
    )
    for name, level in (("lower_barrier", lower), ("upper_barrier", upper)):
        invalid(
            (level <= 0) & ~(c.normal_volatility > 0), f"{name} is {{}}. It must be above 0, or empty for none.", level
        )
    return c.replace(monitoring_times=_within_life(c, "monitoring_times", statuses))
