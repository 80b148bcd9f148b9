"""Looking inside a price, and at a run: docs/explain.md."""
