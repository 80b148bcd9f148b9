"""Contracts with exercise dates, barriers, other payoffs or another process."""
