import shlex
import sys
from functools import partial
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

import gpu_lattice as gl
from gpu_lattice import _backends
from gpu_lattice._backends.native import NativeBackend, instruction_sets
from gpu_lattice._cli import main
from tests.device.stand_in import Device

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _fresh_backends():
    if not DEVICE:  # a real device keeps its compiled module
        _backends.load.cache_clear()


def _has_device():
    try:
        return bool(_backends.load("cuda"))
    except gl.BackendError:
        return False


DEVICE = _has_device()
NEEDS_DEVICE = pytest.mark.skipif(not DEVICE, reason="no CUDA device")


@pytest.fixture(params=[pytest.param("cuda", marks=NEEDS_DEVICE), "native", "numpy"])
def backend(request):
    return request.param


@pytest.fixture
def price(backend):
    return partial(gl.price, backend=backend)


@pytest.fixture
def use_device(monkeypatch):
    """Puts a stand-in in the place of CuPy."""

    def use(*check, **limits):
        monkeypatch.setitem(sys.modules, "cupy", device := Device(*check, **limits))
        _backends.load.cache_clear()
        return device

    yield use
    _backends.load.cache_clear()


@pytest.fixture(params=[pytest.param("cuda", marks=NEEDS_DEVICE), "stand-in", *instruction_sets()])
def compiled(request, monkeypatch, use_device):
    """`price` on each build of the kernel source that can run here."""
    if request.param == "stand-in":
        use_device()
    elif request.param != "cuda":
        monkeypatch.setitem(_backends.BACKENDS, "native", partial(NativeBackend, request.param))
        _backends.load.cache_clear()
        return partial(gl.price, backend="native")
    return partial(gl.price, backend="cuda")


@pytest.fixture
def command(tmp_path, monkeypatch, capfd):
    """Runs `gpu-lattice` in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(arguments):
        monkeypatch.setattr(sys, "argv", ["gpu-lattice", *shlex.split(arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        out, err = capfd.readouterr()
        return SimpleNamespace(code=stopped.value.code, out=out, err=err)

    return run
