"""The kernels on a GPU, through CuPy: docs/backends.md."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from batches.call.interrupts import awaited, checkpoint, thread_pool
from batches.errors import BackendError, DeviceError
from batches.launches.launch import TASK_ROWS, WARP, Launch, Stage
from batches.table.arrays import Floats
from gpu_lattice._backends.cuda_source import COMPILE_OPTIONS, PROBE, kernel_source

THREADS_PER_BLOCK = 128
WORK_OF_A_LAUNCH = 2e9  # node updates; a display's watchdog ends a kernel after about two seconds
_WORK_IN_THE_QUEUE = 16 * WORK_OF_A_LAUNCH  # what the device may still have to do after Ctrl-C
_MOST_THREADS, _MOST_TEAMS = 2**17, 2**12  # at once, each with its own scratch: about what a large device holds
_SHARE_OF_FREE_MEMORY = 0.8
_NO_DEVICE, _OLD_DRIVER_OR_NONE = 100, 35  # CUDA's error codes


def _cupy_with_a_device() -> Any:
    try:
        import cupy
    except (ImportError, OSError) as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise BackendError("CuPy is not installed. Install gpu-lattice with the extra cuda12 or cuda13.") from error
        raise DeviceError(f"CuPy is installed, but does not import ({' '.join(str(error).split())}).") from error
    runtime = cupy.cuda.runtime
    try:
        devices = runtime.getDeviceCount()
    except RuntimeError as error:
        status = getattr(error, "status", _NO_DEVICE)
        if status == _NO_DEVICE or (status == _OLD_DRIVER_OR_NONE and runtime.driverGetVersion() == 0):
            raise BackendError(f"there is no CUDA driver, or no device ({error}).") from error
        raise DeviceError(f"the CUDA driver does not work with this CuPy ({error}).") from error
    if devices == 0:
        raise BackendError("the CUDA driver sees no device.")
    return cupy


class CudaBackend:
    name = "cuda"
    on_cpu = False

    def __init__(self) -> None:
        self.cupy = cupy = _cupy_with_a_device()
        self._kernels: dict[tuple[str, bool], Any] = {}
        self._compiling, self._launching = threading.Lock(), threading.Lock()
        try:
            # The current device belongs to a thread, and launches may come from others.
            self.device = cupy.cuda.runtime.getDevice()
            attributes = cupy.cuda.Device(self.device).attributes
            self._on_chip_bytes = attributes["MaxSharedMemoryPerBlockOptin"]
            self.has_watchdog = bool(attributes["KernelExecTimeout"])
            name = cupy.cuda.runtime.getDeviceProperties(self.device)["name"].decode()
            roots = cupy.empty(WARP, np.float64)
            cupy.RawKernel(PROBE, "probe", options=COMPILE_OPTIONS)((1,), (WARP,), (roots,))
            np.testing.assert_allclose(roots.get() ** 2, np.arange(WARP), err_msg="its results are wrong")
        except Exception as error:  # CuPy's compile, driver and loader errors share no narrower base
            raise DeviceError(f"there is a device, but a first kernel fails on it ({error}).") from error
        self.description = f"{name}, CuPy {cupy.__version__}"

    def compile(self, launch: Launch) -> None:
        """Only what `launch` needs, and each kernel once."""
        name, wanted = launch.entry_point, (False, True) if launch.rounds else (launch.team > 0,)
        with self._compiling:
            if missing := [teams for teams in wanted if (name, teams) not in self._kernels]:
                with thread_pool(len(missing)) as pool:
                    futures = {(name, teams): pool.submit(self._compiled, name, teams) for teams in missing}
                    self._kernels |= {key: awaited(future) for key, future in futures.items()}

    def _compiled(self, name: str, teams: bool) -> Any:
        try:
            with self.cupy.cuda.Device(self.device):
                (
                    kernel := self.cupy.RawKernel(kernel_source(name, teams=teams), name, options=COMPILE_OPTIONS)
                ).compile()
                kernel.max_dynamic_shared_size_bytes = self._on_chip_bytes * teams
        except Exception as error:
            raise DeviceError(f"The kernel {name} does not compile or load: {error}") from error
        return kernel

    @contextmanager
    def at_work(self) -> Iterator[None]:
        """On our device, and on whichever stream the calling thread has made current there."""
        try:
            with self.cupy.cuda.Device(self.device):
                yield
        except RuntimeError as error:
            if isinstance(error, BackendError):
                raise
            raise DeviceError(
                f"The GPU failed ({error}). CUDA may not recover in this process. "
                "Run gpu-lattice doctor, then try again, or use backend native."
            ) from error

    def run(self, launch: Launch) -> Floats:
        """Fields that are on the device give results there, and nothing waits for them."""
        self.compile(launch)
        with self._launching, self.at_work():
            fields, shared = (self.cupy.asarray(array, np.float64) for array in (launch.fields, launch.shared))
            results = self._in_chunks(replace(launch, fields=fields, shared=shared))
            if not isinstance(launch.fields, np.ndarray):
                return results
            self._wait()
            return results.get()

    def _wait(self) -> None:
        """CUDA's own wait would not heed Ctrl-C."""
        stream, pause = self.cupy.cuda.get_current_stream(), 2e-5
        while not stream.done:
            checkpoint()
            time.sleep(pause := min(1.5 * pause, 2e-3))

    def _in_chunks(self, launch: Launch) -> Any:
        cupy = self.cupy
        results = cupy.empty((launch.results, launch.contracts * launch.width), np.float64)
        done, width, queued = 0, self._chunk_width(launch), 0.0
        while done < launch.contracts:
            checkpoint()
            if queued > _WORK_IN_THE_QUEUE:
                self._wait()
                queued = 0
            end = min(done + width, launch.contracts)
            try:
                chunk = replace(launch, fields=cupy.ascontiguousarray(launch.fields[:, done:end]))
                results[:, done * launch.width : end * launch.width] = self._start(chunk)
            except MemoryError:  # another process may have taken memory since it was measured
                if end - done == 1:
                    raise MemoryError(f"The GPU has no room for one contract of {launch.nodes} nodes.") from None
                width = (end - done) // 2
            else:
                done, queued = end, queued + chunk.total_work
        return results

    def _chunk_width(self, launch: Launch) -> int:
        free = self.cupy.cuda.runtime.memGetInfo()[0] + self.cupy.get_default_memory_pool().free_bytes()
        tasks = 8 * (TASK_ROWS + launch.kept + 4) * (launch.rounds > 0)  # and what sorting them takes
        each = 8 * (len(launch.fields) + launch.results * launch.width)
        each += (launch.scratch_bytes + tasks) * launch.variants
        most = min(_MOST_THREADS, WORK_OF_A_LAUNCH / max(launch.work, 1)) / launch.variants
        width = int(min(free * _SHARE_OF_FREE_MEMORY / each, most))
        # Chunks of even size leave no small one over, and whole warps keep each node's row of the scratch aligned.
        width = -(-launch.contracts // max(-(-launch.contracts // max(width, 1)), 1))
        return width + -width % WARP if width > 8 * WARP else width

    def _start(self, launch: Launch) -> Any:
        """Queues all the launches of one chunk. The stream's order keeps memory that is freed here from early reuse."""
        cupy, items = self.cupy, launch.contracts * launch.variants
        values = cupy.empty((launch.results, launch.contracts * launch.width), np.float64)
        tasks = cupy.empty((TASK_ROWS + launch.kept, items) if launch.rounds else (1, 1), np.float64)
        # Teams have their scratch on the chip where it fits.
        workers = items if launch.rounds or not launch.team else min(items, _MOST_TEAMS) * (not self._on_chip(launch))
        size = max(launch.nodes * workers, launch.last_room[0], 1)
        scratch = cupy.empty(size, np.float32 if launch.float32 else np.float64)

        def start(launch: Launch, stage: Stage, order: Any, *, in_teams: bool) -> None:
            kernel, on_chip = self._kernels[launch.entry_point, in_teams], in_teams and self._on_chip(launch)
            threads = min(launch.team if in_teams else THREADS_PER_BLOCK, kernel.max_threads_per_block // WARP * WARP)
            teams = min(items, _MOST_TEAMS, items if on_chip else size // launch.nodes)
            # CuPy would pass a Python int as eight bytes.
            sizes = map(np.int32, (stage, on_chip, *launch.sizes(launch.contracts)))
            kernel(
                (teams if in_teams else -(-items // threads),),
                (threads,),
                (launch.fields, launch.shared, values, scratch, tasks, order, *sizes),
                shared_mem=launch.scratch_bytes * on_chip,
            )

        start(launch, Stage.FIRST_ROUND, cupy.empty(1, np.int64), in_teams=launch.team > 0 and not launch.rounds)
        for _ in range(launch.rounds):
            start(launch, Stage.LATER_ROUND, order := cupy.argsort(tasks[0]), in_teams=False)
            start(launch, Stage.LATER_ROUND, order, in_teams=True)
        if launch.rounds:
            roomier = replace(launch, nodes=launch.last_room[0], margin=launch.last_room[1])
            start(roomier, Stage.LAST_ROUND, cupy.argsort(tasks[0]), in_teams=True)
        return values

    def _on_chip(self, launch: Launch) -> bool:
        return bool(launch.scratch_bytes <= self._on_chip_bytes)
