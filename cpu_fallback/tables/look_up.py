"""Fits each row's table to its sheets, reads every scenario from it, and sums over the rows of each block."""

import numpy as np

from batches.call.interrupts import checkpoint
from batches.launches.launch import FAR, Launch
from batches.launches.tables import OVERLAP, STENCIL, Blocks, LookUp, Moves, Rows, SmileCells, Tail, powers_of
from batches.table.arrays import Floats

BY_GAP = 0.35  # of the largest difference between a sheet's two runs
BY_ROUGHNESS = 1.2  # of the change in a quintic's last coefficient from one cell to the next
AT_THE_ENDS = 3  # the first and the last quintic are also read away from their middles
_TO_POWERS = np.linalg.inv(np.vander(np.arange(STENCIL) - OVERLAP / 2, increasing=True))


def look_up(launch: Launch) -> Floats:
    """For each block: the sums by scenario, the errors of its last row by scenario, and each row's largest error."""
    shared, results = LookUp.of(launch), np.zeros((launch.contracts, launch.width))
    blocks, scenarios = Blocks(*launch.fields.astype(int)), shared.sizes.scenarios
    for found, first, count, box in zip(results, *blocks, strict=True):
        checkpoint()
        sums, errors, worst = np.split(found, [scenarios, 2 * scenarios])
        moves = Moves._make(move[box] for move in shared.moves)
        for place in range(count):
            row = Rows._make(field[first + place] for field in shared.rows)
            prices, errors[:] = _read(shared, row, moves, *_table(shared, row, shared.sheets[first + place]))
            worst[place] = errors.max()
            if worst[place] <= row.allowed:
                sums += row.units * (prices - row.base)
    return results.reshape(1, -1)


def _table(shared: LookUp, row: Rows, sheets: Floats) -> tuple[Floats, Floats]:
    """The coefficients by cell, power of the offset and term; and each cell's error estimate."""
    cells, polynomial = np.arange(shared.sizes.points - OVERLAP), shared.polynomial
    entries, tail = np.split(sheets, [-len(Tail)], axis=1)
    first_entries = cells + OVERLAP * (cells >= row.upper_cell)
    stencils = np.einsum("se,st->et", entries, polynomial.fit)[first_entries[:, None] + np.arange(STENCIL)]
    quintics = np.einsum("pn,cnt->cpt", _TO_POWERS, stencils)

    # What the polynomial leaves out shows in its highest terms, and what the quintic leaves out in the sixth difference
    # along the points. That is large where the exercise boundary crosses the cell.
    changes = np.pad(np.abs(np.diff(quintics[:, -1], axis=0)), ((1, 1), (0, 0)))
    rough, lower, upper = np.maximum(changes[:-1], changes[1:]), stencils[:, 2].copy(), stencils[:, 3].copy()
    rough[[0, -1]] *= AT_THE_ENDS
    lower[0], upper[-1] = stencils[0, 0], stencils[-1, -1]
    left_out = np.maximum(np.abs(lower), np.abs(upper))
    errors = (BY_ROUGHNESS * polynomial.reaches * rough + polynomial.doubts * left_out).sum(axis=1)
    return quintics, np.fmin(errors, FAR) + BY_GAP * tail[:, Tail.GAP].max()


def _on_smile(row: Rows, smiles: SmileCells, ratios: Floats) -> Floats:
    first, last = int(row.first_smile_cell), int(row.last_smile_cell)
    cell = first + smiles.end[first:last].searchsorted(ratios)
    offset = ratios - smiles.end[cell]
    return np.sqrt(smiles.variance[cell] + offset * smiles.slope[cell] + offset**2 * smiles.bend[cell])


def _read(shared: LookUp, row: Rows, moves: Moves, quintics: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """The price and its error estimate in each scenario."""
    read = _on_smile(row, shared.smiles, moves.strike_ratio) if shared.sizes.smile_cells else row.volatility
    volatility = read * moves.factor + moves.shift + row.moneyness * moves.skew
    position = (np.arcsinh((row.distance + moves.log_spot) * row.per_width / volatility) - row.start) * row.per_step
    cell = np.clip(np.nan_to_num(np.floor(position - 2)), 0, len(errors) - 1).astype(int)
    offsets = np.vander(position - cell - OVERLAP / 2, STENCIL, increasing=True)

    terms, place = np.einsum("sp,spt->ts", offsets, quintics[cell]), row.per_range * (volatility - row.middle)
    powers = powers_of(shared.sizes.volatility_terms, shared.sizes.rate_powers)
    value = sum(term * place**m * moves.rate_place**n for term, (m, n) in zip(terms, powers, strict=False))
    payoff, in_the_money = (
        row.sign * (row.spot * moves.spot_factor - row.strike),
        (cell >= row.upper_cell) == (row.sign > 0),
    )
    return np.fmax(value + in_the_money * payoff, np.maximum(row.american * payoff, 0)), errors[cell]
