"""Unattended runs: a book in parts, each priced and written on its own. See docs/nightly.md."""
