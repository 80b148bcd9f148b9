"""What the engine and the NumPy kernels both need: tolerances, and the search for a volatility."""
