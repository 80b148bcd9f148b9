"""The listed lattice in NumPy."""
