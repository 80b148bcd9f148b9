"""The NumPy back end: a second, independent implementation of every kernel, with a column per contract."""

from collections.abc import Callable

import numpy as np

from batches.arrays import Floats
from batches.launches.launch import Launch
from cpu_fallback.dated import lattice as dated
from cpu_fallback.listed import vanilla
from cpu_fallback.path import lattice as path
from cpu_fallback.trees import tree as named_tree

KERNELS: dict[str, Callable[[Launch, Floats], Floats]] = {
    "vanilla_value": vanilla.value,
    "vanilla_boundary": vanilla.boundary,
    "binomial": named_tree.binomial,
    "trinomial": named_tree.trinomial,
    "dated_value": dated.value,
    "path_value": path.value,
}
_CONTRACTS_AT_ONCE = 256  # enough to hide the cost of a NumPy call, few enough for a band of nodes to stay in cache
_MOST_VALUES = 2**19


class NumpyBackend:
    name = "numpy"
    description = f"NumPy {np.__version__}"
    on_cpu = True

    def run(self, launch: Launch) -> Floats:
        results = np.empty((launch.results, launch.contracts))
        width = min(_CONTRACTS_AT_ONCE, _MOST_VALUES // launch.nodes + 1)
        # Masked lanes compute values that are thrown away; the engine checks what is kept.
        with np.errstate(all="ignore"):
            for first in range(0, launch.contracts, width):
                columns = slice(first, first + width)
                results[:, columns] = KERNELS[launch.kernel](launch, launch.fields[:, columns])
        return results
