"""Prices one row by finite differences, as a reference for the lattices.

The pricing equation is solved in the price, with central differences on an uneven grid (grid.py) and TR-BDF2 in time
(stepper.c), through the contract's dates (induction.py). The error is of second order, so Richardson extrapolation of
two runs, one twice as fine as the other, removes most of it.

A row is a dict in the columns of docs/columns.md, with times in years. Each function also takes this market:

- `curve`: continuous zero rates, as the columns `maturity` and `rate`, for a row that has no `rate`.
- `variance`: times and the cumulative variances of the log price at them, in place of the row's `volatility`. It is
  linear between them, and a repeated time is a jump. A jump comes just before anything else on its date. It is a
  diffusion that takes no time, so a continuous barrier is watched through it.
- `local_volatility`: a function of an array of prices, less any escrow, and one time, in place of `volatility`.
"""

from dataclasses import replace

import numpy as np

from tests.reference.contract import read_contract
from tests.reference.grid import Layout
from tests.reference.induction import induct
from tests.reference.model import read_model

UNBUMPED = ("price", "delta", "gamma", "theta")
BUMPED = ("vega", "rho", "dividend_rho", "vanna", "volga")
VOLATILITY_BUMP = 0.005  # As a share of the volatility.
RATE_BUMP = 1e-5  # A larger one can carry an exercise boundary across a spot beside it.
BOUNDARY_RANGE = 100.0  # A boundary is sought within this factor of the strike.
PAYOFFS = ("vanilla", "forward", "cash_or_nothing", "asset_or_nothing")


def _read(row, market):
    contract = read_contract(row)
    if contract.payoff not in PAYOFFS:
        raise ValueError(f"finite differences do not price the payoff {contract.payoff!r}")
    return contract, read_model(row, contract, **market)


def _without_barriers(contract):
    return replace(contract, knock="none", lower=-np.inf, upper=np.inf, rebate=0.0, monitoring_times=frozenset())


def _paid_today(contract, spot):
    """The results of a contract that ends today by paying its proceeds."""
    delta = float(contract.payoff == "asset_or_nothing") if contract.digital else contract.sign
    return {"price": float(contract.proceeds(spot)), "delta": delta, "gamma": 0.0, "theta": 0.0}


def _at_spot(contract, model, nodes, periods):
    """Price, delta and gamma from the spot's node and its neighbours, and theta from the pricing equation."""
    today, state = induct(contract, model, nodes, periods), model.start
    index = np.abs(nodes - state).argmin()
    around = slice(index - 1, index + 2)
    price, (down, up) = today.values[index], np.diff(nodes[around])
    left, right = np.diff(today.values[around]) / (down, up)
    delta, gamma = (left * up + right * down) / (down + up), 2 * (right - left) / (down + up)
    if contract.knock != "in":
        may_exercise = 0 in contract.exercise_times and (contract.in_the_money(model.spot) or not contract.digital)
        if today.exercised[index] or (may_exercise and contract.proceeds(model.spot) > price):
            return _paid_today(contract, model.spot)

    passage = next(period for period in periods[min(periods)] if period.times[0] > period.times[-1])
    step, ticked = passage.times[-2] - passage.times[-1], passage.readings[-2] - passage.readings[-1]
    rate = model.interest(step) / step
    drift = model.intercept + model.growth(step) / step * state + rate * model.escrow_after(0.0)
    theta = rate * price - drift * delta - model.noise(state, step / 2) ** 2 * ticked / step * gamma / 2
    return {"price": price, "delta": delta, "gamma": gamma, "theta": theta}


def _on_one_grid(contract, model, layout, refinement, outputs):
    nodes, periods = layout.nodes(refinement), layout.periods(refinement)
    found = _at_spot(contract, model, nodes, periods)

    def bumped(field, size):
        for move in (size, -size):
            moved = replace(model, **{field: getattr(model, field) + move})
            # A rate moves the escrow, and with it today's state, which has to stay on its node.
            yield _at_spot(contract, moved, nodes * (moved.start / model.start if model.escrowed else 1), periods)

    if {"vega", "vanna", "volga"} & {*outputs}:
        field = "normal_volatility" if layout.normal else "volatility"
        level = getattr(model, field) or model.noise(model.start, contract.maturity / 2) / model.start
        up, down = bumped(field, size := VOLATILITY_BUMP * level)
        found["vega"] = (up["price"] - down["price"]) / (2 * size)
        found["vanna"] = (up["delta"] - down["delta"]) / (2 * size)
        found["volga"] = (up["price"] - 2 * found["price"] + down["price"]) / size**2
    for name, field in (("rho", "rate_shift"), ("dividend_rho", "dividend_yield")):
        if name in outputs:
            up, down = bumped(field, RATE_BUMP)
            found[name] = (up["price"] - down["price"]) / (2 * RATE_BUMP)
    return found


