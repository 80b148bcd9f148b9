"""The kernels of the scenario tables: docs/scenario-tables.md."""
