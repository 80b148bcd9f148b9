"""The kernels on a GPU, through CuPy: one thread per contract."""

import re
import threading
from importlib.resources import files
from typing import Any

import numpy as np

from batches.arrays import Floats
from batches.errors import BackendError
from batches.launch import Launch

COMPILE_OPTIONS = ("--std=c++17",)
THREADS_PER_BLOCK = 128
_WARP = 32
_SHARE_OF_FREE_MEMORY = 0.8


def kernel_source() -> str:
    """The entry points and their headers as one text, because CuPy's cache does not see included files."""
    seen: set[str] = set()

    def joined(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = files("gpu_lattice").joinpath("kernels", name).read_text("utf-8").replace("#pragma once\n", "")
        return re.sub(r'^#include "(.+)"$', lambda include: joined(include[1]), text, flags=re.MULTILINE)

    return joined("cuda.cu")


def _import_cupy() -> Any:
    try:
        import cupy
    except ModuleNotFoundError as error:
        raise BackendError("CuPy is not installed. Install gpu-lattice with the extra cuda12 or cuda13.") from error
    except (ImportError, OSError) as error:
        raise BackendError(f"CuPy does not import ({error}).") from error
    return cupy


class CudaBackend:
    name = "cuda"
    on_cpu = False

    def __init__(self) -> None:
        self._cupy = cupy = _import_cupy()
        try:
            devices = cupy.cuda.runtime.getDeviceCount()
        except RuntimeError as error:
            raise BackendError(f"there is no usable CUDA driver or device ({error}).") from error
        if devices == 0:
            raise BackendError("the CUDA driver sees no device.")
        try:
            self._module = cupy.RawModule(code=kernel_source(), options=COMPILE_OPTIONS)
            self._module.compile()
            device = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())
        except Exception as error:  # CuPy's compile, driver and loader errors share no narrower base
            raise BackendError(f"the kernels do not compile or load ({error}).") from error
        self.description = f"{device['name'].decode()}, CuPy {cupy.__version__}"
        self._one_launch_at_a_time = threading.Lock()

    def run(self, launch: Launch) -> Floats:
        results = np.empty((launch.results, launch.contracts))
        with self._one_launch_at_a_time:
            done, width = 0, self._contracts_that_fit(launch)
            while done < launch.contracts:
                chunk = slice(done, min(done + width, launch.contracts))
                if self._try_chunk(launch, chunk, results):
                    done = chunk.stop
                    continue
                # Another process may have taken memory since it was measured.
                self._cupy.get_default_memory_pool().free_all_blocks()
                width = (chunk.stop - done) // 2
                if width == 0:
                    raise MemoryError(f"The GPU has no room for one contract of {launch.steps} steps.")
        return results

    def _contracts_that_fit(self, launch: Launch) -> int:
        free = self._cupy.cuda.runtime.memGetInfo()[0] + self._cupy.get_default_memory_pool().free_bytes()
        fit = int(free * _SHARE_OF_FREE_MEMORY) // (8 * (len(launch.fields) + launch.results + launch.nodes))
        # Whole warps keep each node's row of the scratch aligned.
        return fit - fit % _WARP or max(fit, 1)

    def _try_chunk(self, launch: Launch, chunk: slice, results: Floats) -> bool:
        cupy, contracts = self._cupy, chunk.stop - chunk.start
        try:
            fields = cupy.asarray(np.ascontiguousarray(launch.fields[:, chunk], np.float64))
            values = cupy.empty((launch.results, contracts), np.float64)
            scratch = cupy.empty((launch.nodes, contracts), np.float64)
        except MemoryError:
            return False
        # CuPy would pass a Python int as eight bytes.
        sizes = map(np.int32, (contracts, len(launch.fields), launch.steps, launch.nodes, launch.margin))
        blocks = -(-contracts // THREADS_PER_BLOCK)
        self._module.get_function(launch.kernel)((blocks,), (THREADS_PER_BLOCK,), (fields, values, scratch, *sizes))
        results[:, chunk] = values.get()
        return True
