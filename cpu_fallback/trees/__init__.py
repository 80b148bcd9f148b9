"""The named trees in NumPy."""
