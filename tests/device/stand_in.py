"""A strict stand-in for CuPy and a device. It runs the real entry points on the CPU, under sanitizers.

It refuses whatever CuPy would pass on unchecked: wrong argument counts, sizes, dtypes, strides and host arrays.
"""

import struct
import subprocess
import tempfile
import weakref
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np

HERE = Path(__file__).parent
_FOLDER = tempfile.TemporaryDirectory()


@cache
def _compile(code, options):
    folder = Path(tempfile.mkdtemp(dir=_FOLDER.name))
    (folder / "module.cpp").write_text(f'#include "cuda_on_cpu.h"\n{code}\n#include "main.h"\n')
    flags = ["-O1", "-w", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    subprocess.run(["g++", *options, *flags, f"-I{HERE}", "module.cpp", "-o", "module"], cwd=folder, check=True)
    listing = _execute([folder / "module"], b"").decode().splitlines()
    return folder / "module", {name: parameters for name, *parameters in map(str.split, listing)}


def _execute(command, data):
    done = subprocess.run(command, input=data, capture_output=True, env={"ASAN_OPTIONS": "detect_leaks=0"})
    if done.returncode:
        raise AssertionError(done.stderr.decode())
    return done.stdout


class OutOfMemoryError(MemoryError):
    pass


class Pinned(np.ndarray):
    pass


class Stream:
    """Nothing happens until it is synchronised, so whatever is read too early is wrong."""

    def __init__(self, device):
        self.device, self.queue = device, []

    def __enter__(self):
        self.device.stream = self

    def __exit__(self, *failure):
        self.device.stream = None

    def synchronize(self):
        self.device.most_streams_busy = max(
            self.device.most_streams_busy, sum(bool(s.queue) for s in self.device.streams)
        )
        while self.queue:
            self.queue.pop(0)()


class DeviceArray:
    def __init__(self, device, host):
        if device.used + host.nbytes > device.capacity:
            device.refusals += 1
            raise OutOfMemoryError
        device.used += host.nbytes
        weakref.finalize(self, device.release, host.nbytes)
        self.memory, self.shape = host, host.shape

    def set(self, host, stream):
        self._copy(stream, host, lambda: np.copyto(self.memory, host))

    def get(self, *, stream, out, blocking):
        self._copy(stream, out, lambda: np.copyto(out, self.memory))
        if blocking:
            stream.synchronize()

    def _copy(self, stream, host, work):
        if not isinstance(host, Pinned) or (host.shape, host.dtype) != (self.shape, self.memory.dtype):
            raise TypeError("an asynchronous copy needs pinned memory of the same shape and dtype")
        stream.queue.append(work)

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")


class Device:
    """Takes the place of the modules `cupy` and `cupyx`. `reported` is the free memory it claims, if not the truth."""

    __version__ = "stand-in"

    def __init__(self, capacity=2**30, reported=None):
        self.capacity, self.used, self.refusals, self.launches = capacity, 0, 0, []
        runtime = SimpleNamespace(
            getDeviceCount=lambda: 1,
            getDevice=lambda: 0,
            getDeviceProperties=lambda _: {"name": b"no device"},
            memGetInfo=lambda: (reported or self.capacity - self.used, self.capacity),
        )
        self.stream, self.streams, self.most_streams_busy = None, [], 0
        self.cuda = SimpleNamespace(runtime=runtime, Device=lambda _: nullcontext(), Stream=self._new_stream)

    def _new_stream(self, *, non_blocking):
        self.streams.append(Stream(self))
        return self.streams[-1]

    def empty_pinned(self, shape, dtype):
        return np.full(shape, np.nan, dtype).view(Pinned)

    def release(self, size):
        self.used -= size

    def get_default_memory_pool(self):
        return SimpleNamespace(free_bytes=lambda: 0, free_all_blocks=lambda: None)

    def asarray(self, host):
        return DeviceArray(self, host.copy(order="K"))

    def empty(self, shape, dtype):
        # NaN spreads from any value that is used before it is set.
        return DeviceArray(self, np.full(shape, np.nan, dtype))

    def RawModule(self, *, code, options):
        def get_function(name):
            program, signatures = _compile(code, options)
            return lambda grid, block, arguments: self._launch(program, name, signatures[name], grid, block, arguments)

        return SimpleNamespace(compile=lambda: _compile(code, options), get_function=get_function)

    def _launch(self, program, name, signature, grid, block, arguments):
        (blocks,), (threads,) = grid, block
        if not (0 < blocks < 2**31 and 0 < threads <= 1024):
            raise ValueError(f"no such launch: {grid}, {block}")
        if len(arguments) != len(signature):
            raise TypeError(f"{name} takes {len(signature)} arguments, not {len(arguments)}")
        list(map(_encode, signature, arguments))

        def work():
            sent = b"".join(map(_encode, signature, arguments))
            received = _execute([program, name, str(blocks), str(threads)], sent)
            for parameter, argument in zip(signature, arguments, strict=True):
                if parameter.startswith("out:"):
                    memory = argument.memory
                    memory[...] = np.frombuffer(received, memory.dtype, memory.size).reshape(memory.shape)
                    received = received[memory.nbytes :]
            self.launches.append(name)

        return self.stream.queue.append(work) if self.stream else work()


def _encode(parameter, argument):
    kind, dtype = parameter.split(":")
    if kind == "value":
        if not isinstance(argument, np.generic) or argument.dtype != dtype:
            raise TypeError(f"{argument!r} is not a NumPy {dtype}")
        return argument.tobytes()
    if not isinstance(argument, DeviceArray):
        raise TypeError("a pointer needs a device array")
    if argument.memory.dtype != dtype or not argument.memory.flags.c_contiguous:
        raise TypeError(f"a pointer needs contiguous {dtype}")
    return struct.pack("N", argument.memory.nbytes) + argument.memory.tobytes()
