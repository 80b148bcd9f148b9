"""A named tree at exactly the steps asked for, with no smoothing or extrapolation."""

import numpy as np

from batches.book.contracts import Contracts
from batches.launches.launch import FAR, TREE_PAD, Launch, TreeFields, team_for
from batches.table.arrays import Floats, Ints, Mask
from batches.table.status import Status
from gpu_lattice._engine import dynamics, fixed_steps, payoffs
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.revalue import Frozen
from gpu_lattice._engine.sensitivities import add_sensitivities
from gpu_lattice._engine.trees import dates as tree_dates
from gpu_lattice._engine.trees.families import FAMILIES, Moves, Step
from gpu_lattice._engine.valuation import Valuation

_BAND = 5.8  # deviations; paths beyond it move a price by less than 1e-10 of its scale
_STEPS_FOR_A_TEAM = 2000
_STRIKES_AT_ONCE = 2_000_000
_NOTHING = 1e-15  # a gain over one step that is only rounding


def moves_of(contracts: Contracts, method: str, steps: Ints | int) -> Moves:
    dt = contracts.maturity / steps
    carry = dynamics.slope(contracts, contracts.rate) * dt
    spot = dynamics.risky_spot(contracts)
    return FAMILIES[method].moves(
        Step(contracts.volatility**2 * dt, carry, np.log(spot / np.fmax(contracts.strike, 0)), steps)
    )


def admits_arbitrage(contracts: Contracts, job: Job) -> Mask:
    return ~moves_of(contracts, job.method, job.fixed_steps).free_of_arbitrage


def refuse_arbitrage(contracts: Contracts, job: Job) -> Valuation:
    """Says how many steps would do, found by bisection."""
    bad, good = np.full(contracts.size, job.fixed_steps), np.full(contracts.size, 2**40)
    for _ in range(40):
        middle = (bad + good + 1) // 2
        fine = moves_of(contracts, job.method, middle).free_of_arbitrage
        bad, good = np.where(fine, bad, middle), np.where(fine, middle, good)
    valuation = Valuation(contracts.size)
    cause = f"The {job.method} tree admits arbitrage at {job.steps} steps with volatility {{}}"
    volatility = contracts.volatility
    valuation.statuses.mark(
        good < 2**40, Status.INVALID, f"{cause}. Use at least {{}} steps, or method auto.", volatility, good
    )
    valuation.statuses.mark(good == 2**40, Status.INVALID, f"{cause}, as at any number. Use method auto.", volatility)
    return valuation


def price(contracts: Contracts, job: Job) -> Valuation:
    values, gap = _roll_back(contracts, job)
    valuation = Valuation(contracts.size, price=values[1], steps=np.full(contracts.size, float(job.fixed_steps)))
    if job.wants_spot_greeks:
        spot = dynamics.risky_spot(contracts)
        before, after = spot * np.expm1(-gap), spot * np.expm1(gap)
        slope_before, slope_after = (values[0] - values[1]) / before, (values[2] - values[1]) / after
        valuation["delta"] = (slope_before * after - slope_after * before) / (after - before)
        valuation["gamma"] = 2 * (slope_after - slope_before) / (after - before)
        valuation["theta"] = dynamics.theta(contracts, valuation)
    add_sensitivities(
        valuation,
        contracts,
        job,
        Frozen.of(lambda moved: _roll_back(moved, job)[0][1]),
        size=1e-2 if job.float32 else 1e-3,
    )
    payoffs.exercise_today(valuation, contracts, values[1] - job.float32 * 2e-6 * contracts.scale)
    return valuation


