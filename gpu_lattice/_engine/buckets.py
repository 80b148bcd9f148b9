"""Each row's vega by smile, rho by point of its curve, and sensitivity to each dividend: docs/sensitivities.md."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from batches.book.contracts import Contracts
from batches.market import point_moves
from batches.table.arrays import Floats, Ints, Lists, Mask
from batches.table.status import Status, Statuses
from gpu_lattice._engine.evaluate import evaluate
from gpu_lattice._engine.features import Features
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.tangents import BUMP, tangents
from gpu_lattice._engine.valuation import Valuation

_MOST_SCALING = 0.005  # of a smile's own figure, so that a row's figures add up to its vega


class Slopes(NamedTuple):
    """Of the price of one unit. A row has at most one for each maturity, and they are in the order of the rows."""

    rows: Ints
    maturities: Floats  # NaN for what belongs to no point of the market
    values: Floats

    @staticmethod
    def of(*parts: "Slopes") -> "Slopes":
        rows, maturities, values = map(np.concatenate, zip(*parts, strict=True))
        order = (kept := np.flatnonzero(values))[np.argsort(rows[kept], kind="stable")]
        return Slopes(rows[order], maturities[order], values[order])

    @staticmethod
    def at_no_point(values: Floats) -> "Slopes":
        return Slopes(rows := np.flatnonzero(values), np.full(len(rows), np.nan), values[rows])

    def totals(self, size: int) -> Floats:
        return np.bincount(self.rows, self.values, size)

    def adding_up_to(self, totals: Floats, most: float = np.inf) -> "tuple[Slopes, Floats]":
        """Each takes a share of its row's gap by its size, up to `most` of that. Also returns the gaps that remain."""
        gaps, sizes = totals - self.totals(len(totals)), np.bincount(self.rows, np.abs(self.values), len(totals))
        shares = np.where(sizes > 0, gaps / sizes, 0)
        taken = np.clip(shares, -most, most)
        left = np.where((taken == shares) & (sizes > 0), 0, gaps - taken * sizes)
        return self._replace(values=self.values + taken[self.rows] * np.abs(self.values)), left


def buckets(c: Contracts, own_volatility: Mask, job: Job, statuses: Statuses) -> tuple[dict[str, Slopes], Statuses]:
    """By factor: per unit of volatility, per unit of the zero rate, and per the whole of a dividend.

    `c` has `smiles` if the market has a surface. A row that has no price has no slopes, and its status says why.
    """
    job = replace(job.only("price", "vega", "rho"), precision="float64")  # tangents need all the digits
    plain = c if Features(c).whole_surface.any() else c.replace(smiles=None)
    base = evaluate(plain, job, statuses)
    live = base.statuses.priced & (c.maturity > 0)
    with np.errstate(all="ignore"):
        found = {
            "volatility": _by_smile(c, base, job, live, own_volatility),
            "rate": _by_curve_point(plain, base, job, live),
            "dividend": _by_dividend(plain, base, job, live),
        }
    lost = np.zeros(c.size, bool)
    for slopes in found.values():
        lost[slopes.rows[~np.isfinite(slopes.values)]] = True
    if lost.any():
        base.statuses.mark(lost, Status.UNSUPPORTED, "The smallest move of the market changes this row's lattice.")
        found = {name: Slopes(*(each[~lost[slopes.rows]] for each in slopes)) for name, slopes in found.items()}
    return found, base.statuses


def _by_smile(c: Contracts, base: Valuation, job: Job, live: Mask, own_volatility: Mask) -> Slopes:
    vega = np.where(live, base["vega"], 0)
    if not c.has("smiles"):
        return Slopes.at_no_point(vega)
    reads, whole = (vega != 0) & ~own_volatility & ~np.isnan(c.smiles.volatility), Features(c).whole_surface
    parts = [_by_chain_rule(c, vega, np.flatnonzero(reads & ~whole))]
    if len(rows := np.flatnonzero(reads & whole)):
        parts.append(_on_whole_surface(c[rows], base.take(rows), job))
        parts[-1] = parts[-1]._replace(rows=rows[parts[-1].rows])
    # Vega moves the surface in parallel at all times. Moving every smile does not quite do that between two of them.
    slopes, left = Slopes.of(*parts).adding_up_to(vega, most=_MOST_SCALING)
    return Slopes.of(slopes, Slopes.at_no_point(left))


def _by_chain_rule(c: Contracts, vega: Floats, rows: Ints) -> Slopes:
    """A constant volatility is read from two neighbouring smiles, of which one has an even number and one an odd."""
    some, surface = c[rows], c.smiles.surface
    earlier, later, _ = surface.smiles.around(some.smiles.number, some.maturity)
    parity, parts = np.arange(len(surface.smiles.values)) % 2, []
    for odd in (0, 1):
        moved = point_moves.read_from(point_moves.raised(surface, BUMP * (parity == odd)), some)
        maturities = surface.smiles.values[np.where(earlier % 2 == odd, earlier, later)]
        share = (moved - some.smiles.volatility) / BUMP
        parts.append(Slopes(rows, maturities, vega[rows] * share * (np.abs(share) > BUMP)))
    return Slopes.of(*parts)


def _on_whole_surface(c: Contracts, base: Valuation, job: Job) -> Slopes:
    """`term` and `local` feel every smile up to the first at or after the maturity."""
    smiles = c.smiles.surface.smiles
    first, last = smiles.starts[c.smiles.number], smiles.around(c.smiles.number, c.maturity)[1]
    places = Lists.of_ranges(0 * first, last - first + 1)
    maturities = smiles.values[first[places.owners] + places.values.astype(np.intp)]
    slopes = Slopes(places.owners, maturities, tangents(c, base, job, point_moves.with_smile_moved, places))
    # Vega is refined beyond the price's grid. The same parallel move on that grid says how much this mends.
    once = Lists.of_matrix(np.zeros((c.size, 1)))
    error = base["vega"] - tangents(c, base, job, point_moves.with_surface_moved, once)
    return slopes.adding_up_to(slopes.totals(c.size) + error)[0]


def _by_curve_point(c: Contracts, base: Valuation, job: Job, live: Mask) -> Slopes:
    rho = np.where(live, base["rho"], 0)
    if c.curve is None:
        return Slopes.at_no_point(rho)
    own = c.curve.own
    points = Lists(own.sum(axis=1), np.broadcast_to(c.curve.times, own.shape)[own])
    counts = np.cumsum(own, axis=1)[c.curve_number, np.maximum(c.curve.times.searchsorted(c.maturity) - 1, 0)]
    counts = np.minimum(counts + 1, points.lengths[c.curve_number]) * (rho != 0)
    places = Lists.of_ranges(0 * counts, counts)
    maturities = points.values[points.starts[c.curve_number[places.owners]] + places.values.astype(np.intp)]
    values = maturities * tangents(c, base, job, point_moves.with_curve_point_moved, places)
    slopes, left = Slopes(places.owners, maturities, values).adding_up_to(rho)
    return Slopes.of(slopes, Slopes.at_no_point(left))


def _by_dividend(c: Contracts, base: Valuation, job: Job, live: Mask) -> Slopes:
    paid = c.dividends
    places = Lists.of_ranges(0 * paid.counts, paid.counts * live)
    rows = places.owners
    entries = paid.first[rows] + places.values.astype(np.intp)
    values = tangents(c, base, job, point_moves.with_dividend_moved, places) * paid.amounts[entries] / c.spot[rows]
    return Slopes.of(Slopes(rows, paid.times[entries], values))
