"""Builds stepper.c with the machine's C compiler, once in each process, and calls it."""

import ctypes
import os
import shlex
import subprocess
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from tests.reference.contract import SAME_TIME

_LONG, _ADDRESS = ctypes.c_long, ctypes.c_void_p


@dataclass
class Layer:
    """Values at every node, of which those from `first` to `last` follow the pricing equation."""

    values: np.ndarray
    first: int
    last: int
    first_fixed: bool
    last_fixed: bool

    @property
    def span(self):
        return slice(self.first, self.last + 1)


class _Layer(ctypes.Structure):
    _fields_ = (("values", _ADDRESS), *((name, _LONG) for name in ("first", "last", "first_fixed", "last_fixed")))


class _Problem(ctypes.Structure):
    _fields_ = (
        ("nodes", _LONG),
        ("steps", _LONG),
        ("states", _ADDRESS),
        ("noise", _ADDRESS),
        ("noise_stride", _LONG),
        *((name, _ADDRESS) for name in ("clock", "interest", "growth", "inflow", "costs")),
        ("sign", ctypes.c_double),
        ("exercised", _ADDRESS),
    )


@cache
def _library():
    with tempfile.TemporaryDirectory() as folder:
        compiler, built = shlex.split(os.environ.get("CC", "cc")), str(Path(folder) / "stepper.so")
        source = Path(__file__).with_suffix(".c")
        subprocess.run([*compiler, "-O2", "-shared", "-fPIC", "-o", built, source, "-lm"], check=True)
        return ctypes.CDLL(built)


def _pointer(layer):
    if layer is None:
        return None
    return ctypes.byref(_Layer(layer.values.ctypes.data, layer.first, layer.last, layer.first_fixed, layer.last_fixed))


def roll_back(contract, model, nodes, period, option, waiting):
    """Rolls the layers back through a period, in place. Returns which nodes are exercised at its earlier end."""
    times = period.times
    if model.local_volatility:
        noise = np.array([model.noise(nodes, time) for time in (times[1:] + times[:-1]) / 2])
    else:
        noise = model.noise(nodes, 0.0)
    integrals = period.readings, model.interest(times), model.growth(times), model.intercept * times
    moves = [integral[:-1] - integral[1:] for integral in integrals]
    costs = contract.strike - model.escrow(times, times[0] - SAME_TIME / 2)
    exercised = np.zeros(len(nodes), _LONG)
    problem = _Problem(
        len(nodes),
        len(times) - 1,
        nodes.ctypes.data,
        noise.ctypes.data,
        len(nodes) if noise.ndim == 2 else 0,
        *(move.ctypes.data for move in moves),
        costs.ctypes.data if contract.free_boundary else None,
        contract.sign,
        exercised.ctypes.data,
    )
    if _library().roll_back(ctypes.byref(problem), _pointer(option), _pointer(waiting)):
        raise MemoryError
    return exercised.astype(bool)
