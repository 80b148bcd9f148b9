"""Arrow tables, their cells as arrays, and the columns of results."""
