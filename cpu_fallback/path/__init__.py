"""The path lattice in NumPy."""
