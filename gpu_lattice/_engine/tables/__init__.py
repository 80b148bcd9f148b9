"""Scenario tables: many scenarios of a listed contract, read from a few lattices. See docs/scenario-tables.md."""
