"""The failures that stop a whole call."""


class BookError(ValueError):
    """The book, or the options given with it, cannot be used at all."""


class BackendError(RuntimeError):
    """A back end cannot run on this machine."""


class DeviceError(BackendError):
    """There is a GPU, and it does not work."""


class OvertakenError(OSError):
    """Someone else changed an input while it was read, or took the folder that was being written."""
