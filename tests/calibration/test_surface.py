import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpu_lattice as gl
from gpu_lattice._calibration import calendar, surface
from gpu_lattice._calibration.svi import Smile
from tests.books import PRICE_ONLY, book_of, reference
from tests.calibration.chains import chain, worst_butterfly

DIVIDENDS = {"dividends": {"underlying": ["A"] * 4, "time": [0.1, 0.35, 0.6, 0.85], "amount": [0.8] * 4}}


def fitted(quotes, **options):
    return gl.calibrate(quotes, **{"model": "surface"} | options)


def read(quotes, table, **tables):
    return gl.price(quotes, surface=table, outputs=["price", "vega"], **tables)


@pytest.mark.parametrize(("borrow", "level", "tables"), [(0.03, 0.3, {}), (0.4, 0.6, {}), (-0.01, 0.25, DIVIDENDS)])
def test_a_hidden_borrow_cost_and_smile_come_back(borrow, level, tables):
    quotes = chain(1, borrow, level, **tables)
    table = fitted(quotes, **tables)
    np.testing.assert_allclose(table["dividend_yield"], borrow, atol=0.002)
    results = read(quotes, table, **tables)
    # A cent of noise hides 0.003 of volatility wherever vega is under about 3.
    known = quotes["strike"].between(80, 120) & (results.groupby(["maturity", "strike"])["vega"].transform("max") > 3)
    assert known.sum() > 120
    np.testing.assert_allclose(results["used_volatility"][known], quotes["truth"][known], atol=0.003)
    inside = results["price"].between(quotes["bid"], quotes["ask"])[quotes["bid"] > 0]
    np.testing.assert_allclose(table["inside_spread"], inside.groupby(quotes["maturity"]).mean())
    assert inside.mean() > 0.99


HARD = {
    "noise beyond the spreads": lambda: chain(noise=0.15),
    "three strikes": lambda: chain(strikes=[95, 100, 105]),
    "variance that falls a little": lambda: pd.concat([chain(days=[91]), chain(days=[100], level=0.27)]),
    "a huge volatility": lambda: chain(level=2, days=[30, 700]),
    "a day and ten years": lambda: chain(days=[1, 3650], strikes=np.arange(90.0, 110)),
}


@pytest.mark.parametrize("case", HARD)
def test_prices_from_the_table_offer_no_arbitrage(case):
    table = fitted(HARD[case]().reset_index(drop=True))
    assert table["volatility"].notna().all()
    assert not table[["butterfly_arbitrage", "calendar_arbitrage"]].any(axis=None)
    assert worst_butterfly(table) < 1

    # At equal strike over forward, a later call is worth no less.
    years = np.geomspace(table["maturity"].min(), table["maturity"].max(), 25)[:, None]
    forwards = np.exp(np.interp(years, table["maturity"], np.log(table["forward"])))
    moneyness = np.exp(np.linspace(-3, 3, 121))
    terms = {"maturity": years + 0 * moneyness, "spot": forwards + 0 * moneyness, "strike": forwards * moneyness}
    book = {name: values.ravel() for name, values in terms.items()} | {"underlying": "A", "type": "call"}
    book |= {"exercise": "european", "rate": 0, "dividend_yield": 0}
    calls = gl.price(book, surface=table, **PRICE_ONLY)["price"].to_numpy().reshape(len(years), -1) / forwards
    assert np.diff(calls, axis=0).min() > -1e-5
    for smile in table.itertuples():
        slopes = np.diff(smile.volatility**2 * smile.maturity) / np.diff(np.log(smile.strike))
        assert np.abs(slopes[[0, -1]]).max() <= 2


def test_the_flags_see_arbitrage_that_is_there(monkeypatch):
    def spoilt(slices):
        (k, prices), (later_k, later_prices) = calendar.fit_in_turn(slices)
        return [(k, prices * (1 + 0.05 * np.sin(150 * k))), (later_k, 0.3 * later_prices)]

    monkeypatch.setattr(surface, "fit_in_turn", spoilt)
    table = fitted(chain(days=[91, 182]))
    assert (table["butterfly_arbitrage"][0], list(table["calendar_arbitrage"])) == (True, [False, True])


def test_a_flat_market_gives_a_flat_surface():
    quotes = chain().drop(columns=["bid", "ask"])
    quotes["market_price"] = gl.price(quotes.assign(volatility=0.3), **PRICE_ONLY)["price"]
    table = fitted(quotes)
    between = book_of(*({"strike": strike, "maturity": years} for strike in (80, 101, 120) for years in (0.1, 0.7, 3)))
    results = gl.price(between.assign(underlying="A", volatility=np.nan), surface=table, **PRICE_ONLY)
    np.testing.assert_allclose(results["used_volatility"], 0.3, atol=1e-3)
    assert table["inside_spread"].isna().all()


def test_bad_quotes_are_left_out_or_outvoted_and_counted():
    quotes = chain(days=[182], strikes=np.arange(70, 135, 2.5))
    clean, spoilt = read(quotes, fitted(quotes))["used_volatility"], quotes.copy()
    spoilt.loc[[19, 26], ["bid", "ask"]] += np.array([[0.6], [-0.5]])
    spoilt.loc[20, "bid"] += 1
    spoilt.loc[[21, 22], "ask"] = [np.nan, 0]
    spoilt.loc[23, "bid"] = 0
    spoilt.loc[0, ["bid", "ask"]] = [5, 6]
    table = fitted(pd.concat([spoilt, *[spoilt.loc[[19]]] * 30], ignore_index=True)).iloc[0]
    for words in ("30 repeated", "2 one-sided", "1 crossed", "1 without a bid", "1 that no volatility reaches"):
        assert words in table["message"]
    assert (table["quotes_left_out"], table["quotes_outvoted"]) == (35, 2)
    np.testing.assert_allclose(np.interp(quotes["strike"], table["strike"], table["volatility"]), clean, atol=1e-3)


