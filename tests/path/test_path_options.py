"""Asians and lookbacks."""

from itertools import pairwise, product

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import solve_banded

import gpu_lattice as gl
from bench import books, quantlib
from bench.books import standard_book
from tests.books import GREEKS, PRICE_ONLY, PUT, assert_same_results, assert_within, book_of, differences, reference

ASIAN = {"payoff": "asian", "exercise": "european", "strike": 100.0}
MEANS = {
    "arithmetic": (np.positive, np.positive),
    "geometric": (np.log, np.exp),
    "harmonic": (np.reciprocal, np.reciprocal),
}
FLAT_CURVE = {"maturity": [1.0], "rate": [PUT["rate"]]}  # no closed form takes a curve


def every_class(**terms):
    kinds = [("asian", average) for average in MEANS] + [("lookback", None)]
    combinations = product(kinds, ("call", "put"), ("fixed", "floating"), ("european", "american"))
    names = ("payoff", "average", "type", "strike_type", "exercise")
    return book_of(*(dict(zip(names, (*kind, *rest), strict=True)) | terms for kind, *rest in combinations))


def test_reference_tables(price):
    assert_within(price(reference("asian"), **PRICE_ONLY))
    assert_within(price(reference("published").query("table in ('asian', 'lookback')"), **PRICE_ONLY))


def enumerated(row, steps, fixings):
    """The value over every path of the `trinomial` tree."""
    dt = row.maturity / steps
    growth = np.exp(row.rate * dt)
    both = (growth**2 * np.exp(row.volatility**2 * dt) - 1 / 3) / (growth - 2 / 3)
    up = (both + np.sqrt(both**2 - 4)) / 2
    p_up = (growth - 2 / 3 - 1 / 3 / up) / (up - 1 / up)
    sign = 1 if row.type == "call" else -1

    def payoff(path):
        seen = np.array([path[step] for step in fixings if step < len(path)])
        if row.payoff == "lookback":
            state = (max if (sign > 0) == (row.strike_type == "fixed") else min)([*seen, row.past_extreme])
        elif len(seen):
            forward, back = MEANS[row.average]
            state = back(forward(seen).mean())
        else:
            return 0
        return max(sign * (path[-1] - state if row.strike_type == "floating" else state - row.strike), 0)

    def value(path):
        if len(path) > steps:
            return payoff(path)
        branches = zip((p_up, 2 / 3, 1 / 3 - p_up), (up, 1, 1 / up), strict=True)
        held = sum(p * value([*path, path[-1] * move]) for p, move in branches) / growth
        return max(held, payoff(path)) if row.exercise == "american" else held

    return value([row.spot])


@pytest.mark.parametrize("fixings", [(0, 1, 2, 3, 4, 5), (2, 4)])
def test_small_trees_against_every_path(fixings):
    book = every_class(fixing_times=np.array(fixings) / 5)
    book["past_extreme"] = np.where(book["payoff"] == "lookback", 103.0, np.nan)
    results = gl.price(book, method="trinomial", steps=5, averages=40_000, **PRICE_ONLY)
    np.testing.assert_allclose(results["price"], [enumerated(row, 5, fixings) for row in book.itertuples()], atol=1e-3)


