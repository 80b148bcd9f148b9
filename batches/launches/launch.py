"""What the engine hands to a back end: packed arrays and the sizes they share.

The order of each kernel's fields is that of its `Field` enum in gpu_lattice/kernels.
"""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from batches.table.arrays import Floats

FAR = 1e30  # the kernels' infinity
WARP = 32
TASK_ROWS = 40  # of a GPU's queue


class Stage(IntEnum):
    """Of a GPU's queue: gpu_lattice/kernels/lanes/queue.h."""

    FIRST_ROUND = 0
    LATER_ROUND = 1
    LAST_ROUND = 2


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
    # These only tell a GPU how to share out the work.
    work: float = 0  # about how many nodes a variant updates
    team: int = 0  # threads for each contract, in whole warps; 0 for one thread
    rounds: int = 0  # of the kernel's queue, if it has one, that nearly every contract is finished in
    last_room: tuple[int, int] = (0, 0)  # `nodes` and `margin` for its last round, which takes what found too little
    kept: int = 0  # values that the kernel keeps with each task of it

    @property
    def entry_point(self) -> str:
        return f"{self.kernel}_float32" if self.float32 else self.kernel

    @property
    def contracts(self) -> int:
        return self.fields.shape[1]

    @property
    def total_work(self) -> float:
        return self.work * self.contracts * self.variants

    @property
    def scratch_bytes(self) -> int:
        return self.nodes * (4 if self.float32 else 8)

    def sizes(self, contracts: int) -> tuple[int, ...]:
        """The kernels' `Shape`, for that many of the contracts."""
        return contracts, len(self.fields), self.steps, self.nodes, self.margin, self.variants, self.width


def team_for(nodes: float, most: int = 512) -> int:
    """For a layer of that many nodes. Each thread gets a few, to be worth the barriers."""
    return int(np.clip(2 ** np.floor(np.log2(max(nodes / 3, 1))), WARP, most))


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
