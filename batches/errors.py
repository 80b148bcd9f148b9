"""The failure that stops a whole call."""


class BookError(ValueError):
    """The book, or the options given with it, cannot be used at all."""
