"""Model `surface`: an arbitrage-free smile for each expiry, through its quotes' spreads."""

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from batches.book.columns import Exercise
from batches.book.contracts import Contracts
from batches.market.keys import Keys
from batches.market.surface import BY_MONEYNESS, Surface
from batches.numerics.search import WIDEST_SEARCH
from batches.table.arrays import Floats, Ints, Lists, Mask
from batches.table.arrays import groups as rows_by
from batches.table.status import Status, Statuses
from gpu_lattice._calibration import arbitrage
from gpu_lattice._calibration.calendar import fit_in_turn
from gpu_lattice._calibration.grouping import Groups
from gpu_lattice._calibration.inversion import forward_price, upper_bound
from gpu_lattice._calibration.lattice import implied_by, valued_at
from gpu_lattice._calibration.levels import deviations_at_the_money, in_most_bands
from gpu_lattice._calibration.mixture import Slice, black
from gpu_lattice._calibration.quotes import Fit
from gpu_lattice._engine.features import Features
from gpu_lattice._pricing.run import Run

_BAND_OF_A_PRICE = 1e-3  # in volatility, each way, for a quote with no spread
_NARROWEST = 2e-6  # of the forward: less than the lattice can tell
_VOTE_IN_THE_MONEY = 0.05  # such a quote is more often stale, and hangs on the carry
_ALL_BUT = 0.999  # of an option's upper bound, which the search for a volatility stops short of
_LEAST_VOTE = 1e-6  # of an expiry, so that one with no quotes left still joins a run
_OUTVOTED = 1  # spreads beyond its own
_OUT_OF_ORDER = 0.9  # of an earlier expiry's deviation; a smaller fall is only raised
_POOR_SHARE, _ENOUGH_TO_JUDGE = 0.25, 10
_SMILES_WORTH_PROCESSES = 300


def fit(run: Run, c: Contracts, statuses: Statuses, groups: Groups) -> Fit:
    group, has_spread = groups.of_rows, (c.bid > 0) & (c.ask > c.bid) & statuses.ok
    causes = _screened(c, statuses, group)
    low, high = _volatility_bands(run, c, (causes == "") | (causes == "without a bid"))
    causes[out_of_bounds := (causes == "") & np.isnan(high)] = "that no volatility reaches"
    has_spread &= ~out_of_bounds
    used, forwards = causes == "", forward_price(c)
    forward = pd.Series(forwards[used]).groupby(group[used]).median().reindex(range(groups.count)).to_numpy()
    k, root = np.log(c.strike / forwards), np.sqrt(c.maturity)
    slices = _slices(c, groups, used, k, low * root, high * root)

    quoted, outcome = np.isin(np.arange(groups.count), list(slices)), Statuses(groups.count)
    smiles = _Smiles.of(run, slices, groups, forward)
    if flat := _where_flat_is_better(groups, used, smiles.read(c, used), low, high):
        for member in filter(lambda member: groups.families[member] in flat, slices):
            slices[member] = Slice.flat(
                years := groups.maturities[member], flat[groups.families[member]] * np.sqrt(years)
            )
        smiles = _Smiles.of(run, slices, groups, forward)
    fitted = smiles.strikes.lengths > 0
    outcome.mark(~quoted, Status.NO_SOLUTION, "There are no usable quotes.")
    outcome.mark(~fitted, Status.NO_SOLUTION, "Its variance at the money is out of order with the other expiries'.")

    # The fit is judged as its users will meet it: read from the table, and priced on the lattice.
    used, read = used & fitted[group], smiles.read(c, has_spread | used)
    arbitrages, at_forward = np.zeros((2, groups.count), bool), np.full(groups.count, np.nan)
    if (table := smiles.table) is not None:
        at_forward[fitted] = table.at(groups.families[fitted], groups.maturities[fitted], forward[fitted])
        arbitrages = arbitrage.found_in(table, smiles.families, groups, forward, smiles.points)
    repriced = valued_at(run, c, read, "price")["price"]
    miss = repriced - np.clip(repriced, *np.where(has_spread, [c.bid, c.ask], c.market_price))

    def total(values: Floats | Mask, rows: Mask) -> Floats:
        return np.bincount(group[rows], values[rows], groups.count).astype(float)

    def of_quotes(values: Floats) -> Lists:
        rows = np.flatnonzero(used)[np.argsort(c.strike[used], kind="stable")]
        return Lists.of_pairs(groups.count, group[rows], np.nan_to_num(values[rows]))

    outvoted, weights = np.abs(miss) > _OUTVOTED * (c.ask - c.bid), (high - low) ** -2.0
    columns: dict[str, Any] = {
        "maturity": groups.maturities,
        "strike": smiles.strikes,
        "volatility": smiles.volatilities,
        "forward": forward,
        "interpolation": np.full(groups.count, BY_MONEYNESS),
        "inside_spread": total(miss == 0, has_spread) / total(has_spread, has_spread),
        "fit_error": np.sqrt(total(weights * (read - (low + high) / 2) ** 2, used) / total(weights, used)),
        "butterfly_arbitrage": arbitrages[0],
        "calendar_arbitrage": arbitrages[1],
        "quote_strike": of_quotes(c.strike),
        "quote_type": of_quotes(c.type),
        "quote_bid_volatility": of_quotes(low),
        "quote_ask_volatility": of_quotes(high),
        "quote_miss": of_quotes(miss),
        "quotes_outvoted": total(outvoted, used & has_spread).astype(int),
    }
    outcome.mark(
        (columns["inside_spread"] < _POOR_SHARE) & (total(has_spread, has_spread) >= _ENOUGH_TO_JUDGE),
        Status.INACCURATE,
        "It reprices few quotes inside their spread. Check the spot, the exercise style and the dividends.",
    )
    for member, rows in rows_by(group):
        if counts := Counter(causes[rows][causes[rows] != ""]):
            listed = ", ".join(f"{count} {cause}" for cause, count in counts.most_common())
            faulty = rows[causes[rows] == "with a fault"]
            first = f" The first fault: {statuses.messages[faulty[0]]}" if len(faulty) else ""
            outcome.messages[member] = f"{outcome.messages[member]} Quotes left out: {listed}.{first}".strip()
    broken = np.bincount(group[out_of_bounds], minlength=groups.count)
    return Fit(columns, used, outcome, {"atm_volatility": at_forward, "quotes_out_of_bounds": broken})


