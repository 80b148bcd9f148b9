"""Holds the reference pricers to closed forms, to QuantLib, and to the tables."""

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from scipy.integrate import quad
from scipy.stats import norm

from tests.reference import make_tables, ssvi, tables
from tests.reference.draws import DRAWS
from tests.reference.monte_carlo import simulate
from tests.reference.solver import BUMPED, UNBUMPED, exercise_boundary, solve, solve_on_grids

MARKET = {"spot": 100.0, "volatility": 0.3, "rate": 0.05, "dividend_yield": 0.02}
PUT = MARKET | {"type": "put", "exercise": "european", "strike": 105.0, "maturity": 1.0}
AMERICAN = PUT | {"exercise": "american"}
ASIAN = PUT | {"payoff": "asian", "fixing_times": [0.25, 0.5, 0.75, 1.0]}
PAYING = {"dividend_times": [0.4], "dividend_amounts": [3.0]}
# The variance stands still from 0.2 to 0.3, and jumps at 0.5 and at maturity.
UNEVEN = ([0, 0.2, 0.3, 0.5, 0.5, 1, 1], [0, 0.02, 0.02, 0.03, 0.06, 0.08, 0.09])
TIGHT = 1e-5  # On a spot of 100, a hundredth of the library's default tolerance.


def price(row, **market):
    return solve(row, ["price"], **market)["price"]


def black(row, **changes):
    row = row | changes
    time, kind = row["maturity"], getattr(ql.Option, row["type"].title())
    forward = row["spot"] * np.exp((row["rate"] - row["dividend_yield"]) * time)
    return ql.blackFormula(kind, row["strike"], forward, row["volatility"] * np.sqrt(time), np.exp(-row["rate"] * time))


def process(row):
    today = ql.Settings.instance().evaluationDate
    dividends, rates = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, row[name], ql.Actual365Fixed()))
        for name in ("dividend_yield", "rate")
    )
    volatility = ql.BlackConstantVol(today, ql.NullCalendar(), row["volatility"], ql.Actual365Fixed())
    spot = ql.QuoteHandle(ql.SimpleQuote(row["spot"]))
    return ql.BlackScholesMertonProcess(spot, dividends, rates, ql.BlackVolTermStructureHandle(volatility))


def terms(row):
    """QuantLib's payoff and exercise."""
    today, kind = ql.Settings.instance().evaluationDate, getattr(ql.Option, row["type"].title())
    expiry = today + round(365 * row["maturity"])
    payoff = {
        "vanilla": lambda: ql.PlainVanillaPayoff(kind, row["strike"]),
        "cash_or_nothing": lambda: ql.CashOrNothingPayoff(kind, row["strike"], row["cash"]),
        "asset_or_nothing": lambda: ql.AssetOrNothingPayoff(kind, row["strike"]),
    }[row.get("payoff", "vanilla")]()
    return payoff, ql.AmericanExercise(today, expiry) if row["exercise"] == "american" else ql.EuropeanExercise(expiry)


def valued(option, engine):
    option.setPricingEngine(engine)
    return option


@pytest.mark.parametrize("kind", ["call", "put"])
@pytest.mark.parametrize("payoff", ["vanilla", "cash_or_nothing", "asset_or_nothing"])
def test_europeans_and_their_greeks(kind, payoff):
    row = PUT | {"type": kind, "payoff": payoff, "cash": 10.0}
    exact, up, down = (
        valued(ql.VanillaOption(*terms(row)), ql.AnalyticEuropeanEngine(process(row | {"volatility": 0.3 + move})))
        for move in (0, 1e-5, -1e-5)
    )
    expected = {name: getattr(exact, name)() for name in ("delta", "gamma", "theta", "vega", "rho")}
    expected |= {"dividend_rho": exact.dividendRho(), "vanna": (up.delta() - down.delta()) / 2e-5}
    expected["volga"] = (up.vega() - down.vega()) / 2e-5
    found = solve(row, UNBUMPED + BUMPED, refinement=2)
    assert found["price"] == pytest.approx(exact.NPV(), abs=TIGHT)
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("changes", [{}, {"type": "call", "dividend_yield": 0.08}, {"maturity": 5.0}])
def test_americans(changes):
    row = AMERICAN | changes
    engine = ql.QdFpAmericanEngine(process(row), ql.QdFpAmericanEngine.highPrecisionScheme())
    assert price(row, refinement=2) == pytest.approx(valued(ql.VanillaOption(*terms(row)), engine).NPV(), abs=TIGHT)


