"""Moves of the market, time among them, and what each does to a contract."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from batches.book.ageing import aged
from batches.book.columns import DAYS_A_YEAR, SAME_TIME
from batches.book.contracts import Contracts
from batches.table.arrays import Floats, Ints, or_else

_LEVELS = ("volatility", "dividend_yield")  # moves that replace the column of that name
# For each column of a contract, the move that is added to it.
_SHIFTS = {
    "volatility": "volatility_shift",
    "normal_volatility": "normal_volatility_shift",
    "rate": "rate_shift",
    "dividend_yield": "yield_shift",
}
_IN_SMILES = {"volatility": "shift", "dividend_yield": "yield_shift"}
MOVES = (
    *_LEVELS,
    *_SHIFTS.values(),
    "spot_change",
    "spot_shift",  # a share of the spot
    "days",  # that pass
    "ex_within",  # years: the dividends that fall within them go ex at once, and the spot drops by them
)


@dataclass(frozen=True)
class Shocks:
    """Each move has a row for each set of contracts that move alike, and a column for each scenario.

    NaN leaves the input as it is.
    """

    moves: Mapping[str, Floats]
    sets: Ints | None = None  # of each contract; None if each has its own
    realise_forwards: bool = False  # as days pass. Otherwise curves are held by tenor

    def __post_init__(self) -> None:
        if unknown := self.moves.keys() - MOVES:
            raise TypeError(f"There is no move {min(unknown)}.")

    @staticmethod
    def by_row(**moves: Floats) -> "Shocks":
        """One scenario, with a move for each contract."""
        return Shocks({name: values[:, None] for name, values in moves.items()})

    @staticmethod
    def up_and_down(**steps: Floats) -> "Shocks":
        return Shocks({name: np.stack([step, -step], axis=1) for name, step in steps.items()})

    @property
    def scenarios(self) -> int:
        return next(iter(self.moves.values())).shape[1]

    def __getitem__(self, rows: Ints) -> "Shocks":
        if self.sets is not None:
            return replace(self, sets=self.sets[rows])
        return replace(self, moves={name: values[rows] for name, values in self.moves.items()})

    def at(self, rows: Ints, scenarios: Ints) -> dict[str, Floats]:
        sets = rows if self.sets is None else self.sets[rows]
        return {name: values[sets, scenarios] for name, values in self.moves.items()}

    def applied(self, c: Contracts, rows: Ints, scenarios: Ints) -> Contracts:
        """Each of these rows under the scenario that goes with it."""
        return shocked(c[rows], realise_forwards=self.realise_forwards, **self.at(rows, scenarios))


def shocked(c: Contracts, *, realise_forwards: bool = False, **moves: Floats) -> Contracts:
    """`moves` have a value for each contract. A whole surface, and its carry, move with their row.

    The spot moves first, since it is what fixings and barriers see as the days pass. The volatility moves last, since
    on a clock those days change it.
    """
    by = {name: or_else(values, np.zeros(1)) for name, values in moves.items() if name not in _LEVELS}
    if "ex_within" in by:
        c = _ex_dividend(c, by["ex_within"])
    if "spot_shift" in by or "spot_change" in by:
        c = c.replace(spot=(c.spot + by.get("spot_change", 0)) * (1 + by.get("spot_shift", 0)))
    if "days" in by:
        c = aged(c, by["days"] / DAYS_A_YEAR, realise_forwards=realise_forwards)
    changes: dict[str, Any] = {}
    for name, shift in _SHIFTS.items():
        if (level := moves.get(name)) is None and shift not in by:
            continue
        now = getattr(c, name)
        changes[name] = (start := or_else(level, now)) + by.get(shift, 0)
        if name in _IN_SMILES and c.has("smiles"):
            smiles, field = changes.get("smiles", c.smiles), _IN_SMILES[name]
            changes["smiles"] = replace(smiles, **{field: getattr(smiles, field) + (start - now) + by.get(shift, 0)})
    return c.replace(**changes)


def _ex_dividend(c: Contracts, years: Floats) -> Contracts:
    times = c.dividend_times
    paid = times.values <= years[times.owners] + SAME_TIME
    # A dividend cannot take more than the share is worth.
    spot = np.maximum(c.spot - times.total(c.dividend_amounts.values * paid), np.minimum(c.spot, 1e-12 * c.spot))
    return c.replace(spot=spot, dividends=c.dividends.with_times(times, keep=~paid))
