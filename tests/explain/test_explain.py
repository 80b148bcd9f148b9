"""The whole tree, state prices, and the two commands for looking at results."""

import re
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpu_lattice as gl
from bench.books import CURVE, standard_book
from gpu_lattice._explain.tree import BINOMIAL
from tests.books import PUT, book_of, mixed_book

# Fabra Soucheiron 2026
THREE_PERIODS = {"spot": 100, "strike": 100, "steps": 3, "up": 1.3, "down": 0.85, "rate": 0.03}
ESCROWED = {"dividend_model": "escrowed", "dividend_times": [0.3, 0.5, 1.0], "dividend_amounts": [2, 3, 1]}
KINDS = [
    {},
    {"dividend_yield": 0.08, "type": "call"},
    ESCROWED,
    ESCROWED | {"type": "call", "strike": 90.0},
    {"exercise": "bermudan", "exercise_times": [0.5]},
]


def test_the_worked_call():
    tree = gl.Tree.from_moves(type="call", exercise="european", **THREE_PERIODS)
    assert (tree.p_up, tree.price) == pytest.approx((0.4, 18.51514605))
    ledger = tree.ledger("UDU")
    assert list(ledger["shares"][:3]) == pytest.approx([0.693750589, 0.939507095, 0.877828054])
    assert list(ledger["cash"][:3]) == pytest.approx([-50.8599129, -84.334056, -80.0485437])


def test_the_worked_put():
    tree = gl.Tree.from_moves(type="put", exercise="american", **THREE_PERIODS)
    assert (tree.price, tree.shares[0][0], tree.cash[0][0]) == pytest.approx((11.01766498, -0.34395325, 45.4129897))
    early = tree.table().query("exercise and step < 3")
    assert early[["step", "ups", "value", "continuation"]].to_numpy().tolist() == [
        pytest.approx([2, 0, 27.75, 24.8374], abs=5e-5)
    ]
    assert [tree.stopping_step(path) for path in ("DDU", "dud", [True, True, True])] == [2, 3, 3]
    assert gl.Tree.from_moves(type="put", exercise="european", **THREE_PERIODS).price == pytest.approx(10.03, abs=5e-3)


def test_the_apple_call():
    apple = {
        "type": "call",
        "exercise": "european",
        "spot": 277.3,
        "strike": 280,
        "maturity": 101 / 365,
        "volatility": 0.3236483,
        "rate": 0.036,
    }
    assert gl.Tree(apple, steps=100).price == pytest.approx(18.8758, abs=1e-4)


@pytest.mark.parametrize("method", BINOMIAL)
def test_the_root_is_the_batch_price_under_either_numeraire(method):
    book = book_of(*KINDS)
    for (_, row), expected in zip(book.iterrows(), gl.price(book, method=method, steps=51)["price"], strict=True):
        tree = gl.Tree(row, method=method, steps=51)
        assert (tree.price, tree.price_with_share_numeraire()) == pytest.approx((expected, expected), abs=1e-9)


@given(
    kind=st.sampled_from(KINDS),
    volatility=st.floats(0.1, 1),
    rate=st.floats(-0.02, 0.1),
    spot=st.floats(60, 150),
    method=st.sampled_from(["crr", "tian"]),
)
def test_the_hedge_replicates_on_every_path(kind, method, **terms):
    tree = gl.Tree(PUT | kind | terms, steps=4, method=method)
    for path in product([True, False], repeat=4):
        ledger = tree.ledger(path)
        np.testing.assert_allclose(ledger["portfolio"], ledger["value"], atol=1e-9)
        sign = 1 if kind.get("type") == "call" else -1
        assert ledger["cash"].iloc[-1] == pytest.approx(
            max(sign * (ledger["spot"].iloc[-1] - kind.get("strike", 105)), 0), abs=1e-9
        )
    np.testing.assert_allclose([layer.sum() for layer in tree.arrow_debreu], np.exp(-terms["rate"] * tree.times))


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({}, {"steps": 5000}, "from 1 to 2,000"),
        ({}, {"steps": 4, "method": "trinomial"}, "Use one of: crr"),
        ({"knock": "out", "lower_barrier": 50}, {"steps": 4}, "barrier"),
        ({"volatility": 0.001}, {"steps": 4}, "arbitrage"),
        ({"spot": -1}, {"steps": 4}, "spot is -1"),
    ],
)
def test_a_tree_that_is_refused(change, options, words):
    with pytest.raises(gl.BookError, match=words):
        gl.Tree(PUT | change, **options)


def test_the_worked_state_prices():
    # Gomez-Selles 2019
    fair = gl.state_prices([3, 3.01], [[10, 1], [11, 1]])
    assert (list(fair.prices), fair.complete, fair.arbitrage) == (pytest.approx([0.01, 2.9]), True, None)
    unfair = gl.state_prices([2, 1], [[5, 1], [3, 0.5]])
    assert (unfair.prices, list(unfair.arbitrage)) == (None, pytest.approx([-0.5, 1]))


@given(assets=st.integers(1, 6), states=st.integers(1, 6), seed=st.integers(0, 1000), fair=st.booleans())
def test_a_market_has_state_prices_or_an_arbitrage(assets, states, seed, fair):
    random = np.random.default_rng(seed)
    payoffs = random.uniform(-1, 5, (assets, states)) * 10.0 ** random.integers(-3, 4, (assets, 1))
    prices = (
        payoffs @ random.uniform(0.05 if fair else -0.5, 1, states) * (1 if fair else random.uniform(0.9, 1.1, assets))
    )
    market = gl.state_prices(prices, payoffs)
    assert market.complete == (assets >= states)
    if market.arbitrage is None:
        assert (market.prices > 0).all()
        np.testing.assert_allclose(payoffs @ market.prices, prices)
    else:
        flows = market.arbitrage @ np.column_stack([-prices, payoffs])
        assert (not fair, flows.min() > -1e-9, flows.max() > 1e-9) == (True, True, True)


