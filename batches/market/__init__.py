"""Market tables: reading them, and filling a book from them."""
