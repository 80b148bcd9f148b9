"""The stand-in's arrays. They compute with NumPy, but only when their stream is waited for."""

import weakref
from types import SimpleNamespace

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

# Beside the ufuncs. A test holds them to the real CuPy.
FUNCTIONS = {"argsort", "ascontiguousarray", "where", "full", "arange", "take_along_axis", "searchsorted"}
FUNCTIONS |= {"isfinite", "isnan", "maximum", "concatenate", "flatnonzero", "unique"}
_SIZE_FROM_VALUES = (np.flatnonzero, np.unique)  # so the host must wait


def _memory(given):
    if isinstance(given, tuple | list):
        return type(given)(map(_memory, given))
    if isinstance(given, np.ndarray) and given.ndim:
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    return given.memory if isinstance(given, DeviceArray) else given


class DeviceArray(NDArrayOperatorsMixin):
    device = SimpleNamespace(id=0)

    def __init__(self, gpu, memory, *, base=None, spoil=False):
        if base is None:
            gpu.reserve(memory.nbytes)
            weakref.finalize(self, gpu.release, memory.nbytes)
        if spoil:
            memory[...] = np.nan if memory.dtype.kind == "f" else 0
        self.gpu, self.memory, self.base = gpu, memory, base
        self.shape, self.dtype, self.ndim = memory.shape, memory.dtype, memory.ndim

    @staticmethod
    def computed(gpu, function, arguments, options):
        arguments = _memory(arguments)

        def compute():
            with np.errstate(all="ignore"):
                return np.array(function(*arguments, **options))

        if function in _SIZE_FROM_VALUES:
            gpu.stream.synchronize()
            return DeviceArray(gpu, compute())
        result = DeviceArray(gpu, memory := compute(), spoil=True)  # only its shape and dtype are right so far
        gpu.stream.queue.append(lambda: np.copyto(memory, compute()))
        return result

    @property
    def __cuda_array_interface__(self):
        return self.memory.__array_interface__ | {"version": 3, "stream": self.gpu.stream}

    @staticmethod
    def of_interface(gpu, given):
        """As CuPy takes another library's array: it waits for the stream that is named, and copies nothing."""
        interface = given.__cuda_array_interface__
        if interface.get("mask") is not None:
            raise ValueError("CuPy currently does not support masked arrays.")
        if interface.get("stream") is not None:
            interface["stream"].synchronize()
        return DeviceArray(gpu, np.asarray(SimpleNamespace(__array_interface__=interface)), base=given)

    def __array_ufunc__(self, ufunc, method, *inputs, out=()):
        assert method == "__call__"
        result = DeviceArray.computed(self.gpu, ufunc, inputs, {})
        if out:
            out[0][...] = result
        return out[0] if out else result

    def __array_function__(self, function, types, arguments, options):
        return getattr(self.gpu, function.__name__)(*arguments, **options)

    def __getitem__(self, key):
        if any(isinstance(part, DeviceArray) for part in (key if isinstance(key, tuple) else (key,))):
            return DeviceArray.computed(self.gpu, np.ndarray.__getitem__, (self, key), {})
        return DeviceArray(self.gpu, self.memory[_memory(key)], base=self)

    def __setitem__(self, key, values):
        memory, key, values = _memory((self, key, values))
        self.gpu.stream.queue.append(lambda: memory.__setitem__(key, values))

    def __len__(self):
        return len(self.memory)

    def reshape(self, *shape):
        assert self.memory.flags.c_contiguous
        return DeviceArray(self.gpu, self.memory.reshape(*shape), base=self)

    def astype(self, dtype):
        return DeviceArray.computed(self.gpu, np.ndarray.astype, (self, dtype), {})

    def max(self):
        return DeviceArray.computed(self.gpu, np.max, (self,), {})

    def get(self):
        self.gpu.stream.synchronize()
        self.gpu.counts["bytes to the host"] += self.memory.nbytes
        return self.memory.copy()

    def __bool__(self):
        return bool(self.get())

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")
