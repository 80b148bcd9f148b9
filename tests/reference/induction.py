"""Backward induction on one grid: what happens on each date, and the steps between the dates.

There are one or two layers of values. The option is the contract as it stands once any knock-in has happened. A
knock-in also has a waiting layer, for the paths that have not yet hit a barrier.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from tests.reference.grid import option_range
from tests.reference.stepper import Layer, roll_back

GAUSS_POINTS = np.array([-1, 1]) / np.sqrt(3)
HAT_CUTS = np.linspace(-1, 1, 5)


class Today(NamedTuple):
    nodes: np.ndarray
    values: np.ndarray
    exercised: np.ndarray


def _layer(nodes, low, high):
    first, last = np.searchsorted(nodes, low), np.searchsorted(nodes, high, "right") - 1
    return Layer(np.zeros(len(nodes)), int(first), int(last), bool(low >= nodes[0]), bool(high <= nodes[-1]))


def _interpolate(layer, nodes, states):
    """A cubic spline through the layer, which goes on in a straight line below its first node."""
    nodes, values = nodes[layer.span], layer.values[layer.span]
    if len(nodes) < 2:
        return np.zeros(states.shape)
    below = np.minimum(states - nodes[0], 0) * (values[1] - values[0]) / (nodes[1] - nodes[0])
    return CubicSpline(nodes, values)(np.clip(states, nodes[0], nodes[-1])) + below


def _hat_quadrature(nodes, breaks):
    """Points and weights for the mean around each node under a hat function, with the pieces cut at the breaks.

    Sampling a jump or a kink at the nodes leaves an error that depends on where it falls between them. Smoothing it
    first (Kreiss, Thomée and Widlund, 1970) leaves a regular error of second order, which extrapolation removes.
    """
    width = np.r_[0, (nodes[2:] - nodes[:-2]) / 2, 0][:, None]
    breaks = np.unique([state for state in breaks if nodes[0] < state < nodes[-1]])
    cuts = np.clip((breaks - nodes[:, None]) / np.where(width > 0, width, 1), -1, 1)
    cuts = np.sort(np.c_[np.tile(HAT_CUTS, (len(nodes), 1)), cuts])
    halves = np.repeat(np.diff(cuts) / 2, 2, axis=1)
    offsets = np.repeat(cuts[:, :-1], 2, axis=1) + halves * np.tile(1 + GAUSS_POINTS, cuts.shape[1] - 1)
    return nodes[:, None] + width * offsets, halves * (1 - np.abs(offsets))


def _cross_date(contract, model, nodes, date, option, waiting):
    """Turns the values just after a date into those just before it.

    In the order of time, an American may be exercised, the dividend goes ex, the barriers are watched, and then a
    Bermudan may be exercised or the contract expires.
    """
    drop, escrow = model.drop(date), model.escrow_after(date)
    escrow_before = model.escrow(date, date)
    levels = np.array([contract.strike, contract.lower, contract.upper])
    states, weights = _hat_quadrature(nodes, [*(levels - escrow + drop), contract.strike - escrow_before, drop])
    dropped = np.maximum(states - drop, 0) if drop else states
    before, after, expires = states + escrow_before, dropped + escrow, date == contract.maturity

    value = contract.at_expiry(after) if expires else _interpolate(option, nodes, dropped)
    if date in contract.exercise_times:
        allowed = contract.in_the_money(after) | (not contract.digital)
        value = np.where(allowed, np.maximum(value, contract.proceeds(after)), value)
    if contract.one_touch:
        value = np.where(contract.in_the_money(after), contract.proceeds(after), value)

    hit = contract.beyond_barrier(after) & contract.watched(date)
    if waiting:
        missed = contract.rebate if expires else _interpolate(waiting, nodes, dropped)
        waiting.values[:] = (np.where(hit, value, missed) * weights).sum(axis=1)
    else:
        if contract.one_touch and contract.sign < 0 and contract.strike > contract.lower:
            hit &= ~contract.in_the_money(after)  # A falling price meets the higher level first.
        value = np.where(hit, contract.rebate, value)

    if contract.free_boundary:
        value = np.maximum(value, contract.proceeds(before))
    option.values[:] = (value * weights).sum(axis=1)


def _fix_edges(contract, nodes, option, waiting):
    """Sets the values that are known: on a continuous barrier, and wherever a one-touch has been touched."""
    if contract.one_touch:
        touched = contract.in_the_money(nodes)
        option.values[touched] = contract.proceeds(nodes[touched])
    if contract.continuous_barrier:
        hit = contract.beyond_barrier(nodes)
        if waiting:
            waiting.values[hit] = option.values[hit]
        else:  # An American is exercised just before the hit, if that pays more than the rebate.
            rival = contract.proceeds(nodes[hit]) if contract.free_boundary else -np.inf
            option.values[hit] = np.maximum(contract.rebate, rival)


def induct(contract, model, nodes, periods):
    """Today's values at the nodes, and whether the option is exercised there."""
    if model.escrowed and (contract.continuous_barrier or contract.one_touch):
        raise ValueError("an escrow does not combine with a continuous barrier or a one-touch")
    option, waiting = _layer(nodes, *option_range(contract)), None
    if contract.knock == "in":
        bounds = (contract.lower, contract.upper) if contract.continuous_barrier else (-np.inf, np.inf)
        waiting = _layer(nodes, *bounds)
    acts = {contract.maturity, *model.dividends, *contract.exercise_times, *contract.monitoring_times}
    for date, leading_back in periods.items():
        if date in acts:
            _cross_date(contract, model, nodes, date, option, waiting)
            _fix_edges(contract, nodes, option, waiting)
        for period in leading_back:
            exercised = roll_back(contract, model, nodes, period, option, waiting)
    return Today(nodes, (waiting or option).values, exercised)