def test_a_bad_expiry_or_underlying_does_not_stop_the_rest():
    wild, broken = chain(days=[60], level=1.2), chain(name="B").assign(spot=-1.0)
    table = fitted(pd.concat([chain(), wild, broken, chain(days=[30]).assign(maturity=-0.1)], ignore_index=True))
    assert list(table["status"] == "ok") == [False, True, False, True, True, True, *[False] * 4]
    assert "out of order" in table["message"][2]
    assert "spot is -1" in table["message"][6]
    assert table["inside_spread"].min() > 0.99
    assert fitted(broken[:0]).empty
    assert set(fitted(broken)["status"]) == {"no_solution"}


def test_a_fit_that_misses_most_quotes_says_so():
    table = fitted(chain(days=[182]).assign(spot=1000.0)).iloc[0]
    assert (table["status"], "Check the spot" in table["message"]) == ("inaccurate", True)


def test_an_expiry_without_pairs_borrows_its_carry():
    quotes = chain()
    table = fitted(quotes[(quotes["maturity"] != 91 / 365) | (quotes["type"] == "put")])
    assert list(table["message"].str.contains("borrowed")) == [False, True, False, False]
    np.testing.assert_allclose(table["dividend_yield"], 0.03, atol=0.002)
    puts = fitted(quotes.query("type == 'put'").assign(dividend_yield=0.03))
    assert puts["message"].str.contains("the one given").all()
    assert list(puts["dividend_yield"]) == [0.03] * 4


@pytest.mark.parametrize("model", ["flat", "svi", "surface"])
def test_any_model_takes_either_carry(model):
    quotes = chain(days=[182], strikes=np.arange(90, 112, 2.5))
    implied, given = (fitted(quotes, model=model, carry=carry).iloc[0] for carry in ("implied", "given"))
    assert implied["dividend_yield"] == pytest.approx(0.03, abs=0.002)
    assert given.get("dividend_yield", 0) == 0
    assert implied["fit_error"] < given["fit_error"]


def test_a_surfaces_yield_comes_between_the_books_and_the_markets(caplog):
    table = {"underlying": "A", "maturity": [1, 2], "volatility": 0.3, "dividend_yield": [0.02, 0.04]}
    market = {"underlying": ["A", "B"], "dividend_yield": 0.09}
    changes = [{"maturity": 0.5}, {"maturity": 1.5}, {"maturity": 3}, {"dividend_yield": 0.01}, {"underlying": "B"}]
    book = book_of(*({"underlying": "A"} | change for change in changes))
    found = gl.price(book, surface=table, market=market, **PRICE_ONLY)["used_dividend_yield"]
    np.testing.assert_allclose(found, [0.02, 0.05 / 1.5, 0.04, 0.01, 0.09])
    with caplog.at_level(logging.WARNING):
        found = gl.price(book[:1], surface=table | {"dividend_yield": ["high", "low"]}, market=market, **PRICE_ONLY)
    assert (found["used_dividend_yield"][0], "is not read" in caplog.text) == (0.09, True)


def test_processes_give_the_same_table(monkeypatch):
    quotes = pd.concat([chain(seed, name=name, days=[30, 91]) for seed, name in enumerate("ABC")], ignore_index=True)
    alone = fitted(quotes, threads=1)
    monkeypatch.setattr(surface, "_SMILES_WORTH_PROCESSES", 1)
    np.testing.assert_allclose(
        *(np.concatenate(each["volatility"]) for each in (alone, fitted(quotes, threads=2))), 1e-4
    )


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_a_stored_surface_prices_and_reports(command, kind):
    quotes = chain(name="<b>A</b>", noise=0.05)
    quotes.drop(columns="truth").to_parquet("quotes.parquet")
    assert command(f"calibrate quotes.parquet --model surface -o surface.{kind}").code == 0
    between = quotes.assign(maturity=quotes["maturity"] * 1.2)
    np.testing.assert_allclose(*(read(between, table)["price"] for table in (f"surface.{kind}", fitted(quotes))), 1e-9)
    assert command(f"report surface.{kind}").code == 0
    page = Path("report.html").read_text()
    assert all(words in page for words in ("Inside the spread", "Term structure", "Worst misses", "&lt;b&gt;A"))
    assert (page.count("<svg"), "<b>A" in page) == (7, False)


def test_svi_keeps_to_lees_bound_and_a_positive_density():
    steep = chain(days=[30], noise=0.1).eval("market_price = (bid + ask) / 2")
    for quotes, error in ((reference("svi_wings"), 0.0015), (steep, 0.05)):
        fit = gl.calibrate(quotes, model="svi").iloc[0]
        smile = Smile(*(fit[f"svi_{name}"] for name in Smile._fields))
        assert (smile.b * (1 + abs(smile.rho)) <= 2, fit["fit_error"] < error) == (True, True)
        assert not smile.has_butterfly_arbitrage(np.linspace(-10, 10, 20_000))
    vogts = Smile(-0.0410, 0.1331, 0.3060, 0.3586, 0.4153).without_arbitrage()
    assert not vogts.has_butterfly_arbitrage(np.linspace(-10, 10, 20_000))
