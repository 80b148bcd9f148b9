"""The kernels on a GPU, through CuPy: one thread per contract."""

import re
import threading
from collections import deque
from importlib.resources import files
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from batches.arrays import Floats
from batches.errors import BackendError
from batches.interrupts import checkpoint
from batches.launches.launch import Launch

COMPILE_OPTIONS = ("--std=c++17",)
THREADS_PER_BLOCK = 128
_WARP, _STREAMS = 32, 2
_MOST_THREADS_AT_ONCE = 2**17  # about what a large device holds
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


def _import_cupy() -> tuple[Any, Any]:
    try:
        import cupy
        import cupyx
    except ModuleNotFoundError as error:
        raise BackendError("CuPy is not installed. Install gpu-lattice with the extra cuda12 or cuda13.") from error
    except (ImportError, OSError) as error:
        raise BackendError(f"CuPy does not import ({error}).") from error
    return cupy, cupyx


class _InFlight(NamedTuple):
    columns: slice
    stream: Any
    results: Floats  # pinned, and not to be read before the stream is done
    held: tuple[Any, ...]  # memory that the stream may still be using


class CudaBackend:
    name = "cuda"
    on_cpu = False

    def __init__(self) -> None:
        self._cupy, self._cupyx = cupy, _ = _import_cupy()
        try:
            devices = cupy.cuda.runtime.getDeviceCount()
        except RuntimeError as error:
            raise BackendError(f"there is no usable CUDA driver or device ({error}).") from error
        if devices == 0:
            raise BackendError("the CUDA driver sees no device.")
        try:
            # The current device belongs to a thread, and launches may come from others.
            self._device = cupy.cuda.runtime.getDevice()
            self._module = cupy.RawModule(code=kernel_source(), options=COMPILE_OPTIONS)
            self._module.compile()
            self._streams = [cupy.cuda.Stream(non_blocking=True) for _ in range(_STREAMS)]
            name = cupy.cuda.runtime.getDeviceProperties(self._device)["name"].decode()
        except Exception as error:  # CuPy's compile, driver and loader errors share no narrower base
            raise BackendError(f"the kernels do not compile or load ({error}).") from error
        self.description = f"{name}, CuPy {cupy.__version__}"
        self._one_launch_at_a_time = threading.Lock()

    def run(self, launch: Launch) -> Floats:
        """Chunks take turns on two streams, so that one's transfers overlap the other's kernel."""
        results, flying = np.empty((launch.results, launch.contracts * launch.width)), deque[_InFlight]()

        def land(keep: int) -> None:
            while len(flying) > keep:
                flying[0].stream.synchronize()
                results[:, flying[0].columns] = flying[0].results
                flying.popleft()

        with self._one_launch_at_a_time, self._cupy.cuda.Device(self._device):
            done, width, streams = 0, self._chunk_width(launch), cycle(self._streams)
            try:
                while done < launch.contracts:
                    land(keep=_STREAMS - 1)
                    checkpoint()
                    chunk = slice(done, min(done + width, launch.contracts))
                    if self._start(launch, chunk, next(streams), flying):
                        done = chunk.stop
                        continue
                    # Another process may have taken memory since it was measured.
                    if chunk.stop - done == 1 and not flying:
                        raise MemoryError(f"The GPU has no room for one contract of {launch.nodes} nodes.")
                    land(keep=0)
                    self._cupy.get_default_memory_pool().free_all_blocks()
                    width = max((chunk.stop - done) // 2, 1)
            finally:
                land(keep=0)
        return results

    def _chunk_width(self, launch: Launch) -> int:
        free = self._cupy.cuda.runtime.memGetInfo()[0] + self._cupy.get_default_memory_pool().free_bytes()
        scratch = (4 if launch.float32 else 8) * launch.nodes * launch.variants
        each = 8 * (len(launch.fields) + launch.results * launch.width) + scratch
        room = max(int(free * _SHARE_OF_FREE_MEMORY) // _STREAMS - launch.shared.nbytes, 0)
        width = min(room // each, _MOST_THREADS_AT_ONCE // launch.variants)
        # Whole warps keep each node's row of the scratch aligned.
        return width - width % _WARP or max(width, 1)

    def _start(self, launch: Launch, chunk: slice, stream: Any, flying: deque[_InFlight]) -> bool:
        """False if the device has no room."""
        cupy, contracts = self._cupy, chunk.stop - chunk.start
        threads = contracts * launch.variants
        with stream:
            try:
                fields = cupy.empty((len(launch.fields), contracts), np.float64)
                shared = cupy.empty(launch.shared.shape, np.float64)
                values = cupy.empty((launch.results, contracts * launch.width), np.float64)
                scratch = cupy.empty((launch.nodes, threads), np.float32 if launch.float32 else np.float64)
            except MemoryError:
                return False
            *going, coming = (self._cupyx.empty_pinned(array.shape, np.float64) for array in (fields, shared, values))
            columns = slice(chunk.start * launch.width, chunk.stop * launch.width)
            flying.append(_InFlight(columns, stream, coming, (going, fields, shared, values, scratch)))
            for target, pinned, given in zip(
                (fields, shared), going, (launch.fields[:, chunk], launch.shared), strict=True
            ):
                pinned[...] = given
                target.set(pinned, stream=stream)
            # CuPy would pass a Python int as eight bytes.
            sizes = map(np.int32, launch.sizes(contracts))
            kernel, blocks = self._module.get_function(launch.entry_point), -(-threads // THREADS_PER_BLOCK)
            kernel((blocks,), (THREADS_PER_BLOCK,), (fields, shared, values, scratch, *sizes))
            values.get(stream=stream, out=coming, blocking=False)
        return True
