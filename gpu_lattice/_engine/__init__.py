"""Contracts in, values out. It chooses each row's lattice, refines it, and knows nothing of tables or files."""
