"""At which volatilities and rates a table has its sheets, and the polynomial through them."""

from functools import cache
from typing import NamedTuple

import numpy as np

from batches.launches.tables import Polynomial
from batches.table.arrays import Floats

# What the polynomial leaves out, as a share of its highest Chebyshev coefficient. A price is smooth enough in the
# volatility for four sheets, but where eight are needed the exercise boundary has often slowed the convergence.
_BY_VOLATILITY = {4: 0.25, 8: 0.5}
_BY_RATE = {4: 0.3, 8: 0.5}


class Grade(NamedTuple):
    """How fine a table is."""

    volatility_terms: int
    points: int
    share: float  # of the tolerance, which its lattices are drawn for
    widest: float  # the greatest volatility over the least that it is tried on
    tightest: float  # the least tolerance that it is tried at

    @property
    def rate_powers(self) -> int:
        return self.volatility_terms // 2


GRADES = (Grade(4, 40, 0.1, 3, 3e-5), Grade(8, 72, 0.1, 8, 3e-6), Grade(8, 160, 0.03, 8, 1e-7))


class Design(NamedTuple):
    volatility_places: Floats  # of the sheets, from -1 to 1
    rate_places: Floats
    rate_powers: int
    polynomial: Polynomial


def _chebyshev_nodes(count: int) -> Floats:
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


@cache
def design_of(grade: Grade, volatility_moves: bool, rate_moves: bool) -> Design:  # noqa: FBT001
    """A rate moves a price far less than a volatility does, so each of its powers has fewer terms than the last."""
    terms, rate_powers = grade.volatility_terms, grade.rate_powers * rate_moves
    nodes = _chebyshev_nodes(terms) if volatility_moves else np.zeros(1)
    # The rate's first two powers take the sheets at the ends of its range, and the next two those half-way there.
    counts = [len(nodes), *(max(len(nodes) >> (1 + power // 2 + power % 2), 1) for power in range(rate_powers))]
    rates = [0, 0.9, -0.9, 0.5, -0.5]
    sheets = [(t, rate) for count, rate in zip(counts, rates, strict=False) for t in _nearest(nodes, count)]
    powers = [(of_t, of_rate) for of_rate, count in enumerate(counts) for of_t in range(count)]
    columns = [of_t + (of_rate > 0) * (terms + (of_rate - 1) * terms // 2) for of_t, of_rate in powers]

    fit = np.zeros((len(sheets), terms + rate_powers * terms // 2))
    fit[:, columns] = np.linalg.inv([[t**of_t * rate**of_rate for of_t, of_rate in powers] for t, rate in sheets]).T
    # The nearest polynomial of lower degree is 2^(1 - n) away from the power n, between -1 and 1.
    doubts, reaches = np.zeros((2, fit.shape[1]))
    reaches[columns] = [2.0 ** -(max(of_t - 1, 0) + max(of_rate - 1, 0)) for of_t, of_rate in powers]
    if volatility_moves:
        doubts[terms - 1] = _BY_VOLATILITY[terms] * reaches[terms - 1]
    if rate_moves:
        doubts[columns[-1]] = _BY_RATE[terms] * reaches[columns[-1]]
    volatility_places, rate_places = np.transpose(sheets)
    return Design(volatility_places, rate_places, rate_powers, Polynomial(fit, doubts, reaches))


def _nearest(nodes: Floats, count: int) -> Floats:
    """Those of `nodes` that are nearest to the Chebyshev nodes of a lower degree."""
    return nodes[np.abs(nodes - np.round(_chebyshev_nodes(count), 9)[:, None] - 1e-6).argmin(axis=1)]
