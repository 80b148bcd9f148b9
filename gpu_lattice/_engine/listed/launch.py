"""Listed contracts as a launch. The kernels do all the rest: docs/method.md."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from batches.arrays import Floats, Ints
from batches.columns import DividendModel
from batches.contracts import Contracts
from batches.launches.launch import Launch
from batches.launches.listed import SCRATCH_A_RUNG, UNMOVED, Fields, Knots, Ladders, Outcome, Settings, Tables
from gpu_lattice._engine.job import Job

# Nodes in a band. Nearly every row fits the first; none is a power of two, at which arrays evict each other from cache.
_BANDS = (1_100, 16_500, 264_000)


def _crowded(results: Floats) -> Ints:
    return np.unique(np.flatnonzero(results[0] == Outcome.CROWDED.value) // results.shape[2])


def packed(kernel: str, c: Contracts, job: Job, results: int, ladders: Ladders = UNMOVED, width: int = 1) -> Launch:
    paid = c.dividends if c.has("dividends") else None
    escrowed = c.has("dividend_model") and c.dividend_model == DividendModel.ESCROWED
    terms = c.type, c.spot, c.strike, c.maturity, c.volatility, c.rate, c.dividend_yield
    columns = Fields._make(
        [*terms, c.american, c.curve_number, escrowed, *((paid.first, paid.counts) if paid else (0, 0))]
    )
    fields = np.empty((len(columns), c.size))
    for field, column in zip(fields, columns, strict=True):
        field[:] = column
    knots, (times, amounts) = Knots.of(c.curve), (paid.times, paid.amounts) if paid else np.empty((2, 0))
    settings = Settings(
        job.accuracy, job.float32, results, knots.time.shape[1], len(knots.time), len(times), len(ladders.factors)
    )
    shared = Tables(settings, knots, times, amounts, ladders).packed()
    nodes = 3 * _BANDS[0] + SCRATCH_A_RUNG * int(ladders.rung_count.max())
    return Launch(kernel, fields, results, 0, nodes, _BANDS[0], shared=shared, variants=len(ladders.level), width=width)


def run(launch: Launch, job: Job, crowded: Callable[[Floats], Ints] = _crowded) -> Floats:
    """Results of shape (results, contracts, width). Rows that find the scratch too short go again with more."""
    found = job.backend.run(launch).reshape(launch.results, launch.contracts, launch.width)
    if launch.margin < _BANDS[-1] and len(rows := crowded(found)):
        band = _BANDS[_BANDS.index(launch.margin) + 1]
        roomier = replace(
            launch, fields=launch.fields[:, rows], nodes=launch.nodes + 3 * (band - launch.margin), margin=band
        )
        found[:, rows] = run(roomier, job, crowded)
    return found
