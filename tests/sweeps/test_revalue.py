"""Shocks, the passing of time, and the one way to revalue."""

import numpy as np
import pandas as pd
import pytest

import gpu_lattice as gl
from batches.book.resolve import checked_contracts
from batches.market.shocks import Shocks
from bench.books import listed_book
from gpu_lattice._backends.native import NativeBackend
from gpu_lattice._engine.evaluate import Refined
from gpu_lattice._engine.revalue import revalue
from gpu_lattice._pricing.run import Run
from tests.books import PRICE_ONLY, PUT

STEEP = {"maturity": [0.1, 0.5, 2], "rate": [0.01, 0.03, 0.07]}
EUROPEAN = {name: value for name, value in PUT.items() if name != "rate"} | {"exercise": "european"}


@pytest.mark.parametrize("realise_forwards", [False, True])
def test_time_holds_the_curve_by_tenor_or_realises_its_forwards(realise_forwards):
    run = Run.of(curve=STEEP, outputs=["price"])
    accrual = np.interp([0.2, 0.8, 1], [0, *STEEP["maturity"]], [0, *np.multiply(*STEEP.values())])
    rate = (accrual[2] - accrual[0] if realise_forwards else accrual[1]) / 0.8
    shocks = Shocks({"days": np.array([[73.0]])}, realise_forwards=realise_forwards)
    later = revalue(checked_contracts(EUROPEAN, run.market), shocks, Refined(run.job))["price"][0]
    assert later == pytest.approx(gl.price(EUROPEAN | {"maturity": 0.8, "rate": rate})["price"][0].as_py(), rel=1e-12)


def test_theta_is_the_slope_of_time_with_forwards_realised():
    run, shocks = Run.of(curve=STEEP, outputs=["price"]), Shocks({"days": np.array([[0, 0.01]])}, realise_forwards=True)
    now, later = revalue(checked_contracts(EUROPEAN, run.market), shocks, Refined(run.job))["price"]
    assert (later - now) * 36_500 == pytest.approx(gl.price(EUROPEAN, curve=STEEP)["theta"][0].as_py(), rel=1e-3)


def test_no_name_is_ignored():
    contracts = checked_contracts(PUT)
    with pytest.raises(TypeError, match="no column volatilty"):
        contracts.replace(volatilty=contracts.volatility)
    with pytest.raises(TypeError, match="no move spot"):
        Shocks.by_row(spot=contracts.spot)


def uneven_scenarios(names):
    """Underlyings differ in how many of their scenarios share a lattice."""
    random = np.random.default_rng(3)
    rows = [
        {
            "scenario": day,
            "underlying": name,
            "spot_shift": random.normal(0, 0.05),
            "volatility_shift": random.choice([0, 0.02, 0.04]),
        }
        for day in range(4)
        for name in names
    ]
    return pd.DataFrame(rows)


def test_scenarios_by_underlying_are_those_of_each_alone(backend):
    book, tables = listed_book(12, names=5)
    scenarios = uneven_scenarios(tables["market"]["underlying"])
    together = gl.sweep(book, scenarios=scenarios, backend=backend, outputs=["price", "boundary"], **tables)
    for name, own in scenarios.groupby("underlying"):
        rows = book[book["underlying"] == name]
        alone = gl.sweep(rows, scenarios=own.drop(columns="underlying"), outputs=["price", "boundary"], **tables)
        np.testing.assert_allclose(together.loc[rows.index, "price"], alone["price"], atol=1e-7)
        np.testing.assert_array_equal(together.loc[rows.index, "spot_shift"], alone["spot_shift"])
        assert list(together.loc[rows.index, "boundary"].isna()) == list(alone["boundary"].isna())


def test_scenarios_by_underlying_take_one_launch(monkeypatch):
    (book, tables), launches, run = listed_book(100, names=20), [], NativeBackend.run
    monkeypatch.setattr(NativeBackend, "run", lambda self, launch: launches.append(launch) or run(self, launch))
    gl.sweep(
        book,
        scenarios=uneven_scenarios(tables["market"]["underlying"]),
        backend="native",
        threads=1,
        **tables,
        **PRICE_ONLY,
    )
    assert [launch.width > 1 for launch in launches] == [True, False]  # and one for the base prices


def test_a_sweep_sums_by_maturity_as_risk_does():
    book, tables = listed_book(60, names=5)
    book = pd.concat([book, book[:2].assign(type="stock")]).assign(quantity=3.0)
    swept = gl.sweep(book, days=[0, 40], by=["maturity_bucket"], **tables).query("days == 0")
    summed = gl.risk(gl.price(book, **tables), by=["maturity_bucket"])
    assert list(swept["maturity_bucket"]) == list(summed["maturity_bucket"])
    assert list(swept["contracts"]) == list(summed["contracts"])
    np.testing.assert_allclose(swept["position_value"], summed["position_value"], rtol=1e-6)
