"""Back end auto on a machine with a GPU."""

import logging
from threading import Lock

from batches.errors import DeviceError
from batches.launches.launch import Launch
from batches.table.arrays import Floats
from gpu_lattice._backends.cuda import CudaBackend
from gpu_lattice._backends.protocol import Backend

# In node updates, and reasoned, since no device has been timed: a few milliseconds of each back end.
LEAST_WORK_FOR_A_GPU = {"native": 1e7, "numpy": 1e5}
MOST_WORK_UNDER_A_WATCHDOG = 2e8  # for one contract, which no launch can split
_log = logging.getLogger("gpu_lattice")


def warn_of(error: Exception, instead: Backend) -> None:
    _log.warning("The GPU is not used. %s The %s back end serves instead.", error, instead.name)


class DeviceOrCpu:
    def __init__(self, device: CudaBackend, cpu: Backend) -> None:
        self._device, self._cpu, self._failing = device, cpu, Lock()
        self.name, self.description, self.on_cpu = f"{device.name} and {cpu.name}", device.description, False

    def run(self, launch: Launch) -> Floats:
        small = launch.total_work < LEAST_WORK_FOR_A_GPU[self._cpu.name]
        too_long = self._device.has_watchdog and launch.work > MOST_WORK_UNDER_A_WATCHDOG
        return (self._cpu if self.on_cpu or small or too_long or not self._ready(launch) else self._device).run(launch)

    def _ready(self, launch: Launch) -> bool:
        try:
            self._device.compile(launch)
        except DeviceError as error:
            if self._failing.acquire(blocking=False):
                warn_of(error, self._cpu)
            self.name, self.description, self.on_cpu = self._cpu.name, self._cpu.description, True
        return not self.on_cpu
