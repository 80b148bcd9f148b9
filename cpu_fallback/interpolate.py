"""Polynomials through evenly spaced nodes."""

from functools import cache

import numpy as np
from numpy.polynomial import polynomial

from batches.arrays import Floats, Ints


@cache
def _to_coefficients(points: int) -> Floats:
    return np.linalg.inv(np.vander(np.arange(points) - (points - 1) / 2, increasing=True))


def interpolate(values: Floats, position: Floats, derivatives: int = 0) -> Floats:
    """The polynomial through `values` at nodes 0, 1, ... along the first axis, and its derivatives, at `position`."""
    # Not a matrix product, whose rounding would depend on the other contracts.
    coefficients = sum(
        np.multiply.outer(column, value) for column, value in zip(_to_coefficients(len(values)).T, values, strict=True)
    )
    offset = position - (len(values) - 1) / 2
    orders = range(derivatives + 1)
    return np.array([polynomial.polyval(offset, polynomial.polyder(coefficients, n), tensor=False) for n in orders])


def gather(layer: Floats, nodes: Ints) -> Floats:
    """Each contract's values at its own nodes, which are held within the layer."""
    return layer[np.clip(nodes, 0, len(layer) - 1), np.arange(layer.shape[1])]
