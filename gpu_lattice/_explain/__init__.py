"""Looking inside a price: docs/explain.md."""