def test_explain(command):
    book_of({"id": "A1"}, {"id": "bad", "spot": -1.0}).to_parquet("book.parquet")
    done = command("explain book.parquet --id A1 --plot a.png")
    assert (done.code, Path("a.png").read_bytes()[1:4]) == (0, b"PNG")
    assert float(re.search(r"price +([\d.]+)", done.out)[1]) == pytest.approx(12.570331, abs=1e-3)
    for words in ("listed lattice", "early_exercise_premium", "Convergence", "shares", "*"):
        assert words in done.out
    unknown, bad = command("explain book.parquet --id A2"), command("explain book.parquet --id bad")
    assert (unknown.code, "such as: A1" in unknown.err, bad.code, "spot is -1" in bad.out) == (2, True, 3, True)


def test_explain_takes_every_kind_of_contract(command):
    others = book_of(
        {"payoff": "asian", "exercise": "european", "fixing_times": [0.5, 1]},
        {"payoff": "lookback"},
        {"maturity": 0.0},
        {"volatility": 0.0},
    )
    book = pd.concat([mixed_book(1)[::3], others], ignore_index=True)
    book.to_parquet("book.parquet")
    CURVE.to_csv("curve.csv", index=False)
    for row in range(1, len(book) + 1):
        done = command(f"explain book.parquet --curve curve.csv --row {row}" + " --plot a.svg" * (row % 3 == 1))
        assert (done.code, "hedge" in done.out, "nan" in done.out) == (0, True, False)


@pytest.mark.parametrize("results", ["results.parquet", "results.csv", "folder"])
def test_a_report_adds_up_and_keeps_text_as_text(command, results):
    attack = "<script>alert(1)</script>"
    book = book_of({"id": "deep", "spot": 60.0}, {"id": "near", "spot": 74.0}, {"id": attack}, {"type": attack}).assign(
        underlying=attack, quantity=1000
    )
    book.to_parquet("book.parquet")
    command(f"price book.parquet -o {results}")
    assert command(f"report {results} -o report.html").code == 0
    page = Path("report.html").read_text()
    assert f"Value<b>{gl.price(book)['position_value'].sum() / 1000:#.3g}k</b>without 1 failed row" in page
    assert "to exercise: 1" in page
    assert "of exercise: 1" in page
    assert "type is &#x27;&lt;script&gt;" in page
    assert not re.search("<script|http://|https://", page)


@pytest.mark.parametrize(
    ("run", "words"),
    [
        ("implied", "Implied smiles"),
        ("calibrate --model svi", "Fitted smiles"),
        ("calibrate", "Fits"),
        ("sweep --spot-shift=-0.1,0,0.1 --days 0,5 --outputs price", 'class="heat"'),
        ("sweep --spot-shift=-0.1,0.1 --by underlying", 'class="heat"'),
        ("price --outputs delta", "By maturity"),
    ],
)
def test_a_report_shows_what_the_results_hold(command, run, words):
    book = standard_book(40).assign(maturity=[0.5, 1] * 20, underlying="$A_$", volatility=0.3)
    book.assign(market_price=gl.price(book)["price"]).to_parquet("book.parquet")
    book[:0].assign(market_price=1.0).to_parquet("empty.parquet")
    for source, shown in (("book", True), ("empty", False)):
        command(f"{run} {source}.parquet -o results.parquet")
        assert command("report results.parquet").code == 0
        assert (words in Path("report.html").read_text()) == shown
    assert "not a book" in command("report book.parquet").err


def test_a_scenario_that_lost_a_position_is_not_ranked(command):
    book_of({"volatility": 0.08, "quantity": 1000, "strike": 100.0}, {"quantity": -100}).to_parquet("book.parquet")
    command("sweep book.parquet --volatility-shift=-0.1,-0.05,0 -o moved.parquet")
    command("report moved.parquet")
    page = Path("report.html").read_text()
    assert "Incomplete scenarios" in page
    assert "Best scenario<b>0</b>" in page


def test_a_call_is_due_for_exercise_the_day_before_its_dividend(command):
    call = {"type": "call", "spot": 150.0, "dividend_amounts": [5.0]}
    book_of(call | {"dividend_times": [1 / 365]}, call | {"dividend_times": [0.5]}).assign(
        rate=0.01, maturity=0.5, volatility=0.2
    ).to_parquet("book.parquet")
    command("price book.parquet -o results.parquet")
    command("report results.parquet")
    assert "to exercise: 1" in Path("report.html").read_text()


def test_explain_gives_dates_supported_digits_and_no_boundary_out_of_reach(command):
    call = {"type": "call", "dividend_yield": 1e-5, "dividend_dates": "2026-06-01", "dividend_amounts": 0.01}
    book_of(call, {}).drop(columns="maturity").assign(expiry="2027-03-19").to_csv("book.csv", index=False)
    call, put = (command(f"explain book.csv --row {row} --valuation-date 2026-03-20").out for row in (1, 2))
    assert re.search(r"dividend_dates +2026-06-01", call)
    assert re.search(r"early exercise +not exercised", call)
    assert "ending on 2027-03-19" in put
    assert re.search(r"price +12\.\d{3,5}\n", put)
