"""How a price's variance and yield build up through time, for each `volatility_model`: docs/smile.md."""

from collections.abc import Iterator

import numpy as np

from batches.book.columns import VolatilityModel
from batches.book.contracts import Contracts
from batches.table.arrays import Ints, groups
from gpu_lattice._engine.diffusion.base import Diffusion
from gpu_lattice._engine.diffusion.local import Local
from gpu_lattice._engine.diffusion.tables import underlyings
from gpu_lattice._engine.diffusion.term import Term

_TABLES_AT_ONCE = 48
_MODELS = {VolatilityModel.CONSTANT: Diffusion, VolatilityModel.TERM: Term, VolatilityModel.LOCAL: Local}


def diffusion_of(c: Contracts) -> Diffusion:
    """For rows that are `alike`."""
    return _MODELS[VolatilityModel(int(c.volatility_model[0]))](c) if c.has("smiles") and c.size else Diffusion(c)


def alike(c: Contracts) -> Iterator[Ints]:
    """Rows of one model, with few enough tables of local variance for a launch to hold."""
    keys = c.volatility_model.astype(int)
    if len(rows := np.flatnonzero(keys == VolatilityModel.LOCAL)):
        keys[rows] += underlyings(c[rows])[1] // _TABLES_AT_ONCE
    return (rows for _, rows in groups(keys))
