"""Greeks on the dated lattice. Each goes on from the price's level until it is settled, or the row says it is not."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from batches.book.contracts import Contracts
from batches.market.shocks import Shocks
from batches.numerics.tolerances import DEFAULT_TOLERANCE
from batches.table.arrays import Floats, Ints
from batches.table.status import Status
from gpu_lattice._engine import dynamics, payoffs
from gpu_lattice._engine.convergence import Convergence, refine
from gpu_lattice._engine.dated.plan import Plan
from gpu_lattice._engine.dated.runs import run
from gpu_lattice._engine.diffusion import diffusion_of
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.revalue import Frozen, revalue
from gpu_lattice._engine.sensitivities import bumps
from gpu_lattice._engine.valuation import Valuation

# In units of the scale and the spot, beside a share of the Greek itself.
_AIMS = {"delta": 2e-4, "gamma": 2e-2, "theta": 1e-4, "vega": 5e-4, "rho": 5e-4, "dividend_rho": 5e-4}
_SHARE, _UNSETTLED = 0.005, 2  # a Greek whose estimate stays above so many aims is `inaccurate`
_SPOT_GREEKS = ("delta", "gamma", "theta")
_BUMP = 1e-4  # deviations: too small to straddle a change in the exercise decision
_LEVEL_BESIDE, _MOST_LEVEL = 2**8, 2**11


@dataclass
class Greeks:
    contracts: Contracts
    job: Job
    plan: Plan
    convergence: Convergence
    level: Ints  # the price's
    last_level: Floats

    def add_to(self, valuation: Valuation, price_runs: Floats, plan_of: Callable[[Contracts, Ints], Plan]) -> None:
        c, everyone = self.contracts, np.arange(self.contracts.size)
        if self.job.wants_spot_greeks:
            known = np.array([self._in_spot(everyone, results) for results in price_runs])
            self._settle(
                valuation,
                _SPOT_GREEKS,
                lambda rows, level: self._in_spot(rows, run(self.job, self.plan.take(rows), level)),
                known,
            )
        for greek, shocks, width in bumps(c, self.job, _BUMP):
            self._settle(valuation, (greek,), self._differences(shocks, width, plan_of))

    @cached_property
    def _today(self) -> Contracts:
        return diffusion_of(self.contracts).today

    def _in_spot(self, rows: Ints, results: Floats) -> Floats:
        c, (value, delta, gamma, beside, steps) = self.contracts[rows], results
        found = Valuation(len(rows), price=value, delta=delta, gamma=gamma)
        found["theta"] = dynamics.theta(self._today[rows], found)
        payoffs.exercise_today(found, c, value)
        return np.array([*(found[greek] for greek in _SPOT_GREEKS), beside, steps])

    def _differences(
        self, shocks: Shocks, width: Floats, plan_of: Callable[[Contracts, Ints], Plan]
    ) -> Callable[[Ints, Ints], Floats]:
        least, planned = payoffs.had_today(self.contracts), dict[bytes, tuple[Plan, Plan]]()

        def measure(rows: Ints, level: Ints) -> Floats:
            def roll_back(moved: Contracts, bases: Ints) -> dict[str, Floats]:
                if (key := rows.tobytes()) not in planned:  # a plan serves every level
                    planned[key] = plan_of(moved, rows[bases]), self.plan.take(rows[bases])
                plan, base = planned[key]
                price, _, _, beside, steps = run(self.job, plan, level[bases], base)
                return {"price": np.maximum(price, least[rows[bases]]), "beside": beside, "steps": steps}

            found = revalue(self.contracts[rows], shocks[rows], Frozen(roll_back))
            (above, below), (beside, _), (steps, _) = map(found.by_scenario, ("price", "beside", "steps"))
            return np.array([(above - below) / width[rows], beside, steps])

        return measure

    def _aim(self, greek: str) -> Floats:
        c = self.contracts
        spot = np.where(c.normal_volatility > 0, np.abs(c.spot) + c.normal_volatility * np.sqrt(c.maturity), c.spot)
        power = {"delta": 1, "gamma": 2, "vega": c.volatility == 0}.get(greek, 0)
        return _AIMS[greek] * c.scale / spot**power

    def _settle(
        self,
        valuation: Valuation,
        greeks: tuple[str, ...],
        measure: Callable[[Ints, Ints], Floats],
        known: Floats | None = None,
    ) -> None:
        """`measure` gives the Greeks of a run, then whether the spot is beside the boundary, and the steps."""
        aims, slack = np.array([self._aim(greek) for greek in greeks]), max(self.job.accuracy / DEFAULT_TOLERANCE, 1)

        def excesses(rows: Ints, *runs: Floats) -> Floats:
            return self.convergence.error(rows, *runs)[:-1] / (slack * (aims[:, rows] + _SHARE * np.abs(runs[0][:-2])))

        def worst(rows: Ints, level: Ints, *runs: Floats) -> Floats:
            # Beside the boundary all three runs can agree and be wrong.
            unseen = (runs[0][-2] > 0) & (level * slack < _LEVEL_BESIDE)
            return np.where(unseen, np.inf, excesses(rows, *runs).max(axis=0))

        runs, *_ = refine(measure, worst, self.level, np.minimum(self.last_level, _MOST_LEVEL), 1, known=known)
        everyone = np.arange(self.contracts.size)
        limits = self.convergence.limit(everyone, runs[0], runs[1])[:-1]
        for greek, limit, excess in zip(greeks, limits, excesses(everyone, *runs), strict=True):
            valuation[greek] = limit
            valuation.statuses.mark(
                (excess > _UNSETTLED) & self.job.wants(greek),
                Status.INACCURATE,
                f"{greek} has not settled: it is {{}} after {{}} steps, and was {{}} after half as many. "
                "It may jump at this spot. Ask for a looser tolerance, or leave it out of outputs.",
                runs[0][greeks.index(greek)].astype(np.float32),
                runs[0][-1],
                runs[1][greeks.index(greek)].astype(np.float32),
            )
