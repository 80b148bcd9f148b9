"""`gpu_lattice.Tree`."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from batches.book.contracts import Contracts
from batches.book.resolve import checked_contracts
from batches.call.options import one_of, whole_number
from batches.errors import BookError
from batches.table.arrays import Floats, Mask
from gpu_lattice._engine import dynamics
from gpu_lattice._engine.evaluate import evaluate
from gpu_lattice._engine.features import Features
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.trees import dates as tree_dates
from gpu_lattice._engine.trees.families import FAMILIES
from gpu_lattice._engine.trees.price import moves_of
from gpu_lattice._pricing.run import Run

MOST_STEPS = 2_000
BINOMIAL = [name for name, family in FAMILIES.items() if family.branches == 2]
_PER_NODE = ("spot", "continuation", "value", "exercise", "shares", "cash", "arrow_debreu")


class _Period(NamedTuple):
    up: float
    down: float
    p_up: float
    accrual: float  # what cash is multiplied by
    reinvested: float  # and a holding of shares, by its dividend yield


class Tree:
    """One contract's whole binomial tree.

    `spot`, `continuation`, `value`, `exercise`, `shares`, `cash` and `arrow_debreu` are read as
    `tree.value[step][ups]`. The hedge at a node is what to hold until the next step, so at expiry it is NaN.
    A path is a string such as "UUD", or booleans that are true for up.
    """

    def __init__(self, contract: Any, *, steps: int, method: str = "crr", **market: Any) -> None:
        """From one row of a book (a dict, a Series or a table of one row), on a named binomial tree.

        `market` is any of the options of `Market`, or one of those as `market`.
        """
        one_of("method", method, BINOMIAL)
        run = Run.of(method=method, steps=whole_number("steps", steps, MOST_STEPS), outputs=["price"], **market)
        if isinstance(contract, dict | pd.Series):
            contract = {
                name: value if hasattr(value, "dtype") and not np.ndim(value) else [value]
                for name, value in contract.items()
            }
        if (contracts := checked_contracts(contract, run.market)).size != 1:
            raise BookError(f"A Tree holds one contract, and this book has {contracts.size}.")
        self._grow_named(contracts, run.job)

    @classmethod
    def _of(cls, contract: Contracts, job: Job) -> "Tree":
        tree = cls.__new__(cls)
        tree._grow_named(contract, job)
        return tree

    @classmethod
    def from_moves(
        cls, *, type: str, exercise: str, spot: float, strike: float, steps: int, up: float, down: float, rate: float
    ) -> "Tree":
        """From the factors `up` and `down`, and a simple `rate` for each period: 0.03 is 3% a step."""
        whole_number("steps", steps, MOST_STEPS)
        terms = {"type": type, "exercise": exercise, "spot": spot, "strike": strike}
        contracts = checked_contracts(terms | {"maturity": 1, "volatility": 0, "rate": 0})
        if not 0 < down < 1 + rate < up < np.inf:
            raise BookError(
                f"The moves admit arbitrage. They need 0 < down < 1 + rate < up, and are {down}, {1 + rate}, {up}."
            )
        tree = cls.__new__(cls)
        tree._grow(contracts, _Period(up, down, (1 + rate - down) / (up - down), 1 + rate, 1), np.arange(steps + 1.0))
        return tree

    def _grow_named(self, c: Contracts, job: Job) -> None:
        if not (checked := evaluate(c, job).statuses).priced[0]:
            raise BookError(checked.messages[0])
        if not _has_tree(c)[0]:
            raise BookError("A Tree needs a call or put without barriers, on a lognormal price, with time left to run.")
        dt = c.maturity[0] / job.fixed_steps
        with np.errstate(all="ignore"):
            up, down, p_up, _ = np.ravel(moves_of(c, job.method, job.fixed_steps))
        period = _Period(
            np.exp(up), np.exp(down), p_up, np.exp(c.rate[0] * dt), np.exp((c.rate - dynamics.slope(c, c.rate))[0] * dt)
        )
        self._grow(c, period, dt * np.arange(job.fixed_steps + 1))

    def _grow(self, c: Contracts, period: _Period, times: Floats) -> None:
        self.steps, self.times, self._period = len(times) - 1, times, period
        self.up, self.down, self.p_up = period[:3]
        self._escrow, self._allowed = (
            tree_dates.escrows(c, self.steps)[:, 0],
            tree_dates.exercisable(c, self.steps)[:, 0],
        )
        ups, start = [np.arange(step + 1) for step in range(self.steps + 1)], c.spot[0] - self._escrow[0]
        self._risky = [start * np.exp(count * np.log(self.up) + count[::-1] * np.log(self.down)) for count in ups]
        self.spot = [risky + escrow for risky, escrow in zip(self._risky, self._escrow, strict=True)]
        self._payoff = [
            np.maximum(c.type[0] * (spot - c.strike[0]), 0) * allowed
            for spot, allowed in zip(self.spot, self._allowed, strict=True)
        ]

        nothing = np.full(self.steps + 1, np.nan)
        self.value, self.continuation, self.shares = [self._payoff[-1]], [nothing], [nothing]
        for step in reversed(range(self.steps)):
            later = self.value[0]
            self.continuation.insert(0, (self.p_up * later[1:] + (1 - self.p_up) * later[:-1]) / period.accrual)
            self.shares.insert(0, np.diff(later) / np.diff(self._risky[step + 1]) / period.reinvested)
            self.value.insert(0, np.maximum(self.continuation[0], self._payoff[step]))
        self.exercise = [
            (payoff > 0) & ~(held >= payoff) for payoff, held in zip(self._payoff, self.continuation, strict=True)
        ]
        self.cash = [
            held - shares * spot for held, shares, spot in zip(self.continuation, self.shares, self.spot, strict=True)
        ]
        self.arrow_debreu = [np.ones(1)]
        for _ in range(self.steps):
            self.arrow_debreu.append(np.convolve(self.arrow_debreu[-1], [1 - self.p_up, self.p_up]) / period.accrual)

    @property
    def price(self) -> float:
        return float(self.value[0][0])

    def price_with_share_numeraire(self) -> float:
        """The same price, from values counted in shares and rolled back under the share's own measure."""
        weights = np.array([(1 - self.p_up) * self.down, self.p_up * self.up]) / self._period.accrual
        in_shares = self._payoff[-1] / self._risky[-1]
        for step in reversed(range(self.steps)):
            in_shares = np.maximum(np.correlate(in_shares, weights), self._payoff[step] / self._risky[step])
        return float(in_shares[0] * self._risky[0][0])

    def table(self) -> pd.DataFrame:
        """One row for each node."""
        step, ups = np.tril_indices(self.steps + 1)
        nodes = {name: np.concatenate(getattr(self, name)) for name in _PER_NODE}
        return pd.DataFrame({"step": step, "ups": ups, "time": self.times[step], **nodes})

    def _ups(self, path: str | Iterable[bool]) -> list[int]:
        moves = [
            {"u": 1, "d": 0, True: 1, False: 0}.get(move.lower() if isinstance(move, str) else move) for move in path
        ]
        if len(moves) != self.steps or None in moves:
            raise BookError(f"A path needs {self.steps} moves, each U or D, or true for up.")
        return np.cumsum([0, *moves]).tolist()

    def stopping_step(self, path: str | Iterable[bool]) -> int:
        """The first step at which to exercise; the last step if there is none before."""
        return next((step for step, ups in enumerate(self._ups(path)) if self.exercise[step][ups]), self.steps)

    def ledger(self, path: str | Iterable[bool]) -> pd.DataFrame:
        """The seller's hedge along a path, up to the stopping step, started with the price and given nothing more.

        `portfolio` is what the last step's holdings have come to, `dividends` included; `shares` and `cash` are what
        it is then turned into. It equals `value` on every tree whose probabilities match the forward.
        """
        path = list(path) if not isinstance(path, str) else path
        stop, period, rows = self.stopping_step(path), self._period, []
        shares, cash = 0.0, self.price / period.accrual
        for step, ups in enumerate(self._ups(path)[: stop + 1]):
            spot, paid = self.spot[step][ups], self._escrow[step - 1] * period.accrual - self._escrow[step]
            dividends = shares * (paid + self._risky[step][ups] * (period.reinvested - 1))
            portfolio, held = shares * spot + dividends + cash * period.accrual, shares
            shares = self.shares[step][ups] if step < stop else 0.0
            cash = portfolio - shares * spot
            rows.append((step, spot, self.value[step][ups], dividends, portfolio, shares - held, shares, cash))
        return pd.DataFrame(
            rows, columns=["step", "spot", "value", "dividends", "portfolio", "bought", "shares", "cash"]
        )


def _has_tree(c: Contracts) -> Mask:
    has = Features(c)
    beyond = c.linear | has.path | has.digital | has.forward | has.barrier | has.drops | has.curve | has.not_lognormal
    return ~beyond & (c.maturity > 0) & (c.volatility > 0)
