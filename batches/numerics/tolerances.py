"""What counts as small, on every lattice."""

DEFAULT_TOLERANCE = 1e-5
TOLERANCE_ON_TRADING_CLOCK = 5e-5  # the default there, which leaves room to smooth out weekends far ahead
ROUNDING = 1e-10  # of the scale: the least error that is ever claimed
NO_DEVIATION = 1e-6  # less moves no price by 4e-7 of its scale, and drowns a lattice in rounding
LEAST_DEVIATION = 2e-6
