"""The dated lattice in NumPy."""
