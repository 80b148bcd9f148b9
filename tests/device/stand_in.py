"""A strict stand-in for CuPy and a device. It runs the real entry points on the CPU, and counts what they cost.

It refuses whatever CuPy would pass on unchecked: wrong argument counts, sizes, dtypes, strides and host arrays.
"""

from collections import Counter
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np

from tests.device.arrays import FUNCTIONS, DeviceArray
from tests.device.programs import Checked, Counted

ON_CHIP_BYTES = 99 * 1024  # an RTX 30 or 40 card's


class OutOfMemoryError(MemoryError):
    pass


class Stream:
    """Nothing happens until it is waited for, so whatever is read too early is wrong."""

    def __init__(self, device):
        self.device, self.queue, self._polled = device, [], False

    def __enter__(self):
        self._before, self.device.stream = self.device.stream, self
        return self

    def __exit__(self, *failure):
        self.device.stream = self._before

    def synchronize(self):
        self.device.counts["waits"] += bool(self.queue)
        while self.queue:
            self.queue.pop(0)()

    @property
    def done(self):
        """It is never done at first sight."""
        self._polled = bool(self.queue) and not self._polled
        if not self._polled:
            self.synchronize()
        return not self.queue


class Kernel:
    def __init__(self, device, code, name, options):
        self.device, self.name, self._source = device, name, (code, name, options, device.check)
        self.max_threads_per_block, self.max_dynamic_shared_size_bytes, self._program = (
            device.most_threads,
            0,
            None,
        )

    def compile(self):
        if self._program is None:
            self._program = (Counted if self.device.check == "counts" else Checked)(*self._source)
            self.device.compiled.append(self.name)

    def __call__(self, grid, block, arguments, *, shared_mem=0):
        self.compile()
        (blocks,), (threads,), device = grid, block, self.device
        if not (0 < blocks < 2**31 and 0 < threads <= self.max_threads_per_block):
            raise ValueError(f"no such launch: {grid}, {block}")
        if not shared_mem <= self.max_dynamic_shared_size_bytes <= ON_CHIP_BYTES:
            raise ValueError(f"no such shared memory: {shared_mem}")
        if (signature := self._program.signature) is not None:
            if len(arguments) != len(signature):
                raise TypeError(f"{self.name} takes {len(signature)} arguments, not {len(arguments)}")
            for (kind, dtype), argument in zip(signature, arguments, strict=True):
                _check(kind, dtype, argument)
        memory = [getattr(argument, "memory", argument) for argument in arguments]

        def work():
            device.launches.append(self.name)
            device.counts["teams"] += blocks * ("#define TEAMS 1" in self._source[0])
            if counted := self._program.run((blocks, threads, shared_mem), memory):
                visits, busiest, lanes = counted
                device.counts.update(work=visits.sum(), lanes=lanes * busiest.sum(), path=busiest.max())
                device.counts["longest"] = max(device.counts["longest"], busiest.max())

        device.stream.queue.append(work)


def _check(kind, dtype, argument):
    if kind == "value":
        if not isinstance(argument, np.generic) or argument.dtype != dtype:
            raise TypeError(f"{argument!r} is not a NumPy {dtype}")
    elif not isinstance(argument, DeviceArray):
        raise TypeError("a pointer needs a device array")
    elif argument.dtype != dtype or not argument.memory.flags.c_contiguous:
        raise TypeError(f"a pointer needs contiguous {dtype}")


class Device:
    """Takes the place of the module `cupy`. `reported` is the free memory that it claims, if not the truth."""

    __version__ = "stand-in"

    def __init__(self, check="memory", capacity=2**33, reported=None, watchdog=False, most_threads=512):
        self.most_threads = most_threads
        self.check, self.capacity, self.used, self.refusals = check, capacity, 0, 0
        self.compiled, self.launches, self.counts, self.stream = [], [], Counter(), Stream(self)
        runtime = SimpleNamespace(
            getDeviceCount=lambda: 1,
            getDevice=lambda: 0,
            driverGetVersion=lambda: 13000,
            getDeviceProperties=lambda _: {"name": b"no device"},
            memGetInfo=lambda: (reported or self.capacity - self.used, self.capacity),
        )
        current = nullcontext()
        current.attributes = {"MaxSharedMemoryPerBlockOptin": ON_CHIP_BYTES, "KernelExecTimeout": watchdog}
        self.cuda = SimpleNamespace(
            runtime=runtime,
            Device=lambda _: current,
            Stream=lambda: Stream(self),
            get_current_stream=lambda: self.stream,
        )

    def __getattr__(self, name):
        if name not in FUNCTIONS:
            raise AttributeError(f"the stand-in has no {name}")
        return lambda *arguments, **options: DeviceArray.computed(self, getattr(np, name), arguments, options)

    def reserve(self, size):
        if self.used + size > self.capacity:
            self.refusals += 1
            raise OutOfMemoryError
        self.used += size

    def release(self, size):
        self.used -= size

    def get_default_memory_pool(self):
        return SimpleNamespace(free_bytes=lambda: 0)

    def empty(self, shape, dtype):
        # NaN spreads from any value that is used before it is set. Whole books' scratch is better left untouched.
        return DeviceArray(self, np.empty(shape, dtype), spoil=self.check != "counts")

    def asarray(self, given, dtype=None):
        if not isinstance(given, DeviceArray) and hasattr(given, "__cuda_array_interface__"):
            given = DeviceArray.of_interface(self, given)
        if isinstance(given, DeviceArray):
            return given if dtype in (None, given.dtype) else given.astype(dtype)
        copy = np.array(given, dtype, order="K")
        self.counts["bytes to the device"] += copy.nbytes
        return DeviceArray(self, copy)

    def RawKernel(self, code, name, *, options):
        return Kernel(self, code, name, options)
