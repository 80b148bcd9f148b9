"""The kernels as the package build compiled them: SIMD across contracts, without the GIL."""

import ctypes
from importlib.util import find_spec

import numpy as np

from batches.call.interrupts import checkpoint
from batches.errors import BackendError
from batches.launches.launch import Launch
from batches.table.arrays import Floats

_REGISTER_BYTES = 64


def _library(instruction_set: str) -> ctypes.PyDLL | None:
    spec = find_spec(f"{__package__}.lib_{instruction_set}")
    try:
        # The kernels let go of the GIL themselves, since they take it again for checkpoints.
        return ctypes.PyDLL(spec.origin) if spec and spec.origin else None
    except OSError as error:
        raise BackendError(f"its library does not load ({error}). Reinstall gpu-lattice on this machine.") from error


def instruction_sets() -> list[str]:
    """Those that were built and that this CPU has, widest first."""
    baseline = _library("baseline")
    if baseline is None:
        raise BackendError("the install found no C++17 compiler. Install g++ or clang, then reinstall gpu-lattice.")
    wider = [name for name in ("avx512", "avx2") if baseline[f"supports_{name}"]() and _library(name)]
    return [*wider, "baseline"]


class NativeBackend:
    name = "native"
    on_cpu = True

    def __init__(self, instruction_set: str | None = None) -> None:
        self.description = instruction_set or instruction_sets()[0]
        self._library = _library(self.description)

    def run(self, launch: Launch) -> Floats:
        checkpoint()
        fields, shared = (np.ascontiguousarray(array, np.float64) for array in (launch.fields, launch.shared))
        results = np.empty((launch.results, launch.contracts * launch.width))
        scratch = np.empty((launch.nodes + 1) * _REGISTER_BYTES, np.uint8)
        aligned = -(-scratch.ctypes.data // _REGISTER_BYTES) * _REGISTER_BYTES
        addresses = map(ctypes.c_void_p, (fields.ctypes.data, shared.ctypes.data, results.ctypes.data, aligned))
        sizes = map(ctypes.c_int, launch.sizes(launch.contracts))
        getattr(self._library, launch.entry_point)(ctypes.py_object(checkpoint), *addresses, *sizes)
        return results
