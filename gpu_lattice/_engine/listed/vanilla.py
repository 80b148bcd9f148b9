"""Plain American calls and puts on the default lattice: docs/method.md."""

from dataclasses import replace

import numpy as np

from batches.arrays import Floats, Ints, some_of
from batches.contracts import Contracts
from batches.launches.launch import VANILLA_PAD, Launch, VanillaFields
from gpu_lattice._engine.dynamics import theta
from gpu_lattice._engine.job import DEFAULT_TOLERANCE, Job
from gpu_lattice._engine.listed.put import PERPETUAL_DRIFT, Put, greeks_from_put
from gpu_lattice._engine.refinement import extrapolate, power_of_two_above, refine
from gpu_lattice._engine.sensitivities import add_sensitivities
from gpu_lattice._engine.valuation import Valuation

ORDER = 1.35  # measured; the terms of order 3/2 carry logarithms
DEFAULT_STEPS, FEWEST_STEPS, MOST_STEPS = 128, 32, 32_768
_MOST_STEPS_IN_FLOAT32 = 512  # beyond, rounding would outgrow the error that more steps remove
_TODAY_HALF_BAND = 7  # nodes; the read-out reaches this far
_THIN_LAYER_DRIFT = 1.0  # deviations
_TIME_VALUE, _BESIDE = 0, 3


def price(contracts: Contracts, job: Job) -> Valuation:
    """Each `job.ladder` rows in a run differ only in their spot, and share one lattice."""
    rungs = np.arange(job.ladder)[:, None]
    put = Put.of(contracts)
    spots = (put.log_spot / put.deviation).reshape(-1, job.ladder)
    lowest, highest = spots.min(axis=1), spots.max(axis=1)
    shared = put.take(slice(None, None, job.ladder))
    centre = (lowest + highest) / 2 + shared.drift
    lattices = lane_order(shared, centre)
    centre, width = centre[lattices], np.ceil(highest - lowest).astype(int)[lattices]

    # From here on rows go rung by rung, so that a lattice is a column of any array reshaped to `shape`.
    order, shape = (lattices * job.ladder + rungs).ravel(), (job.ladder, len(lattices))
    put, contracts = put.take(order), contracts[order]
    ladders, fields = Put(*(column.reshape(shape) for column in put)), _fields(put, centre)
    intrinsic, european = put.strike - put.spot, put.european()
    allowed, errors = job.accuracy * np.maximum(ladders.spot, ladders.strike), np.empty(shape)

    def excess(rows: Ints, steps: Ints, fine: Floats, coarse: Floats) -> Floats:
        some = Put(*(some_of(column, rows) for column in ladders))
        error = _error(some, some_of(european.reshape(shape), rows), steps, fine, coarse)
        errors[:, rows] = error = error + _rounding(some, steps, fine) if job.float32 else error
        return (error / some_of(allowed, rows)).max(axis=0)

    (fine, coarse), steps, _ = refine(
        lambda rows, steps: _run(job, some_of(fields, rows), steps, width[rows]),
        excess,
        _first_steps(shared, job)[lattices],
        MOST_STEPS,
        allowed_error=1,
    )
    time_value, slope, curvature = _limit(fine, coarse).reshape(3, -1)
    value = put.strike * time_value + intrinsic
    result = Valuation(contracts.size, price=np.maximum(value, european), error_estimate=errors.ravel())
    result["steps"] = np.tile(steps * 1.0, job.ladder)

    if job.wants_spot_greeks:
        moneyness = put.spot / put.strike
        result.numbers |= greeks_from_put(contracts, put, value / put.strike, slope - moneyness, curvature - moneyness)
        result["theta"] = np.where(time_value > 0, np.minimum(theta(contracts, result), 0), 0)

    def reprice(moved: Contracts) -> Floats:
        # The band stays where it was, so that its edges do not jump by a node.
        return _time_value(job, Put.of(moved), centre, steps, width)

    if job.float32:  # a small move would drown in the rounding
        add_sensitivities(result, contracts, job, reprice, size=5e-3)
    else:
        add_sensitivities(result, contracts, job, reprice, size=1e-4, base=put.strike * time_value)
    if job.wants_sensitivities:
        thin = (put.drift > _THIN_LAYER_DRIFT) & (put.drift * put.log_spot < put.deviation) & (time_value > 0)
        if len(rows := np.flatnonzero(thin)):
            result.put(rows, _in_a_thin_layer(contracts[rows], replace(job, ladder=1), result["steps"][rows]))
    valuation = Valuation(contracts.size)
    valuation.put(order, result)
    return valuation


def _in_a_thin_layer(contracts: Contracts, job: Job, steps: Floats) -> Valuation:
    """Vega and the rhos where a strong drift leaves all the value in a few nodes by the boundary.

    The price's small error ripples there as the inputs move. More steps shrink the ripple, and a wide move spans it.
    """
    valuation, finer = Valuation(contracts.size), np.minimum(8 * steps, MOST_STEPS).astype(int)

    def reprice(moved: Contracts) -> Floats:
        put = Put.of(moved)
        return _time_value(job, put, put.log_spot / put.deviation + put.drift, finer, np.zeros_like(finer))

    add_sensitivities(valuation, contracts, job, reprice, size=2e-2)
    return valuation


