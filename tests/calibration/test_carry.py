"""The spot basis and the borrow curve, thin chains, and marks against their quotes."""

import numpy as np
import pandas as pd
import pytest

import gpu_lattice as gl
from tests.books import PRICE_ONLY

DAYS = [0.25, 2, 9, 30, 65, 156, 338]


def chain(days=DAYS, spread=0.02, dividends=None, **terms):
    """Quotes around the prices at a spot of 100, with a skew."""
    rows = pd.MultiIndex.from_product(
        [np.divide(days, 365), np.linspace(-1.5, 1.5, 9), ["call", "put"]], names=["maturity", "z", "type"]
    )
    rows = rows.to_frame(index=False).assign(underlying="ZED", exercise="american", spot=100.0, rate=0.04)
    z = rows.pop("z")
    rows["strike"] = (100 * np.exp(0.3 * z * np.sqrt(rows["maturity"]))).round(1)
    prices = gl.price(rows.assign(volatility=0.3 - 0.02 * z, **terms), dividends=dividends, **PRICE_ONLY)["price"]
    return rows.assign(bid=(prices - spread).clip(0), ask=prices + spread)


def inside(quotes, fit, **options):
    return (gl.price(quotes, surface=fit, outputs=["quote_miss"], **options)["quote_miss"] == 0).mean()


@pytest.mark.parametrize("model", ["surface", "svi", "flat"])
@pytest.mark.parametrize("borrow", [0, 0.5])
def test_a_stale_spot_is_a_basis_and_a_borrow_cost_is_a_yield(model, borrow):
    quotes = chain(dividend_yield=borrow).assign(spot=100.4)
    fit = gl.calibrate(quotes, model=model, carry="implied")
    np.testing.assert_allclose(fit["implied_spot"], 100, atol=5e-3)
    np.testing.assert_allclose(fit["spot_basis"], 100 / 100.4 - 1, atol=5e-5)
    np.testing.assert_allclose(fit["dividend_yield"], borrow, atol=3e-3)
    assert list(fit)[list(fit).index("message") + 1 :][:3] == ["spot_basis", "implied_spot", "atm_volatility"]
    assert model == "flat" or inside(quotes, fit) > 0.97


def test_noise_in_the_shortest_forwards_is_no_yield():
    quotes = chain()
    moved = np.random.default_rng(1).normal(0, 0.01, len(DAYS)).repeat(18) * np.where(quotes["type"] == "call", 1, -1)
    fit = gl.calibrate(quotes.assign(bid=(quotes["bid"] + moved).clip(0), ask=quotes["ask"] + moved), model="surface")
    assert fit["dividend_yield"].abs().max() < 0.02


def test_a_dividend_that_the_table_lacks_comes_through_and_is_named():
    quotes = chain(dividends={"underlying": ["ZED"], "time": [20 / 365], "amount": [1.5]}, exercise="european")
    fit = gl.calibrate(quotes := quotes.assign(exercise="european"), model="surface")
    np.testing.assert_allclose(fit["dividend_yield"] * fit["maturity"], [0] * 3 + [0.0151] * 4, atol=3e-4)
    assert "falls by about 1.5" in fit["message"][3] and "dividend" in fit["message"][3]
    assert inside(quotes, fit) > 0.97


def test_the_basis_holds_only_for_the_spot_that_was_fitted(caplog):
    fit = gl.calibrate(chain().assign(spot=103), model="surface")
    assert "2.9% below the one given for ZED" in caplog.text and "2.9% below" in fit["message"][0]
    put = {"underlying": "ZED", "type": "put", "exercise": "american", "strike": 110, "maturity": 0.4, "rate": 0.04}
    rows = put | {
        "spot": [103, 100, 103, 103],
        "type": ["put", "put", "stock", "put"],
        "dividend_yield": [None, None, None, 0],
    }
    results = gl.price(rows, surface=fit).to_pandas()
    ratio = 1 + fit["spot_basis"][0]
    np.testing.assert_allclose(results["used_spot_basis"], [ratio - 1, 0, 0, 0])
    assert "taken as they are" in caplog.text and results["price"][2] == 103
    stale, fresh = results.iloc[0], results.iloc[1]
    found = [stale["price"], stale["delta"] / ratio, stale["gamma"] / ratio**2, stale["boundary"][0] * ratio]
    np.testing.assert_allclose(found, [fresh["price"], fresh["delta"], fresh["gamma"], fresh["boundary"][0]], rtol=1e-3)
    down, up = gl.sweep(put | {"spot": 103}, surface=fit, spot_shift=[-0.005, 0.005], **PRICE_ONLY)["price"].to_numpy()
    assert (up - down) / 1.03 == pytest.approx(stale["delta"], abs=1e-3)
    implied = gl.implied(put | {"spot": 103, "market_price": stale["price"]}, surface=fit)["implied_volatility"][
        0
    ].as_py()
    assert implied == pytest.approx(stale["used_volatility"], abs=1e-4)


