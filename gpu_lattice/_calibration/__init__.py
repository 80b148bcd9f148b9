"""Batched clients of the engine: implied volatility, scenarios and fits."""
