"""The linear process dS = (a + bS) dt + (c + volatility S) dW, in the coordinate where its volatility is 1."""

from typing import NamedTuple

import numpy as np

from batches.arrays import Floats
from batches.launches.launch import FAR


def accumulated(rate: Floats, time: Floats | float) -> Floats:
    """(e^(rate time) - 1) / rate"""
    return np.where(rate == 0, time, np.expm1(rate * time) / rate)


class Coordinate(NamedTuple):
    """It is 0 at `spot`."""

    spot: Floats
    volatility: Floats
    normal_volatility: Floats

    def noise(self, price: Floats) -> Floats:
        return self.normal_volatility + self.volatility * price

    def of(self, price: Floats) -> Floats:
        """FAR stays FAR, and a price that the process cannot reach is FAR below."""
        inside = np.log(price / self.spot) / self.volatility
        if self.normal_volatility.any():
            plain = (price - self.spot) / self.noise(self.spot)
            shifted = np.where(self.volatility > 0, np.log1p(self.volatility * plain) / self.volatility, plain)
            inside = np.where(self.normal_volatility > 0, shifted, inside)
        return np.where(np.abs(price) >= FAR / 2, price, np.where(self.noise(price) > 0, inside, -FAR))

    def moved(self, price: Floats, distance: Floats) -> Floats:
        return price * np.exp(self.volatility * distance) + self.normal_volatility * accumulated(
            self.volatility, distance
        )