def lane_order(put: Put, centre: Floats) -> Ints:
    """Rows with like boundaries side by side, since lanes that move together pay for the widest of them."""
    at_expiry = np.log(put.last_boundary) / put.deviation - centre
    today = at_expiry + put.drift - _boundary_depth(put)
    major, minor = np.clip(at_expiry, -5, 5) * 3 + 15, np.clip(today, -5, 5) * 25 + 125
    return np.argsort(major.astype(np.uint16) << 8 | minor.astype(np.uint16), kind="stable")


def _boundary_depth(put: Put) -> Floats:
    """Roughly how many deviations today's boundary lies below the last one."""
    margin = np.maximum(put.rate - put.dividend_yield, 1e-12)
    return np.where(put.rate > put.dividend_yield, np.sqrt(np.clip(2 * np.log(put.deviation / margin), 1.4, 6)), 0.64)


def _fields(put: Put, centre: Floats) -> Floats:
    shared, log_spots = put.take(slice(len(centre))), put.log_spot.reshape(-1, len(centre))
    return np.vstack([*VanillaFields(shared.rate, shared.dividend_yield, shared.deviation, centre, log_spots)])


def _first_steps(put: Put, job: Job) -> Ints:
    """Enough for the tolerance, for close nodes, and for the thin layer that a strong drift leaves by the boundary."""
    for_tolerance = DEFAULT_STEPS * np.sqrt(DEFAULT_TOLERANCE / job.accuracy) * 0.9
    for_shape = 32 * np.maximum(put.deviation, np.minimum(put.drift, PERPETUAL_DRIFT)) ** 2
    return power_of_two_above(np.maximum(for_tolerance, for_shape), FEWEST_STEPS, MOST_STEPS)


def _run(job: Job, fields: Floats, steps: Ints, width: Ints) -> Floats:
    """Results of shape (4, rungs, lattices). A lattice's spots span `width` deviations at most."""

    def launch(size: int, rows: Ints) -> Launch:
        span, count = divmod(size, 2 * MOST_STEPS)
        nodes_per_deviation = np.sqrt(count / 3)
        # The error of cutting the band does not show in the estimate, so it must fall faster than the rest.
        half = max(int((3.5 + 0.2 * np.log2(count)) * nodes_per_deviation), _TODAY_HALF_BAND + 4)
        more = int(np.ceil(span / 2 * nodes_per_deviation))
        nodes = 2 * (half + more + VANILLA_PAD) + 1
        float32 = job.float32 and count <= _MOST_STEPS_IN_FLOAT32
        return Launch(
            "vanilla_value", some_of(fields, rows), 4 * job.ladder, count, nodes, _TODAY_HALF_BAND + more, float32
        )

    return job.run_by_size(width * 2 * MOST_STEPS + steps, launch).reshape(4, job.ladder, -1)


def _time_value(job: Job, put: Put, centre: Floats, steps: Ints, width: Ints) -> Floats:
    """Extrapolated from `steps` and half as many, with no refinement."""
    fields = _fields(put, centre)
    fine, coarse = (_run(job, fields, count, width) for count in (steps, steps // 2))
    return put.strike * _limit(fine, coarse)[_TIME_VALUE].ravel()


def _limit(fine: Floats, coarse: Floats) -> Floats:
    """The time value and its derivatives. Runs that disagree on whether to exercise are not extrapolated."""
    limit = extrapolate(fine[:_BESIDE], coarse[:_BESIDE], ORDER)
    return np.where(
        (fine[_TIME_VALUE] > 0) & (coarse[_TIME_VALUE] > 0) & (limit[_TIME_VALUE] > 0), limit, fine[:_BESIDE]
    )


def _rounding(put: Put, steps: Ints, fine: Floats) -> Floats:
    """What float32 adds: the weights' rounding compounds with the steps, and that of the sums as their root."""
    size = put.strike * fine[_TIME_VALUE] * (1 + put.deviation**2)
    return size * (3e-8 * steps + 1e-7 * np.sqrt(steps)) * (steps <= 2 * _MOST_STEPS_IN_FLOAT32)


def _error(put: Put, european: Floats, steps: Ints, fine: Floats, coarse: Floats) -> Floats:
    """The two runs' difference may vanish by chance, so each source of error adds its own floor.

    The weights cover the true error on 98% of random rows, in the standard book and far outside it.
    """
    moneyness, per_step = put.spot / put.strike, 1 / steps
    premium = np.maximum(fine[_TIME_VALUE] + 1 - moneyness - european / put.strike, 0)
    carry = np.maximum(np.abs(put.rate), np.abs(put.dividend_yield) * np.minimum(moneyness, 1))
    beside, drift = np.maximum(fine[_BESIDE], coarse[_BESIDE]), put.drift
    pasting = 0.25 * np.sqrt(premium * carry) + 0.4 * beside * carry * (1 + np.clip(drift, 0, PERPETUAL_DRIFT) ** 2)
    kink = 0.02 * put.deviation * np.exp(-((put.log_spot / put.deviation + drift) ** 2) / 4)
    variance = put.deviation**2 * per_step
    floor = (pasting * np.sqrt(per_step) + kink * per_step) * per_step + 2 * moneyness * variance**2 * variance
    held = fine[_TIME_VALUE] + coarse[_TIME_VALUE] + beside > 0
    return put.strike * (0.15 * np.abs(fine[_TIME_VALUE] - coarse[_TIME_VALUE]) + held * floor)
