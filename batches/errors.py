"""The failures that stop a whole call."""


class BookError(ValueError):
    """The book, or the options given with it, cannot be used at all."""


class BackendError(RuntimeError):
    """A back end cannot run on this machine."""
