"""What the engine hands to a back end: packed arrays and the sizes they share.

The order of each kernel's fields is that of its `Field` enum in gpu_lattice/kernels.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from batches.arrays import Floats

FAR = 1e30  # the kernels' infinity


@dataclass(frozen=True)
class Launch:
    kernel: str
    fields: Floats  # shape (fields, contracts)
    results: int  # rows of the array that comes back
    steps: int
    nodes: int  # scratch values per contract
    margin: int  # each kernel says what it means
    float32: bool = False  # whether the roll-back may be; fields and results never are
    shared: Floats = field(default_factory=lambda: np.zeros(1))  # a table for all contracts
    variants: int = 1  # of each contract, each with its own scratch and, on a GPU, its own thread
    width: int = 1  # values for each contract in a row of the results

    @property
    def entry_point(self) -> str:
        return f"{self.kernel}_float32" if self.float32 else self.kernel

    @property
    def contracts(self) -> int:
        return self.fields.shape[1]

    def sizes(self, contracts: int) -> tuple[int, ...]:
        """The kernels' `Shape`, for that many of the contracts."""
        return contracts, len(self.fields), self.steps, self.nodes, self.margin, self.variants, self.width


class TreeFields(NamedTuple):
    """A textbook tree. The launch's margin is half of the band at expiry, in nodes.

    Branches count from the side where the option is in the money. The strike at each step before the last
    may follow as further fields, in place of `early_strike`.
    """

    spot: Floats
    strike: Floats
    early_strike: Floats  # FAR out of the money bars exercise
    sign: Floats
    log_first: Floats  # the first branch's move
    log_gap: Floats  # from one branch to the next
    p_first: Floats
    p_last: Floats
    log_discount: Floats  # over one step
    # Hints that let a kernel skip work, and change no value:
    last_paying: Floats  # the node today beyond whose spot exercise never pays
    one_sided: Floats  # 1 if every node before an exercised one is exercised


TREE_PAD = 16