def solve_on_grids(row, refinements, outputs=UNBUMPED, **market):
    """The outputs on each of the grids, without extrapolation. A refinement multiplies the cells and the steps."""
    if unknown := {*outputs} - {*UNBUMPED, *BUMPED}:
        raise ValueError(f"there is no output {sorted(unknown)}")
    contract, model = _read(row, market)
    settled = None
    if contract.watched(0.0) and contract.beyond_barrier(model.spot):
        if contract.knock == "out":
            settled = {"price": contract.rebate}
        contract = _without_barriers(contract)
    if not settled and contract.one_touch and contract.knock != "in" and contract.in_the_money(model.spot):
        settled = _paid_today(contract, model.spot)
    if settled:
        runs = [settled for _ in refinements]
    else:
        layout = Layout(contract, model)
        runs = [_on_one_grid(contract, model, layout, refinement, outputs) for refinement in refinements]
    return [{name: float(run.get(name, 0.0)) for name in outputs} for run in runs]


def solve(row, outputs=UNBUMPED, refinement=1, **market):
    """A dict of the outputs, each with an `<output>_error`: the size of the extrapolation, which mostly overstates it.

    The outputs of `BUMPED` take two more runs for each input that moves. Vega scales a `variance` as a whole, jumps
    included, and is against the volatility that has the same total. It shifts a `local_volatility` in parallel.
    Doubling the refinement takes about four times as long. Gamma jumps at an exercise boundary, so within a cell of
    one the Greeks need a finer grid, even if their errors are small.
    """
    coarse, fine = solve_on_grids(row, (refinement, 2 * refinement), outputs, **market)
    corrections = {name: (fine[name] - coarse[name]) / 3 for name in outputs}
    errors = {f"{name}_error": abs(correction) for name, correction in corrections.items()}
    return {name: fine[name] + corrections[name] for name in outputs} | errors


def _region_edges(contract, model, refinement):
    """The edges of today's exercise region, from the one nearer the money to the farther. NaN stands for none."""
    escrow, strike = model.escrow_after(0.0), abs(contract.strike)
    layout = Layout(contract, model, cover=(strike / BOUNDARY_RANGE, strike * BOUNDARY_RANGE))
    today = induct(contract, model, layout.nodes(refinement), layout.periods(refinement))
    prices, inside = today.nodes + escrow, np.flatnonzero(today.exercised[1:-1]) + 1
    if not len(inside):
        return np.nan, np.nan
    time_value = np.maximum(today.values - contract.proceeds(prices), 0)

    def edge(index, outwards):
        # By smooth pasting the time value is quadratic beside the boundary, so its root is a line that vanishes there.
        if not 3 <= index < len(prices) - 3:
            return np.nan
        near, far = index + 2 * outwards, index + 3 * outwards
        root, next_root = np.sqrt(time_value[[near, far]])
        if next_root <= root:
            return prices[index]
        found = prices[near] - root * (prices[far] - prices[near]) / (next_root - root)
        return np.clip(found, prices[index - 1], prices[index + 1])

    edges = edge(inside[0], -1), edge(inside[-1], 1)
    return edges if contract.sign > 0 else edges[::-1]


def exercise_boundary(row, refinement=1, **market):
    """An American's `boundary` today, and `boundary_far` where the region has two edges. NaN stands for none.

    One run finds the edges roughly, and each is then found again on a grid that crowds around it. A knock-in has the
    boundary of the option that it becomes.
    """
    contract, model = _read(row, market)
    if not contract.free_boundary:
        raise ValueError("only an American call, put or forward has a free boundary")
    if contract.knock == "in":
        contract = _without_barriers(contract)
    found = {}
    for side, rough in enumerate(_region_edges(contract, model, refinement)):
        edge = rough if np.isnan(rough) else _region_edges(contract, replace(model, spot=rough), 4 * refinement)[side]
        found[("boundary", "boundary_far")[side]] = float(edge)
    return found
