"""A book's columns, their checks, and its rows as contracts."""