@pytest.mark.parametrize(("days", "column"), [(1, "spot_basis"), (90, "dividend_yield")])
def test_one_expiry_cannot_tell_and_says_so(days, column):
    fit = gl.calibrate(
        quotes := chain([days], exercise="european").assign(spot=100.3, exercise="european"), model="surface"
    )
    assert [name for name in ("spot_basis", "dividend_yield") if fit[name][0] != 0] == [column]
    assert "One expiry cannot tell" in fit["message"][0] and inside(quotes, fit) == 1


@pytest.mark.parametrize("exercise", ["european", "american"])
def test_each_expiry_of_a_futures_chain_has_its_own_future(exercise):
    terms = {"underlying_type": "future", "exercise": exercise}
    quotes = pd.concat([chain([36], **terms), chain([146], spot=94.0, **terms)]).assign(**terms)
    fit = gl.calibrate(quotes, model="surface")
    np.testing.assert_allclose(fit["forward"], [100, 94], atol=0.01)
    assert set(fit["message"]) == {""} and inside(quotes, fit) == 1


@pytest.mark.parametrize("seed", [*range(6), 9, 133, 193])
def test_a_thin_chain_is_fitted_no_worse_than_by_its_flat_volatility(seed):
    random = np.random.default_rng(seed)
    terms = {"maturity": [7 / 365, 0.25, 0.5], "strike": [5, 7.5, 15, 17.5, 20, 22.5, 25, 35], "type": ["call", "put"]}
    quotes = pd.DataFrame({name: random.choice(values, 14) for name, values in terms.items()}).drop_duplicates()
    quotes = quotes.assign(exercise="american", spot=21.3, rate=0.04)
    prices = gl.price(quotes.assign(volatility=(level := random.uniform(0.1, 0.6))), **PRICE_ONLY)["price"]
    below, above = random.uniform(0.1, 2, (2, len(quotes)))
    quotes = quotes.assign(bid=(prices - below).clip(0), ask=prices + above).query("bid > 0")
    fit = gl.calibrate(quotes, model="surface")
    assert inside(quotes, fit) == 1
    assert fit["atm_volatility"].max() < 3 * level + 0.2


def test_quotes_that_break_a_bound_are_counted_apart():
    quotes = chain([30, 65])
    adjusted = quotes[quotes["type"] == "call"][:3].assign(strike=[10, 20, 30], bid=1.0, ask=1.2)
    fit = gl.calibrate(pd.concat([quotes, adjusted]), model="surface")
    assert (list(fit["quotes_out_of_bounds"]), list(fit["inside_spread"])) == ([3, 0], [1, 1])


def test_quote_miss():
    call = {
        "type": "call",
        "exercise": "european",
        "spot": 100,
        "strike": 100,
        "maturity": 0,
        "rate": 0,
        "volatility": 0.2,
    }
    quotes = {"strike": 95, "bid": [4, 3, 6, None, 6, 7], "ask": [6, 4.5, 7, None, 0, 6]}
    results = gl.price(call | quotes, outputs=["price", "quote_miss"])
    assert results["quote_miss"].to_pylist() == [0, 0.5, -1, None, -1, None]
    assert set(results["status"].to_pylist()) == {"ok"}


@pytest.mark.parametrize("output", ["fit.parquet", "fit.csv", "parts"])
def test_a_chain_in_parts_gives_the_fit_of_the_whole(command, output):
    names = [
        chain([30, 65]).assign(underlying=name, spot=spot) for name, spot in zip("CAB", (100, 100.2, 99.9), strict=True)
    ]
    quotes = pd.concat(names).sample(frac=1, random_state=0)
    quotes.to_parquet("chain.parquet", index=False)
    assert command(f"calibrate chain.parquet --model surface --part-rows 30 -o {output}").code == 0
    whole = gl.calibrate(quotes, model="surface")
    assert gl.read_book(output)["underlying"].to_pylist() == list(whole["underlying"])
    np.testing.assert_allclose(
        *(gl.price(quotes, surface=fit, **PRICE_ONLY)["price"] for fit in (output, whole)), atol=1e-7
    )


def test_local_volatility_takes_a_fit_of_very_high_volatilities():
    terms = pd.MultiIndex.from_product(
        [[0.1, 0.4, 1.2], [0.5, 1, 1.5, 2.5, 5], ["call", "put"]], names=["maturity", "strike", "type"]
    )
    rows = terms.to_frame(index=False).assign(exercise="american", spot=1.2, rate=0.04)
    prices = gl.price(rows.assign(volatility=1.5 + 0.1 * np.log(rows["strike"] / 1.2) ** 2), **PRICE_ONLY)["price"]
    fit = gl.calibrate(rows.assign(bid=(0.95 * prices - 0.01).clip(0), ask=1.05 * prices + 0.01), model="surface")
    results = gl.price(rows[::3].assign(volatility_model="local"), surface=fit, **PRICE_ONLY)
    assert set(zip(results["status"], results["message"], strict=True)) == {("ok", "")}
