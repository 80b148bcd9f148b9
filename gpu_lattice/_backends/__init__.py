"""The three back ends, and the choice between them."""

import logging
from collections.abc import Callable
from functools import cache

from batches.errors import BackendError
from cpu_fallback import NumpyBackend
from gpu_lattice._backends.cuda import CudaBackend
from gpu_lattice._backends.native import NativeBackend
from gpu_lattice._backends.protocol import Backend

BACKENDS: dict[str, Callable[[], Backend]] = {"cuda": CudaBackend, "native": NativeBackend, "numpy": NumpyBackend}
_log = logging.getLogger("gpu_lattice")


@cache
def load(name: str) -> Backend:
    """The named back end, or for `auto` the first that works. A named one never falls back."""
    if name != "auto":
        try:
            return BACKENDS[name]()
        except BackendError as error:
            raise BackendError(f"The {name} back end is unavailable: {error}") from error
    try:
        return load("cuda")
    except BackendError as error:
        _log.debug("%s", error)
    try:
        return load("native")
    except BackendError as error:
        _log.warning("%s The slower NumPy back end serves instead.", error)
    return load("numpy")