@pytest.mark.parametrize("kind", ["call", "put"])
@pytest.mark.parametrize("barrier", ["DownIn", "DownOut", "UpIn", "UpOut"])
def test_continuous_barriers_with_rebates(kind, barrier):
    column, level = ("lower_barrier", 85.0) if "Down" in barrier else ("upper_barrier", 125.0)
    row = PUT | {"type": kind, "knock": "in" if "In" in barrier else "out", column: level, "rebate": 2.0}
    option = ql.BarrierOption(getattr(ql.Barrier, barrier), level, 2.0, *terms(row))
    assert price(row) == pytest.approx(valued(option, ql.AnalyticBarrierEngine(process(row))).NPV(), abs=TIGHT)


@pytest.mark.parametrize(("kind", "strike"), [("call", 115.0), ("put", 90.0), ("put", 110.0)])
@pytest.mark.parametrize("payoff", ["cash_or_nothing", "asset_or_nothing"])
def test_one_touches(kind, strike, payoff):
    row = AMERICAN | {"type": kind, "strike": strike, "payoff": payoff, "cash": 10.0}
    exact = valued(ql.VanillaOption(*terms(row)), ql.AnalyticDigitalAmericanEngine(process(row)))
    assert price(row) == pytest.approx(exact.NPV(), abs=TIGHT)


def test_an_american_knock_in_is_a_one_touch_that_pays_the_american():
    touch = AMERICAN | {"payoff": "cash_or_nothing", "cash": 105.0 - 50.0, "strike": 50.0}
    assert exercise_boundary(AMERICAN)["boundary"] > 50
    assert price(AMERICAN | {"knock": "in", "lower_barrier": 50.0}) == pytest.approx(price(touch), abs=TIGHT)


def test_a_knock_in_and_a_knock_out_on_dates_add_up_to_the_european():
    row = PUT | PAYING | {"lower_barrier": 85.0, "upper_barrier": 120.0, "monitoring_times": "0.2;0.4;1"}
    assert price(row | {"knock": "in"}) + price(row | {"knock": "out"}) == pytest.approx(price(PUT | PAYING), abs=TIGHT)


def test_a_barrier_that_is_hit_today():
    row = PUT | {"lower_barrier": 100.0, "rebate": 2.0}
    assert price(row | {"knock": "out"}) == 2
    assert price(row | {"knock": "in"}) == pytest.approx(black(PUT), abs=TIGHT)


def test_cash_dividends():
    def after_the_drop(z):
        spot = 100 * np.exp((0.03 - 0.3**2 / 2) * 0.4 + 0.3 * np.sqrt(0.4) * z) - 3
        return norm.pdf(z) * black(PUT, spot=spot, maturity=0.6)

    assert price(PUT | PAYING) == pytest.approx(np.exp(-0.05 * 0.4) * quad(after_the_drop, -8, 8)[0], abs=TIGHT)
    escrowed = black(PUT, spot=100 - 3 * np.exp(-0.05 * 0.4))
    assert price(PUT | PAYING | {"dividend_model": "escrowed"}) == pytest.approx(escrowed, abs=TIGHT)


