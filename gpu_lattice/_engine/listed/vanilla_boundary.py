"""The exercise boundary of plain American options, from a band laid around the boundary and not the spot."""

import numpy as np

from batches.arrays import Floats, Ints, Lists
from batches.contracts import Contracts
from batches.launches.launch import FAR, FIRST_SNAPSHOT, SNAPSHOTS, VANILLA_PAD, VANILLA_PASS, Launch, VanillaFields
from gpu_lattice._engine.job import DEFAULT_TOLERANCE, Job
from gpu_lattice._engine.listed.put import NO_VOLATILITY, Put
from gpu_lattice._engine.listed.vanilla import lane_order
from gpu_lattice._engine.valuation import Valuation

EVEN_TIMES = np.linspace(0, 1, SNAPSHOTS + 1)
_UNIT = SNAPSHOTS * VANILLA_PASS  # steps come in multiples of this
_MOST_UNITS = 128
_SETTLED_DRIFT = 16  # deviations; the boundary is then the perpetual one at every point but the last
_MARGINS = 64


def boundary(contracts: Contracts, job: Job) -> Valuation:
    """For rows where early exercise pays at some spot."""
    put = Put.of(contracts)
    times = np.outer(contracts.maturity, EVEN_TIMES)

    def as_spots(rows: Floats) -> Lists:
        return Lists.of_matrix(contracts.strike[:, None] * np.where(contracts.type[:, None] > 0, 1 / rows, rows))

    near, far = _edge(put, 1, job), np.full(times.shape, np.nan)
    two_sided = put.rate < 0
    if len(rows := np.flatnonzero(two_sided)):
        far[rows] = _edge(put.take(rows), -1, job)
        closed = two_sided[:, None] & ~(far <= near)
        near[closed] = far[closed] = np.nan
    valuation = Valuation(contracts.size)
    valuation.lists = {"boundary_times": Lists.of_matrix(times), "boundary": as_spots(near)}
    if len(rows):
        valuation.lists["boundary_far"] = as_spots(far).where(two_sided, Lists.empty(contracts.size))
    return valuation


def _edge(put: Put, side: int, job: Job) -> Floats:
    """The upper (1) or lower (-1) edge of the exercise region as a share of the strike, shape (rows, times)."""
    last = put.last_boundary if side > 0 else put.rate / put.dividend_yield
    power = put.powers()[side < 0]
    certain = put.deviation < NO_VOLATILITY
    perpetual = np.where(certain, last, np.where(power < 0, power / (power - 1), np.nan))
    edge = np.repeat(perpetual[:, None], SNAPSHOTS + 1, axis=1)
    edge[:, -1] = last

    rows = np.flatnonzero(~certain & ~((np.abs(put.drift) > _SETTLED_DRIFT) & (perpetual > 0)))
    if len(rows):
        put, last, perpetual = put.take(rows), last[rows], perpetual[rows]
        whole = _snapshots(put, last, side, job)
        # The last quarter, where the boundary moves fastest, has a lattice of its own.
        quarter = put._replace(rate=put.rate / 4, dividend_yield=put.dividend_yield / 4, deviation=put.deviation / 2)
        found = np.vstack([whole[:0:-1], _snapshots(quarter, last, side, job)[::-FIRST_SNAPSHOT]])
        # The region only grows towards expiry, from the perpetual one to the last.
        found = side * np.minimum(np.maximum.accumulate(np.nan_to_num(side * found, nan=-FAR), axis=0), side * last)
        found[np.abs(found) == FAR] = np.nan
        edge[rows, :-1] = (side * np.fmax(side * found, side * perpetual)).T
    return edge


def _snapshots(put: Put, last: Floats, side: int, job: Job) -> Floats:
    """The edge at each snapshot, nearest to expiry first; NaN where there is none."""
    carry = np.maximum(np.abs(put.rate), np.abs(put.dividend_yield) * last)
    depth = 1.5 + np.sqrt(2 * np.log(np.clip(put.deviation / carry, 2, 1e15)))
    drift = np.clip(put.drift, -4 * _SETTLED_DRIFT, 4 * _SETTLED_DRIFT)
    centre = np.log(last) / put.deviation + (drift - side * depth) / 2
    margin = np.ceil((depth + np.abs(drift)) / 2).astype(int)
    # The relative error is about half the deviation over the steps taken.
    wanted = np.maximum(500 * put.deviation * np.sqrt(DEFAULT_TOLERANCE / job.accuracy), 16 * drift**2)
    units = np.clip(np.ceil(wanted / _UNIT), 1, _MOST_UNITS).astype(int)
    units = np.where(units > 8, -(-units // 8) * 8, units)
    order = lane_order(put, centre)
    fields = np.array(VanillaFields(put.rate, put.dividend_yield, put.deviation, centre, np.full(len(last), side)))

    def launch(size: int, rows: Ints) -> Launch:
        steps = size // _MARGINS * _UNIT
        nodes_per_deviation = np.sqrt(steps / 3)
        today = int(size % _MARGINS * nodes_per_deviation) + 6
        nodes = 2 * (today + int(4 * nodes_per_deviation) + VANILLA_PAD) + 1
        return Launch("vanilla_boundary", fields[:, order[rows]], SNAPSHOTS - FIRST_SNAPSHOT + 1, steps, nodes, today)

    log_edge = np.empty((SNAPSHOTS - FIRST_SNAPSHOT + 1, len(last)))
    log_edge[:, order] = job.run_by_size((units * _MARGINS + margin)[order], launch)
    return np.where(log_edge < FAR, np.exp(log_edge), np.nan)
