"""A plain call or put as the put of equal value, with its strike and its maturity as units."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from batches.arrays import Floats, Ints, Mask
from batches.contracts import Contracts

NO_VOLATILITY = 1e-6  # a deviation below this moves no price by 4e-7 of its scale, and drowns a lattice in rounding
PERPETUAL_DRIFT = 7.0  # deviations; expiry then matters by less than exp(-7^2 / 2)


class Put(NamedTuple):
    """A call is a put with spot and strike, and rate and yield, swapped (McDonald and Schroder)."""

    spot: Floats
    strike: Floats
    rate: Floats  # times maturity
    dividend_yield: Floats  # times maturity
    deviation: Floats  # volatility times the root of maturity

    @staticmethod
    def of(contracts: Contracts) -> "Put":
        call, years = contracts.type > 0, contracts.maturity
        return Put(
            spot=np.where(call, contracts.strike, contracts.spot),
            strike=np.where(call, contracts.spot, contracts.strike),
            rate=np.where(call, contracts.dividend_yield, contracts.rate) * years,
            dividend_yield=np.where(call, contracts.rate, contracts.dividend_yield) * years,
            deviation=contracts.volatility * np.sqrt(years),
        )

    def take(self, rows: Ints | slice) -> "Put":
        return Put(*(column[rows] for column in self))

    @property
    def log_spot(self) -> Floats:
        return np.log(self.spot / self.strike)

    @property
    def drift(self) -> Floats:
        """Of the log price until expiry, in deviations."""
        return (self.rate - self.dividend_yield) / self.deviation - self.deviation / 2

    @property
    def ever_exercised(self) -> Mask:
        """Whether the interest on the strike exceeds the dividends at some spot in the money."""
        return (self.rate > 0) | (self.rate > self.dividend_yield)

    @property
    def last_boundary(self) -> Floats:
        """The boundary at expiry, as a share of the strike."""
        return np.where(self.dividend_yield > self.rate, self.rate / self.dividend_yield, 1)

    def european(self) -> Floats:
        """Its value without early exercise, for a deviation above zero."""
        d2 = self.log_spot / self.deviation + self.drift
        share = self.spot * np.exp(-self.dividend_yield) * ndtr(-d2 - self.deviation)
        return self.strike * np.exp(-self.rate) * ndtr(-d2) - share

    def powers(self) -> tuple[Floats, Floats]:
        """The two n, lesser first, for which spot^n keeps its value as time passes."""
        slope = self.drift * self.deviation
        root = np.copysign(np.sqrt(slope**2 + 2 * self.rate * self.deviation**2), slope)
        one, other = -(slope + root) / self.deviation**2, 2 * self.rate / (slope + root)
        return np.minimum(one, other), np.maximum(one, other)


def greeks_from_put(
    contracts: Contracts, put: Put, value: Floats, slope: Floats, curvature: Floats
) -> dict[str, Floats]:
    """Delta and gamma of the contracts, from the unit put's value and its derivatives in the log spot."""
    return {
        "delta": np.where(contracts.type > 0, value - slope, slope * put.strike / put.spot),
        "gamma": (curvature - slope) * put.strike / contracts.spot / contracts.spot,
    }