def test_a_reverting_normal_process_has_bacheliers_price():
    row = PUT | {"volatility": None, "normal_volatility": 20.0, "reversion_speed": 2.0, "reversion_level": 110.0}
    mean, deviation = 110 - 10 * np.exp(-2), 20 * np.sqrt((1 - np.exp(-4)) / 4)
    exact = ql.bachelierBlackFormula(ql.Option.Put, 105, mean, deviation, np.exp(-0.05))
    assert price(row) == pytest.approx(exact, abs=TIGHT)


def test_local_volatility_reprices_its_surface():
    samples = ssvi.SAMPLES
    fitted = np.sqrt(ssvi.total_variance(samples["strike"], samples["maturity"]) / samples["maturity"])
    np.testing.assert_allclose(fitted, samples["volatility"], rtol=0, atol=1e-6)
    row = PUT | ssvi.MARKET | {"strike": 85.0}
    exact = black(row, volatility=np.sqrt(ssvi.total_variance(85.0, 1.0)))
    assert price(row, local_volatility=ssvi.local_volatility) == pytest.approx(exact, abs=TIGHT)


def test_a_european_needs_only_the_total_of_an_uneven_variance():
    found, even = (solve(PUT, (*UNBUMPED, "vega"), variance=variance) for variance in (UNEVEN, None))
    assert found["price"] == pytest.approx(black(PUT), abs=TIGHT)
    assert found["vega"] == pytest.approx(even["vega"], rel=1e-5)
    assert found["theta"] == pytest.approx(even["theta"] - (0.1 - 0.3**2) * 100**2 * even["gamma"] / 2, rel=1e-5)


def test_without_carry_a_barrier_needs_only_the_total_variance():
    row = PUT | {"rate": 0.0, "dividend_yield": 0.0, "knock": "out", "lower_barrier": 80.0}
    assert price(row, variance=UNEVEN) == pytest.approx(price(row), abs=TIGHT)


def test_a_jump_is_the_limit_of_a_steep_rise_just_before_its_date():
    row = AMERICAN | {"type": "call", "dividend_times": [0.5], "dividend_amounts": [4.0]}
    jump, steep = (price(row, variance=([0, 0.5 - gap, 0.5, 1], [0, 0.02, 0.07, 0.09])) for gap in (0, 1e-7))
    assert jump == pytest.approx(steep, abs=TIGHT)
    assert jump > price(row) + 0.1


def test_a_long_puts_boundary_is_the_perpetual_ones():
    row = AMERICAN | {"maturity": 100.0, "rate": 0.1, "dividend_yield": 0.0}
    power = 2 * 0.1 / 0.3**2
    found = exercise_boundary(row)
    assert found["boundary"] == pytest.approx(105 * power / (1 + power), rel=1e-3)
    assert np.isnan(found["boundary_far"])


def test_negative_rates_give_two_boundaries():
    row = AMERICAN | {"rate": -0.02, "dividend_yield": -0.06, "volatility": 0.1}
    edges = exercise_boundary(row)
    assert 105 * 0.02 / 0.06 < edges["boundary_far"] < edges["boundary"] < 105
    for name, outwards in (("boundary", 0.01), ("boundary_far", -0.01)):
        inside, outside = (edges[name] * (1 + side * outwards) for side in (-1, 1))
        assert price(row | {"spot": inside}) == pytest.approx(105 - inside, abs=1e-10)
        assert price(row | {"spot": outside}) > 105 - outside + TIGHT


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"exercise": "american"},
        {"exercise": "bermudan", "exercise_times": [0.3, 0.7]} | PAYING,
        {"payoff": "cash_or_nothing", "cash": 10.0},
        {"knock": "out", "lower_barrier": 85.0, "monitoring_times": [0.5, 1.0]},
    ],
)
def test_the_error_is_of_second_order(changes):
    coarse, middle, fine = (run["price"] for run in solve_on_grids(PUT | changes, (2, 4, 8)))
    assert np.log2((middle - coarse) / (fine - middle)) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize(
    ("changes", "market", "complaint"),
    [
        ({"payoff": "asian"}, {}, "payoff"),
        ({"rate": None}, {}, "curve"),
        ({}, {"variance": ([0, 0.5], [0, 0.1])}, "up to maturity"),
        ({}, {"variance": ([0, 0.5, 1], [0, 0.1, 0.05])}, "never fall"),
        (PAYING | {"dividend_model": "escrowed", "knock": "out", "lower_barrier": 80.0}, {}, "escrow"),
    ],
)
def test_what_cannot_be_priced_is_refused(changes, market, complaint):
    with pytest.raises(ValueError, match=complaint):
        solve(PUT | changes, **market)