class _Smiles(NamedTuple):
    """The lists have a row for each group."""

    groups: Groups
    families: list[list[int]]  # the groups that were fitted, in order of maturity
    points: Lists  # log strikes over the forward
    strikes: Lists
    volatilities: Lists
    table: Surface | None

    @staticmethod
    def of(run: Run, slices: dict[int, Slice], groups: Groups, forward: Floats) -> "_Smiles":
        points, volatilities = _smiles(run, slices, families := _in_order(slices, groups), groups)
        strikes, table = points.holding(forward[points.owners] * np.exp(points.values)), None
        if len(stored := np.flatnonzero(strikes.lengths)):
            smiles, order = Keys.of(groups.families[stored], groups.maturities[stored], groups.families.max() + 1)
            table = Surface.of(smiles, stored[order], strikes, volatilities.values, forward)
        return _Smiles(groups, families, points, strikes, volatilities, table)

    def read(self, c: Contracts, rows: Mask) -> Floats:
        """The volatility of those rows whose expiry was fitted, and NaN for the rest."""
        group, read = self.groups.of_rows, np.full(c.size, np.nan)
        if self.table is not None:
            rows = rows & (self.strikes.lengths > 0)[group]
            read[rows] = self.table.at(self.groups.families[group[rows]], c.maturity[rows], c.strike[rows])
        return read


def _where_flat_is_better(groups: Groups, used: Mask, read: Floats, low: Floats, high: Floats) -> dict[int, float]:
    """The families for which one volatility lies in more of the quotes' bands than the fit does, with that one."""
    every, found = np.flatnonzero(used), {}
    for family, places in rows_by(groups.families[groups.of_rows[every]]):
        lows, highs, fitted = (each[every[places]] for each in (low, high, read))
        if not (inside := (lows <= fitted) & (fitted <= highs)).all():
            flat = in_most_bands(lows, highs, ((lows + highs) / 2)[(highs - lows).argmin()])
            if np.count_nonzero((lows <= flat) & (flat <= highs)) > np.count_nonzero(inside):
                found[family] = flat
    return found


def _screened(c: Contracts, statuses: Statuses, group: Ints) -> Any:
    """Why each quote is left out; empty if it is not."""
    has, sided = Features(c), np.isnan(c.market_price) & (np.isnan(c.bid) != np.isnan(c.ask))
    terms = pd.DataFrame(np.array([group, c.type, c.exercise, c.strike, c.bid, c.ask, c.market_price]).T)
    causes = {
        "expired": c.maturity <= 0,
        "one-sided": sided | ((c.ask == 0) & (c.bid > 0)),
        "crossed": c.bid > c.ask,
        "with a fault": ~statuses.ok,
        "not a plain call or put": has.path | has.digital | has.forward | has.barrier | ~(c.strike > 0),
        "repeated": terms.duplicated().to_numpy(),
        "without a bid": c.bid <= 0,
    }
    return np.array(["", *causes], object)[np.select(list(causes.values()), range(1, len(causes) + 1), 0)]


