"""A zero curve, with the log discount factor linear between its points."""

from dataclasses import dataclass

import numpy as np

from batches.arrays import Floats


@dataclass(frozen=True)
class Curve:
    maturities: Floats  # ascending and positive
    zero_rates: Floats

    def accrual(self, times: Floats) -> Floats:
        """The integral of the forward rate up to `times`. Beyond the last point, its zero rate holds."""
        inside = np.interp(times, np.append(0, self.maturities), np.append(0, self.maturities * self.zero_rates))
        return np.where(times > self.maturities[-1], times * self.zero_rates[-1], inside)
