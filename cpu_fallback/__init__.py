"""The NumPy back end: a second, independent implementation of every kernel, with a column per contract."""

from collections.abc import Callable

import numpy as np

from batches.arrays import Floats
from batches.launch import Launch
from cpu_fallback import named_tree, vanilla

KERNELS: dict[str, Callable[[Launch, Floats], Floats]] = {
    "vanilla_value": vanilla.value,
    "vanilla_boundary": vanilla.boundary,
    "binomial": named_tree.binomial,
    "trinomial": named_tree.trinomial,
}
_VALUES_IN_CACHE = 2**15


class NumpyBackend:
    name = "numpy"
    description = f"NumPy {np.__version__}"
    on_cpu = True

    def run(self, launch: Launch) -> Floats:
        results = np.empty((launch.results, launch.contracts))
        width = max(_VALUES_IN_CACHE // launch.nodes, 64)
        # Masked lanes compute values that are thrown away; the engine checks what is kept.
        with np.errstate(all="ignore"):
            for first in range(0, launch.contracts, width):
                columns = slice(first, first + width)
                results[:, columns] = KERNELS[launch.kernel](launch, launch.fields[:, columns])
        return results
