from itertools import product

import numpy as np
import pandas as pd
import pytest

import gpu_lattice as gl
from gpu_lattice._calibration.svi import Smile
from tests.books import PRICE_ONLY, PUT

SMILE = Smile(a=0.03, b=0.15, rho=-0.5, m=0.05, sigma=0.25)


def chain(volatility, maturities=(0.5, 1.0), strikes=range(70, 140, 4)):
    book = pd.DataFrame(product(maturities, strikes), columns=["maturity", "strike"])
    book = book.assign(
        underlying="A", exercise="american", spot=100.0, rate=0.05, type=np.where(book["strike"] < 108, "put", "call")
    )
    book["truth"] = volatility(book)
    return book.assign(market_price=gl.price(book.assign(volatility=book["truth"]), **PRICE_ONLY)["price"])


def on_smile(book):
    return np.sqrt(SMILE.variance(np.log(book["strike"] / 100) - 0.05 * book["maturity"]))


def test_flat_volatilities_come_back(backend):
    book = chain(lambda book: np.where(book["maturity"] < 1, 0.2345, 1.3), strikes=(90, 100, 110))
    fit = gl.calibrate(book, by=["underlying", "maturity"], volatility=[0.1, 0.2, 0.3], backend=backend)
    assert list(fit["volatility"]) == pytest.approx([0.2345, 1.3], abs=1e-4)
    assert (list(fit["quotes"]), fit["fit_error"].max() < 1e-3) == ([3, 3], True)
    misses = gl.price(book[:3].assign(volatility=0.3))["price"] - book["market_price"][:3]
    assert fit["grid_error"][0][2] == pytest.approx(np.sqrt(np.mean(misses**2)))


@pytest.mark.parametrize("weight", ["vega", "spread"])
def test_a_flat_fit_to_a_smile_is_the_least_squares(weight):
    book = chain(on_smile, maturities=[1.0])
    half = book["market_price"] * 0.02
    book = book.assign(bid=book["market_price"] - half, ask=book["market_price"] + half)
    best = gl.calibrate(book, weight=weight)["volatility"][0]
    misses = [
        gl.price(book.assign(volatility=best + move))["price"] - book["market_price"] for move in (-5e-4, 0, 5e-4)
    ]
    assert np.argmin([np.sum((miss / (half if weight == "spread" else 1)) ** 2) for miss in misses]) == 1


def test_a_smile_comes_back_from_noisy_quotes_and_revalues_a_book(command):
    book = chain(on_smile)
    noisy = book["market_price"] + np.random.default_rng(0).normal(0, 0.01, len(book))
    book.assign(market_price=noisy).to_parquet("quotes.parquet")
    book.drop(columns="market_price").to_parquet("book.parquet")
    for surface in ("surface.parquet", "surface.csv"):
        assert command(f"calibrate quotes.parquet --by underlying,maturity --model svi -o {surface}").code == 0
        assert command(f"price book.parquet --surface {surface} -o results.parquet").code == 0
        assert np.sqrt(np.mean((pd.read_parquet("results.parquet")["price"] - book["market_price"]) ** 2)) < 0.01
    fit = pd.read_parquet("surface.parquet")
    assert not fit[["butterfly_arbitrage", "calendar_arbitrage"]].any(axis=None)


def test_a_surface_fitted_by_expiry_is_taken_as_it_is(command):
    chain(on_smile, maturities=[1.0]).drop(columns="maturity").assign(expiry="2027-01-01").to_csv(
        "quotes.csv", index=False
    )
    assert (
        command(
            "calibrate quotes.csv --valuation-date 2026-01-01 --model svi --by underlying,expiry -o surface.csv"
        ).code
        == 0
    )
    assert command("price quotes.csv --valuation-date 2026-01-01 --surface surface.csv -o results.parquet").code == 0
    results = pd.read_parquet("results.parquet")
    np.testing.assert_allclose(results["used_volatility"], results["truth"], atol=1e-4)


def test_exact_quotes_give_back_the_parameters():
    fit = gl.calibrate(chain(on_smile, maturities=[1.0]), model="svi").iloc[0]
    assert [fit[f"svi_{name}"] for name in Smile._fields] == pytest.approx(SMILE, abs=2e-3)


def test_arbitrage_is_reported():
    falling = chain(lambda book: on_smile(book) * np.where(book["maturity"] < 1, 1.6, 1))
    assert list(gl.calibrate(falling, model="svi")["calendar_arbitrage"]) == [False, True]
    # Axel Vogt's smile, from Gatheral and Jacquier 2014
    k = np.linspace(-1.5, 1.5, 300)
    assert Smile(-0.0410, 0.1331, 0.3060, 0.3586, 0.4153).has_butterfly_arbitrage(k)
    assert not SMILE.has_butterfly_arbitrage(k)


@pytest.mark.parametrize("model", ["flat", "svi"])
def test_a_group_with_too_few_quotes_does_not_stop_the_others(model):
    book = chain(on_smile)
    book.loc[(book["maturity"] == 0.5) | (book["strike"] == 70), "market_price"] = 500
    fit = gl.calibrate(book, model=model)
    assert list(fit["status"]) == ["no_solution", "ok"]
    assert (list(fit["maturity"]), list(fit["quotes_left_out"])) == ([0.5, 1], [18, 1])
    assert fit["message"].str.contains("upper bound").all()
    assert list(fit["volatility"].isna()) == [True, False]
    assert gl.calibrate(book[:0], model=model).empty


@pytest.mark.parametrize(
    "options",
    [{"model": "sabr"}, {"by": ["desk"]}, {"model": "svi", "by": []}, {"weight": "spread"}, {"volatility": []}],
)
def test_a_call_that_is_refused(options):
    with pytest.raises(gl.BookError):
        gl.calibrate(PUT | {"market_price": 12.0}, **options)
