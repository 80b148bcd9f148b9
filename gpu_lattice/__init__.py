"""Price whole books of options on lattices, on a GPU or on the CPU."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from batches.errors import BackendError, BookError
    from batches.reading import read_book
    from gpu_lattice import analytic
    from gpu_lattice._price import price
    from gpu_lattice._simulate import simulate

__version__ = "0.1.0"
__all__ = ["BackendError", "BookError", "analytic", "price", "read_book", "simulate"]

# Imported on first use, so that `gpu-lattice --help` does not wait for pandas.
_HOMES = {
    "BackendError": "batches.errors",
    "BookError": "batches.errors",
    "price": "gpu_lattice._price",
    "read_book": "batches.reading",
    "simulate": "gpu_lattice._simulate",
}


def __getattr__(name: str) -> object:
    if name == "analytic":
        return import_module("gpu_lattice.analytic")
    if name not in _HOMES:
        raise AttributeError(f"module 'gpu_lattice' has no attribute '{name}'")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