def assert_simulated(row, exact, **market):
    found = simulate(row, **market)
    assert abs(found["price"] - exact) < 4 * found["price_error"] < 0.01


def test_a_geometric_asian_under_an_uneven_variance_is_lognormal():
    times, variances = np.array(ASIAN["fixing_times"]), np.array([0.02, 0.06, 0.07, 0.09])
    variance = np.minimum.outer(variances, variances).mean()
    forward = 100 * np.exp(np.mean(0.03 * times - variances / 2) + variance / 2)
    exact = ql.blackFormula(ql.Option.Put, 105, forward, np.sqrt(variance), np.exp(-0.05))
    assert_simulated(ASIAN | {"average": "geometric"}, exact, variance=UNEVEN)


@pytest.mark.parametrize("model", ["spot", "escrowed"])
@pytest.mark.parametrize("payoff", ["asian", "lookback"])
def test_one_fixing_at_expiry_makes_a_european(model, payoff):
    row = PUT | PAYING | {"dividend_model": model}
    assert_simulated(row | {"payoff": payoff, "fixing_times": [1.0]}, price(row, variance=UNEVEN), variance=UNEVEN)


def test_a_floating_lookback_on_today_and_expiry_is_at_the_money():
    row = PUT | {"payoff": "lookback", "strike_type": "floating", "fixing_times": [0.0, 1.0]}
    assert_simulated(row, black(PUT, strike=100.0))
    assert_simulated(row | {"past_extreme": 110.0}, black(PUT, strike=110.0))
    assert simulate(row, seed=1) == simulate(row, seed=1) != simulate(row, seed=2)


def test_the_table_of_asians():
    table = tables.read_table("asian").query("exercise == 'european' and fixing_times.notna()")
    found = [simulate(row, paths=2**15)["price"] for row in table.to_dict("records")]
    assert ((found - table["expected_price"]).abs() / table["within"]).max() < 0.5


@pytest.mark.parametrize("name", tables.NAMES)
def test_a_sample_of_each_table(name):
    rows = [row for row in tables.read_table(name).to_dict("records") if tables.from_finite_differences(row)]
    rows = [row for row in rows if row.get("expected_most", 1) > 0]
    for row in rows[:: -(-len(rows) // 4)]:
        values, _ = tables.price_row(name, row, refinements=[1])
        assert all(gap < make_tables.NOTABLE for gap in tables.gaps(row, values).values()), (row, values)


@pytest.mark.parametrize("name", DRAWS)
def test_new_rows_can_be_priced_again_from_their_file(name, tmp_path):
    assert make_tables.main([name, "--rows", "1", "--seed", "1", "--to", str(tmp_path)]) == 0
    (row,) = pd.read_csv(tmp_path / f"{name}.csv").to_dict("records")
    assert all(gap < 1e-3 for gap in tables.gaps(row, tables.price_row(name, row)[0]).values())


def test_the_committed_tables_are_not_overwritten(monkeypatch, tmp_path):
    monkeypatch.setattr(make_tables, "DATA", tmp_path)
    with pytest.raises(SystemExit):
        make_tables.main(["curve", "--to", str(tmp_path)])
    assert not list(tmp_path.iterdir())
