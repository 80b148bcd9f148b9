"""Calls and puts, European and American."""