def _volatility_bands(run: Run, c: Contracts, wanted: Mask) -> tuple[Floats, Floats]:
    """The low end is 0 where any volatility keeps the price above the bid."""
    sided = c.ask > c.bid
    quotes = np.where(
        wanted, [np.where(sided & (c.bid > 0), c.bid, np.nan), np.where(sided, c.ask, c.market_price)], np.nan
    )
    low, high = implied_by(run, c[np.tile(np.arange(c.size), 2)], quotes.ravel()).reshape(2, -1)
    low, high = np.where(sided, [low, high], high + np.array([[-1], [1]]) * _BAND_OF_A_PRICE)
    # An ask that is more than the option can be worth says nothing, but the bid beside it still does.
    unlimited = (
        wanted & sided & np.isnan(high) & (c.bid > 0) & (c.bid < (most := upper_bound(c))) & (c.ask > _ALL_BUT * most)
    )
    high = np.where(unlimited, WIDEST_SEARCH / np.sqrt(c.maturity), high)
    return np.fmax(low, 0), np.where(high > np.fmax(low, 0), high, np.nan)


def _slices(c: Contracts, groups: Groups, used: Mask, k: Floats, low: Floats, high: Floats) -> dict[int, Slice]:
    """`low` and `high` are deviations. A quote with no bid still limits the price, and repeats share one vote."""
    cheap, dear = black(k, np.maximum(low, 1e-9)) * (low > 0), black(k, high)
    widening = np.maximum(_NARROWEST - (dear - cheap) / 2, 0)
    repeats = pd.Series(used).groupby([groups.of_rows, c.type, c.strike], dropna=False).transform("sum").to_numpy()
    votes = used * np.where(c.type * (c.spot - c.strike) > 0, _VOTE_IN_THE_MONEY, 1) / np.maximum(repeats, 1)
    limits = np.flatnonzero(~np.isnan(high))
    levels, slices = deviations_at_the_money(groups, used, k, low, high), {}
    for member, places in rows_by(groups.of_rows[limits]):
        if used[rows := limits[places]].any():
            bands = np.maximum(cheap[rows] - widening[rows], cheap[rows] / 2), dear[rows] + widening[rows]
            slices[member] = Slice(groups.maturities[member], levels[member], k[rows], *bands, votes[rows])
    return slices


def _in_order(slices: dict[int, Slice], groups: Groups) -> list[list[int]]:
    """Each family's expiries. One with far too much variance would raise all after it, so the most quotes decide."""
    families, quoted = [], np.array(list(slices), int)
    for _, places in rows_by(groups.families[quoted]):
        members = quoted[places][np.argsort(groups.maturities[quoted[places]], kind="stable")]
        years, deviations = groups.maturities[members], np.array([slices[member].deviation for member in members])
        # For each expiry: the votes of the best run that ends with it, and the expiry before it in that run.
        votes, before = np.zeros(len(members)), np.full(len(members), -1)
        for place, member in enumerate(members):
            allowed = votes * (_OUT_OF_ORDER * deviations <= deviations[place]) * (years < years[place])
            before[place] = allowed.argmax() if allowed.any() else -1
            votes[place] = allowed.max() + np.sqrt(slices[member].votes.sum()) + _LEAST_VOTE
        run = [int(votes.argmax())]
        while before[run[-1]] >= 0:
            run.append(before[run[-1]])
        families.append(members[run[::-1]].tolist())
    return families


def _smiles(run: Run, slices: dict[int, Slice], families: list[list[int]], groups: Groups) -> tuple[Lists, Lists]:
    """Log strikes over the forward, and their volatilities."""
    work = [[slices[member] for member in members] for members in families]
    if min(run.threads, len(work)) > 1 and len(slices) >= _SMILES_WORTH_PROCESSES:
        from joblib import Parallel, delayed  # a fit is many small calls, which threads would take in turn

        fits = Parallel(run.threads)(map(delayed(fit_in_turn), work))
    else:
        fits = map(fit_in_turn, work)
    tables = [table for family in fits for table in family]
    owners = np.repeat([member for members in families for member in members], [len(k) for k, _ in tables]).astype(int)
    k, prices = np.hstack([np.empty((2, 0)), *tables])
    terms = {"type": np.where(k < 0, -1.0, 1.0), "strike": np.exp(k), "maturity": groups.maturities[owners]}
    plain = {"exercise": Exercise.EUROPEAN, "spot": 1, "rate": 0}
    european = Contracts.of(len(k), terms | {name: np.full(len(k), float(value)) for name, value in plain.items()})
    volatilities = implied_by(replace(run, settings=Run.of().settings), european, prices)
    known = ~np.isnan(volatilities)
    return Lists.of_pairs(groups.count, owners[known], k[known]), Lists.of_pairs(
        groups.count, owners[known], volatilities[known]
    )