def price_with_dates(contracts: Contracts, job: Job) -> Valuation:
    """Each row carries a strike for every step, so few rows go at a time."""
    valuation = Valuation(contracts.size)
    for rows in np.array_split(np.arange(contracts.size), -(-contracts.size * job.fixed_steps // _STRIKES_AT_ONCE)):
        valuation.put(rows, price(contracts[rows], job))
    fixed_steps.note_moved_dates(valuation, contracts, job.fixed_steps)
    return valuation


def _roll_back(contracts: Contracts, job: Job) -> tuple[Floats, Floats]:
    """Today's values at three spots, and the log gap from one to the next."""
    steps, branches = job.fixed_steps, FAMILIES[job.method].branches
    moves, call = moves_of(contracts, job.method, steps), contracts.type > 0
    log_discount = -contracts.rate * contracts.maturity / steps
    log_gap = contracts.type * (moves.down - moves.up) / (branches - 1)
    # Exercise pays only where what it earns over a step exceeds what it gives up.
    interest, dividend = -np.expm1(log_discount), -np.expm1(log_discount + np.log1p(moves.mean_gain))
    earned, forgone = np.where(call, dividend, interest), np.where(call, interest, dividend)
    pays = contracts.american & ((earned > _NOTHING) | (earned > forgone + _NOTHING))
    limit = np.log(contracts.strike / contracts.spot) + contracts.type * np.log(
        np.where(forgone > earned, forgone / earned, 1)
    )
    strikes = tree_dates.strikes(contracts, steps)
    if len(strikes):  # the hints hold only for one strike throughout
        pays, earned, limit = np.ones_like(pays), -np.ones_like(earned), FAR * log_gap
    tree = TreeFields(
        spot=dynamics.risky_spot(contracts),
        strike=strikes[-1] if len(strikes) else contracts.strike,
        early_strike=np.where(contracts.american, contracts.strike, contracts.type * FAR),
        sign=contracts.type,
        log_first=np.where(call, moves.up, moves.down),
        log_gap=log_gap,
        p_first=np.where(call, moves.p_up, moves.p_down),
        p_last=np.where(call, moves.p_down, moves.p_up),
        log_discount=log_discount,
        last_paying=np.where(pays, np.clip(limit / log_gap, -FAR, FAR), -FAR),
        one_sided=1.0 * (pays & (earned >= 0) & (moves.up >= 0) & (moves.down <= 0)),
    )
    # Lanes that move together test for exercise from the lowest boundary among them to the highest.
    major, minor = np.clip(tree.last_paying / np.sqrt(steps), -4, 4) * 8 + 32, np.clip(forgone / earned, 0, 1) * 15
    order = np.argsort(major.astype(np.uint16) << 4 | minor.astype(np.uint16), kind="stable")
    fields = np.vstack([tree, strikes[:-1]])

    def launch(margin: int, rows: Ints) -> Launch:
        kernel, nodes = "binomial" if branches == 2 else "trinomial", (branches - 1) * steps + 2 * TREE_PAD
        team = team_for(margin) * (steps >= _STEPS_FOR_A_TEAM)
        nodes *= 2 if team else 1  # a team steps from one array to another
        return Launch(
            kernel, fields[:, order[rows]], 3, steps, nodes, margin, job.float32, work=steps * margin, team=team
        )

    values = np.empty((3, contracts.size))
    values[:, order] = job.run_by_size(_half_band(tree, branches, steps)[order], launch)
    return values, tree.log_gap


def _half_band(tree: TreeFields, branches: int, steps: int) -> Ints:
    """Nodes from the middle of the last layer that hold all the probability that matters, rounded up to few sizes."""
    outermost = (branches - 1) / 2
    mean = outermost * (tree.p_last - tree.p_first)
    deviation = np.sqrt(steps * np.maximum(outermost**2 * (tree.p_last + tree.p_first) - mean**2, 0))
    # A call's payoff grows with the spot, which carries its weight further up.
    wanted = steps * np.abs(mean) + deviation * (_BAND + (tree.sign > 0) * deviation * np.abs(tree.log_gap))
    unit = np.ceil(np.sqrt(steps) / 6)
    return (np.ceil(np.fmin(wanted, branches * steps) / unit) * unit).astype(int)
