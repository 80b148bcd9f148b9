"""`term` and `local` against references, QuantLib and `constant`."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import gpu_lattice as gl
from bench import books, quantlib
from bench.surfaces import MARKET, SKEWED, repricing_misses, sampled
from tests.books import PRICE_ONLY, PUT, assert_same_results, assert_within, mixed_book, reference, scale

MODELS = ["term", "local"]
FLAT = pd.DataFrame({"maturity": [0.25, 1], "volatility": 0.3})
PAYING = {"dividend_times": [0.2, 0.45, 0.7], "dividend_amounts": [1.0, 1.0, 1.5]}

DAYS = np.array([30, 91, 182, 365, 730])
FORWARD_VOLATILITIES, FORWARD_YIELDS = np.array([0.55, 0.2, 0.35, 0.25, 0.3]), np.array([0.08, 0, 0.05, -0.01, 0.03])
UNEVEN = pd.DataFrame(
    {
        "maturity": DAYS / 365,
        "volatility": np.sqrt(np.cumsum(FORWARD_VOLATILITIES**2 * np.diff(DAYS, prepend=0)) / DAYS),
        "dividend_yield": np.cumsum(FORWARD_YIELDS * np.diff(DAYS, prepend=0)) / DAYS,
    }
)


def rows_of(model, *changes):
    return pd.DataFrame(
        [PUT | MARKET | {"volatility": None, "volatility_model": model} | each for each in changes or [{}]]
    )


def test_reference_prices():
    assert_within(results := gl.price(reference("smile"), surface=reference("smile_surface")))
    assert set(results["message"]) == {""}


@pytest.mark.parametrize("model", MODELS)
def test_a_flat_surface_gives_the_constant_results(model):
    book = mixed_book(2, seed=3).query("reversion_speed.isna()")
    paths = books.with_dividends(books.standard_book(2).assign(maturity=0.6))
    paths = [books.as_asian(paths, 4, payoff=payoff) for payoff in ("asian", "lookback")]
    book = pd.concat([book, book[:2].assign(underlying_type="future"), *paths], ignore_index=True)
    options = {"surface": FLAT, "curve": books.CURVE}
    found, expected = (
        gl.price(book.assign(volatility=None, volatility_model=m), **options) for m in (model, "constant")
    )
    assert set(found["status"]) == {"ok"}
    assert set(found["message"]) == {""}
    slack = np.where(book["payoff"].isin(["asian", "lookback"]), 10, 1)
    assert ((found["price"] - expected["price"]).abs() <= 1.5e-5 * slack * scale(book)).all()
    for greek, limit in books.GREEK_LIMITS.items():
        assert ((found[greek] - expected[greek]).abs() <= 2 * slack * (limit + 0.005 * expected[greek].abs())).all(), (
            greek
        )
    assert list(found["boundary"].isna()) == list(expected["boundary"].isna())
    today = [[edge[0] for edge in results["boundary"].dropna()] for results in (found, expected)]
    np.testing.assert_allclose(*today, rtol=0.01)


@cache
def _quantlib_on_uneven_terms():
    book = books.standard_book(10, seed=4)
    book = books.with_dividends(book.assign(maturity=book["maturity"].clip(0.2, 2)))
    book.loc[:5, ["dividend_times", "dividend_amounts"]] = None
    dates = [*map(quantlib.date, UNEVEN["maturity"])]
    variance = ql.BlackVarianceCurve(quantlib.TODAY, dates, list(UNEVEN["volatility"]), quantlib.DAY_COUNT)
    carry = [1, *np.exp(-UNEVEN["dividend_yield"] * UNEVEN["maturity"])]
    yields = ql.YieldTermStructureHandle(ql.DiscountCurve([quantlib.TODAY, *dates], carry, quantlib.DAY_COUNT))

    def engine(_, row, size):
        spot, volatility = ql.QuoteHandle(ql.SimpleQuote(row.spot)), ql.BlackVolTermStructureHandle(variance)
        process = ql.BlackScholesMertonProcess(spot, yields, quantlib.flat(row.rate), volatility)
        paid = [] if row.dividend_times is None else quantlib.dividends(row)
        return ql.FdBlackScholesVanillaEngine(process, paid, round(row.maturity * 365) * size // 100, size, 2)

    coarse, fine = (quantlib.prices(book, lambda *given, size=size: engine(*given, size)) for size in (400, 800))
    return book.drop(columns=["volatility", "dividend_yield"]), 2 * fine - coarse


@pytest.mark.parametrize("model", MODELS)
def test_volatility_and_yield_through_time_match_quantlib(model):
    book, expected = _quantlib_on_uneven_terms()
    if model == "local":  # with drops, repricing the surface takes another variance
        book, expected = book[:6], expected[:6]
    found = gl.price(book.assign(volatility_model=model), surface=UNEVEN, **PRICE_ONLY)["price"]
    np.testing.assert_allclose(found, expected, atol=2.5e-3)
    assert np.abs(gl.price(book, surface=UNEVEN, **PRICE_ONLY)["price"] - expected).max() > 0.1


def test_the_listed_and_the_dated_lattice_agree_on_uneven_terms():
    book = books.listed_rows(150, seed=2).drop(columns=["volatility", "dividend_yield"]).assign(volatility_model="term")
    options = {"surface": UNEVEN, "curve": books.LISTED_CURVE}
    listed, dated = gl.price(book, **options), gl.price(book.assign(knock="out", upper_barrier=1e6), **options)
    assert ((listed["price"] - dated["price"]).abs() <= 1.5e-5 * scale(book)).all()
    for greek, limit in books.GREEK_LIMITS.items():
        assert ((listed[greek] - dated[greek]).abs() <= limit + 0.005 * dated[greek].abs()).mean() > 0.98, greek


@pytest.mark.parametrize(("amount", "model"), [(0, "spot"), (1.25, "spot"), (1.25, "escrowed")])
def test_local_volatility_reprices_the_surface(amount, model):
    dividends = pd.DataFrame({"underlying": "A", "time": np.arange(0.1, 2, 0.25), "amount": amount})
    maturities = [0.02, 0.099, 0.1, 0.102, 0.3, 0.5, 1.11, 2]
    terms = MARKET | {"underlying": "A", "dividend_model": model}
    assert np.abs(repricing_misses(maturities, terms, surface=SKEWED, dividends=dividends)).max() < 6e-4


def test_a_european_under_term_has_the_surfaces_price():
    book = rows_of("term", *({"exercise": "european", "strike": strike} for strike in (80, 97.3, 121)))
    term, constant = (gl.price(rows, surface=SKEWED) for rows in (book, book.drop(columns="volatility_model")))
    pd.testing.assert_frame_equal(*(each[["price", "delta", "vega", "rho"]] for each in (term, constant)), rtol=1e-12)


def test_in_and_out_add_up_under_local_volatility():
    barrier = {"exercise": "european", "lower_barrier": 85.0} | PAYING
    book = rows_of("local", barrier | {"knock": "in"}, barrier | {"knock": "out"}, barrier | {"lower_barrier": None})
    knock_in, knock_out, plain = gl.price(book, surface=SKEWED, **PRICE_ONLY)["price"]
    assert knock_in + knock_out == pytest.approx(plain, abs=2e-3)


def _every_lattice(model):
    fixed = {"fixing_times": [0.25, 0.5], "maturity": 0.5, "dividend_times": [0.3], "dividend_amounts": [1.0]}
    return rows_of(
        model,
        {},
        PAYING | {"type": "call"},
        PAYING | {"knock": "in", "lower_barrier": 90.0},
        {"exercise": "bermudan", "exercise_times": [0.5], "dividend_model": "escrowed"} | PAYING,
        fixed | {"payoff": "asian", "dividend_model": "escrowed"},
        fixed | {"payoff": "lookback", "fixing_times": None},
    ).assign(dividend_yield=None)


_ROUGH = {"surface": SKEWED.assign(dividend_yield=0.03 - 0.01 * SKEWED["maturity"])[::3], "curve": books.CURVE}
_ROUGH |= {"tolerance": 1e-3, "outputs": ["price", "delta", "theta", "vega"]}


@cache
def _on_numpy(model):
    return gl.price(_every_lattice(model).assign(rate=None), backend="numpy", **_ROUGH)


@pytest.mark.parametrize("model", MODELS)
def test_compiled_kernels_match_numpy(compiled, model):
    assert set(_on_numpy(model)["status"]) == {"ok"}
    assert_same_results(compiled(_every_lattice(model).assign(rate=None), **_ROUGH), _on_numpy(model))


def test_boundaries_on_a_clock_match_numpy(compiled):
    book, options = _every_lattice("term")[:2].assign(dividend_yield=None), {"surface": UNEVEN}
    assert_same_results(compiled(book, **options), gl.price(book, backend="numpy", **options))


def test_a_row_does_not_depend_on_the_others():
    book = pd.concat([_every_lattice(model) for model in ("constant", *MODELS)], ignore_index=True)
    book = pd.concat([book, book.assign(maturity=book["maturity"] * 2.3)], ignore_index=True).assign(rate=None)
    options = _ROUGH | PRICE_ONLY
    alone = [gl.price(book[row : row + 1], **options)["price"].item() for row in range(len(book))]
    np.testing.assert_allclose(gl.price(book, threads=1, **options)["price"], alone, rtol=0, atol=1e-10)


@pytest.mark.parametrize("model", MODELS)
def test_greeks_are_the_slopes_of_the_sweeps(model):
    book = _every_lattice(model)[:5].assign(dividend_yield=0.015)
    book.loc[4, "exercise"] = "european"  # an American Asian's own error would swamp the differences
    found = gl.price(book, surface=SKEWED, outputs=[*books.GREEK_LIMITS, "vanna"])

    def moved(output="price", **axis):
        return gl.sweep(book, surface=SKEWED, outputs=[output], **axis)[output].to_numpy().reshape(len(book), -1).T

    for greek, axis, step, unit in (("delta", "spot_shift", 0.005, 100), ("vega", "volatility_shift", 0.01, 1)):
        down, up = moved(**{axis: [-step, step]})
        np.testing.assert_allclose(found[greek], (up - down) / (2 * step * unit), rtol=0.01, err_msg=greek)
    down, up = moved(rate_shift=[-0.005, 0.005])
    np.testing.assert_allclose(found["rho"], (up - down) / 0.01, rtol=0.02, atol=0.05)
    down, up = moved("delta", volatility_shift=[-0.02, 0.02])
    np.testing.assert_allclose(found["vanna"], (up - down) / 0.04, rtol=0.05, atol=0.03)
    today, later = moved(days=[0, 0.25])  # under a steep short skew, theta itself changes by a tenth in a day
    np.testing.assert_allclose(found["theta"], (later - today) * 4 * 365, rtol=0.05)


@pytest.mark.parametrize("model", MODELS)
def test_a_volatility_shift_is_that_of_the_implied_surface(model):
    book = rows_of(model, {}, {"knock": "out", "lower_barrier": 80.0})
    shifted = gl.price(book, surface=SKEWED.assign(volatility=SKEWED["volatility"] + 0.05), **PRICE_ONLY)["price"]
    np.testing.assert_allclose(gl.sweep(book, surface=SKEWED, volatility_shift=[0.05])["price"], shifted, atol=2e-3)


@pytest.mark.parametrize("model", MODELS)
def test_days_use_up_the_variance_that_was_due_in_them(model):
    book = rows_of(model, {"exercise": "european", "maturity": 91 / 365})
    aged = gl.sweep(book, surface=UNEVEN, days=[30])["price"]
    expected = gl.price(book.assign(volatility_model=None, volatility=0.2, maturity=61 / 365))["price"]
    assert aged.item() == pytest.approx(expected.item(), abs=1e-3)


@pytest.mark.parametrize("model", MODELS)
def test_inside_the_boundary_the_price_is_the_payoff_and_outside_it_is_more(model):
    book = rows_of(model, *({"strike": strike, "maturity": years} for strike in (85, 110) for years in (0.1, 0.7, 1.6)))
    book = pd.concat([book, book.assign(type="call", dividend_yield=0.07)], ignore_index=True)
    results, sign = gl.price(book, surface=SKEWED), np.where(book["type"] == "call", 1, -1)
    for row, (times, edges) in enumerate(zip(results["boundary_times"], results["boundary"], strict=True)):
        assert (times[0], times[-1]) == (0, book["maturity"][row])
        spots = edges[0] * (1 + sign[row] * np.array([0.01, -0.01]))
        moved = gl.sweep(book[row : row + 1], surface=SKEWED, spot_shift=spots / 100 - 1, **PRICE_ONLY)["price"]
        inside, outside = moved - sign[row] * (spots - book["strike"][row])
        assert inside < 1e-9 < outside


def test_the_error_estimate_covers_local_prices():
    book = mixed_book(3, seed=8).query("reversion_speed.isna() and dividend_model != 'escrowed'")
    book = book.assign(**MARKET, volatility=None, volatility_model="local")
    usual, tight = (gl.price(book, surface=SKEWED, tolerance=aim, **PRICE_ONLY) for aim in (1e-4, 3e-6))
    assert ((usual["price"] - tight["price"]).abs() <= usual["error_estimate"] + 1e-9).mean() >= 0.95


def test_a_surface_by_moneyness_or_for_each_day_gives_the_same():
    book = rows_of(
        "local", {"valuation_date": "2026-03-02"}, {"valuation_date": "2026-03-03", "volatility_model": "term"}
    )
    other = sampled(lambda strike, years: 0.4 - strike / 2000)
    days = pd.concat([SKEWED.assign(valuation_date="2026-03-02"), other.assign(valuation_date="2026-03-03")])
    days = days.assign(moneyness=days["strike"] / 100).drop(columns="strike")
    expected = [gl.price(book[row : row + 1], surface=one)["price"].item() for row, one in enumerate((SKEWED, other))]
    np.testing.assert_allclose(gl.price(book, surface=days)["price"], expected, atol=1e-8)