def average_strike_in_one_dimension(sign, rate, volatility, steps, nodes=3000):
    """The American average-strike option over the spot, as a function of average / spot, by implicit differences."""
    log_ratio, gap = np.linspace(-1.5, 1.5, nodes + 1, retstep=True)
    payoff = np.maximum(sign * (1 - np.exp(log_ratio)), 0)
    values, times = payoff, np.linspace(1, 0, steps + 1)
    for later, now in pairwise(times):
        dt = later - now
        # With the share as numeraire there is no discounting, and the ratio drifts towards 1 as the average follows.
        drift = np.expm1(-log_ratio) / (now + dt / 2) - rate - volatility**2 / 2
        spread = np.maximum(volatility**2 / 2 / gap**2, np.abs(drift) / (2 * gap))
        up, down = dt * (spread + drift / (2 * gap)), dt * (spread - drift / (2 * gap))
        up[-1] = down[0] = 0
        values = np.maximum(solve_banded((1, 1), [np.roll(-up, 1), 1 + up + down, np.roll(-down, -1)], values), payoff)
    return values[nodes // 2]


@pytest.mark.parametrize("kind", ["call", "put"])
def test_american_average_strike_against_one_dimension(kind):
    fine, coarse = (
        100 * average_strike_in_one_dimension(1 if kind == "call" else -1, 0.05, 0.3, steps) for steps in (4000, 2000)
    )
    row = gl.price(book_of({"payoff": "asian", "type": kind, "strike_type": "floating"}), **PRICE_ONLY).iloc[0]
    assert (row.status, row.price) == ("ok", pytest.approx(2 * fine - coarse, abs=0.01))


def test_american_continuous_asians_converge_at_first_order():
    book = book_of({"payoff": "asian"}, {"payoff": "asian", "type": "call", "average": "harmonic"})
    default, limit = (gl.price(book, tolerance=tolerance, **PRICE_ONLY)["price"] for tolerance in (None, 2e-5))
    np.testing.assert_allclose(default, limit, atol=0.01)
    trees = [gl.price(book, method="trinomial", steps=steps, **PRICE_ONLY)["price"] for steps in (25, 100, 400)]
    assert ((trees[2] - limit).abs() < (trees[0] - limit).abs() / 8).all()
    np.testing.assert_allclose(trees[2] + (trees[2] - trees[1]) / 3, limit, atol=0.01)


@pytest.mark.parametrize(
    "terms",
    [{}, {"fixing_times": [0.0, 0.3, 0.8], "fixing_weights": [1, 2, 3]}, {"past_weight": 0.5, "past_average": 90.0}],
)
def test_the_lattice_meets_the_closed_forms(terms):
    book = every_class(**terms).query("exercise == 'european' and average == 'geometric'")
    if not terms:
        lookbacks = every_class().query("exercise == 'european' and payoff == 'lookback'")
        book = pd.concat(
            [book, lookbacks, lookbacks.assign(past_extreme=[112.0, 93.0, 93.0, 112.0], dividend_yield=0.05)]
        )
    formula = gl.price(book, outputs=["price", *GREEKS])
    lattice = gl.price(book.assign(rate=np.nan), curve=FLAT_CURVE, outputs=["price", *GREEKS])
    assert (set(formula["steps"]), lattice["steps"].min() > 0) == ({0}, True)
    for name, within in zip(["price", *GREEKS], [0.01, 1e-3, 3e-4, 0.1, 0.1, 0.1, 0.1], strict=True):
        np.testing.assert_allclose(lattice[name], formula[name], atol=within, err_msg=name)


def test_greeks_are_the_slopes_of_the_price():
    book = book_of(
        ASIAN, ASIAN | {"fixing_times": [0.0, 0.5, 1.0]}, {"payoff": "lookback", "fixing_times": [0.5, 1.0]}
    ).assign(dividend_yield=0.01)
    results = gl.price(book, outputs=GREEKS)
    for greek, expected in differences(
        lambda moved: gl.price(moved, tolerance=1e-5, **PRICE_ONLY)["price"], book, 5e-3
    ).items():
        np.testing.assert_allclose(results[greek], expected, rtol=0.02, atol=1e-3, err_msg=greek)
    later = book_of(ASIAN | {"maturity": 0.99, "past_weight": 0.01, "past_average": 100.0}).assign(dividend_yield=0.01)
    change = (
        gl.price(later, tolerance=1e-5, **PRICE_ONLY)["price"][0]
        - gl.price(book[:1], tolerance=1e-5, **PRICE_ONLY)["price"][0]
    )
    assert results["theta"][0] == pytest.approx(change / 0.01, rel=0.02)


def test_the_means_are_ordered_and_parity_holds(price):
    book = books.as_asian(standard_book(8).assign(exercise="european", type="call"), fixings=6)
    arithmetic, geometric, harmonic = (price(book.assign(average=mean), **PRICE_ONLY)["price"] for mean in MEANS)
    assert ((harmonic <= geometric + 1e-3) & (geometric <= arithmetic + 1e-3)).all()
    forwards = [100 * np.exp((row.rate - row.dividend_yield) * row.fixing_times).mean() for row in book.itertuples()]
    put = price(book.assign(type="put"), **PRICE_ONLY)["price"]
    np.testing.assert_allclose(
        arithmetic - put, np.exp(-book["rate"] * book["maturity"]) * (forwards - book["strike"]), atol=0.01
    )


@pytest.mark.parametrize("payoff", ["asian", "lookback"])
def test_one_fixing_at_expiry_is_a_vanilla(price, payoff):
    book = standard_book(8).assign(exercise="european")
    fixed_once = price(books.as_asian(book, fixings=1, payoff=payoff))
    np.testing.assert_allclose(fixed_once["price"], price(book)["price"], atol=0.01)
    assert fixed_once["boundary"].isna().all()


def test_an_asian_follows_a_curve():
    curve, times = {"maturity": [0.5, 1.0], "rate": [0.0, 0.1]}, [0.25, 0.5, 0.75, 1.0]
    call, put = gl.price(
        book_of(*(ASIAN | {"type": kind, "rate": None, "fixing_times": times} for kind in ("call", "put"))), curve=curve
    )["price"]
    assert call - put == pytest.approx(np.exp(-0.1) * 100 * (np.exp([0, 0, 0.05, 0.1]).mean() - 1), abs=2e-3)


def test_an_american_lookback_is_worth_more_and_a_settled_one_its_payoff():
    book = every_class(past_extreme=110.0).query("payoff == 'lookback'")
    european, american = gl.price(book, **PRICE_ONLY)["price"].to_numpy().reshape(-1, 2).T
    assert (american >= european - 0.01).all()
    assert list(gl.price(book.assign(maturity=0.0))["price"][::2]) == pytest.approx([5, 0, 5, 10])


def test_compiled_kernels_match_numpy(compiled):
    book = pd.concat([every_class()[::3], every_class(fixing_times=[0.0, 0.4, 0.45])[1::3]], ignore_index=True)
    for options in ({"tolerance": 5e-3}, {"method": "trinomial_third", "steps": 10}):
        options["outputs"] = ["price", "delta", "theta"]
        assert_same_results(compiled(book, **options), gl.price(book, backend="numpy", **options))


@pytest.mark.parametrize(
    ("change", "status", "words"),
    [
        ({"fixing_times": [0.5, 1.5]}, "invalid", "fixing_times holds 1.5"),
        ({"fixing_times": [0.5, 1.0], "fixing_weights": [1.0]}, "invalid", "fixing_weights has 1"),
        ({"past_weight": 2.0}, "invalid", "past_average is empty"),
        ({"past_average": 99.0}, "invalid", "past_weight is empty"),
        ({"payoff": "vanilla", "fixing_times": [1.0]}, "invalid", "payoff asian"),
    ],
)
def test_rows_that_are_refused(change, status, words):
    row = gl.price(book_of(ASIAN | change)).iloc[0]
    assert row.status == status
    assert words in row.message


def test_a_binomial_tree_names_one_that_can():
    assert "trinomial" in gl.price(book_of(ASIAN), method="crr", steps=10)["message"][0]


def test_analytic_asians():
    # Bergallo, Neuman and Sonzogni 2006
    terms = {
        "spot": [50, 4.4],
        "strike": [50, 4],
        "maturity": [1, 0.125],
        "rate": [0.1, 0.0852],
        "volatility": [0.4, 0.38],
    }
    assert list(gl.analytic.asian_two_moment(type="call", **terms)) == [
        pytest.approx(5.6168, abs=5e-5),
        pytest.approx(0.434, abs=5e-4),
    ]
    many = np.arange(0.5, 2000) / 2000
    terms = {name: value for name, value in PUT.items() if name != "exercise"}
    assert gl.analytic.asian_two_moment(fixing_times=many, **terms) == pytest.approx(
        gl.analytic.asian_two_moment(**terms), abs=1e-5
    )
    book = books.as_asian(book_of(ASIAN | {"average": "geometric", "strike": 105.0, "dividend_yield": 0.0}), fixings=5)
    expected = quantlib.prices(
        book,
        lambda process, row: quantlib.ql.AnalyticDiscreteGeometricAveragePriceAsianEngine(process),
        quantlib.asian_option,
    )
    assert gl.analytic.asian_geometric(fixing_times=book["fixing_times"][0], **terms) == pytest.approx(
        expected[0], abs=1e-9
    )


@pytest.mark.parametrize("method", ["crr", "trinomial"])
def test_simulation_meets_the_tree_within_its_standard_error(method):
    market = {name: PUT[name] for name in ("spot", "maturity", "volatility", "rate")} | {"method": method, "steps": 50}

    def put(paths):
        return np.maximum(105 - paths[:, -1], 0)

    estimate = gl.simulate(put, seed=1, **market)
    tree = gl.price(book_of({"exercise": "european"}), method=method, steps=50)["price"][0]
    assert abs(estimate.price - tree) < 3 * estimate.standard_error < 0.2
    assert estimate == gl.simulate(put, seed=1, **market) != gl.simulate(put, seed=2, **market)
    with pytest.raises(gl.BookError, match="one finite amount"):
        gl.simulate(lambda paths: paths, **market)


def test_a_row_that_is_too_large_for_a_tree_leaves_the_others_alone():
    book = book_of({"payoff": "asian"}, {"payoff": "lookback"})
    results = gl.price(book, method="trinomial", steps=600, averages=100_000, outputs=["price"])
    assert list(results["status"]) == ["unsupported", "ok"]
