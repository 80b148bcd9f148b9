import numpy as np
import pandas as pd
import pytest

import gpu_lattice as gl
from bench.books import CURVE, standard_book, wide_book
from tests.books import PRICE_ONLY, PUT, assert_same_results, book_of, mixed_book


def test_a_sweep_is_the_book_priced_under_each_scenario(backend):
    book = wide_book(12)
    options = {"backend": backend, "outputs": ["price", "delta", "vega", "boundary"]}
    swept = gl.sweep(book, volatility=[0.2, 0.4], rate_shift=[0.01], spot_shift=[-0.1, 0, 0.15], **options)
    assert list(swept.index) == list(book.index.repeat(6))
    assert list(swept["scenario"][:7]) == [0, 1, 2, 3, 4, 5, 0]
    moved = swept[list(book.columns)].assign(spot=100 * (1 + swept["spot_shift"]), rate=swept["rate"] + 0.01)
    expected = gl.price(moved, **options)
    for name, within in {"price": 2e-3, "delta": 3e-4, "vega": 0.1}.items():
        np.testing.assert_allclose(swept[name], expected[name], atol=within)
    np.testing.assert_allclose(np.stack(swept["boundary"].dropna()), np.stack(expected["boundary"].dropna()), rtol=1e-9)
    base = gl.price(book, backend=backend, **PRICE_ONLY)["price"].repeat(6)
    np.testing.assert_allclose(swept["price"] - swept["price_change"], base, atol=1e-10)
    assert list(swept["input_volatility"]) == list(book["volatility"].repeat(6))


def test_ladders_are_the_same_on_every_build(compiled):
    options = {"spot_shift": [-0.2, 0, 0.1], "outputs": ["price", "gamma"]}
    book = standard_book(9)
    assert_same_results(gl.sweep(book, **options, **compiled.keywords), gl.sweep(book, backend="numpy", **options))


def test_every_kind_of_contract_sweeps():
    book = mixed_book(1)
    swept = gl.sweep(book, spot_shift=[0, -0.4], days=[0, 30], curve=CURVE, **PRICE_ONLY)
    assert set(swept["status"]) <= {"ok", "expired"}
    np.testing.assert_allclose(swept["price_change"][::4], 0, atol=1e-3)


def test_time_passes_for_every_date():
    today = book_of(
        {
            "exercise": "bermudan",
            "exercise_times": [0.1, 0.6],
            "dividend_times": [0.15, 0.7],
            "dividend_amounts": [1, 2],
        },
        {"payoff": "asian", "exercise": "european", "fixing_times": [0.1, 0.7, 1.0]},
        {"payoff": "asian", "exercise": "european", "past_weight": 0.2, "past_average": 90.0},
        {"knock": "in", "lower_barrier": 90.0, "monitoring_times": [0.1], "rebate": 2.0},
        {"maturity": 0.2},
        {"maturity": 0.1},
    )
    later = book_of(
        {"exercise": "bermudan", "exercise_times": [0.4], "dividend_times": [0.5], "dividend_amounts": [2]},
        {
            "payoff": "asian",
            "exercise": "european",
            "fixing_times": [0.5, 0.8],
            "past_weight": 1,
            "past_average": 100.0,
        },
        {"payoff": "asian", "exercise": "european", "past_weight": 0.4, "past_average": 95.0},
    ).assign(maturity=0.8)
    swept = gl.sweep(today, days=[73], outputs=["price", "delta"])
    np.testing.assert_allclose(swept[["price", "delta"]][:3], gl.price(later)[["price", "delta"]], atol=5e-3)
    assert list(swept["price"][3:]) == pytest.approx([2 * np.exp(-0.04), 5, 0], abs=1e-4)
    assert swept["status"][5] == "expired"


def test_named_scenarios_and_sums(command):
    book = book_of(
        {"desk": "b", "quantity": 2},
        {"desk": "a", "quantity": -1},
        {"desk": "b", "quantity": 5},
        {"desk": "c", "spot": -1.0},
    )
    scenarios = pd.DataFrame({"scenario": ["crash", "calm"], "spot_shift": [-0.2, None], "volatility": [0.6, None]})
    long = gl.sweep(book, scenarios=scenarios, **PRICE_ONLY)
    assert list(long["price"][:2]) == pytest.approx(
        list(gl.price(book_of({"spot": 80.0, "volatility": 0.6}, {}))["price"])
    )
    book.to_parquet("book.parquet")
    scenarios.to_csv("scenarios.csv", index=False)
    assert command("sweep book.parquet --scenarios scenarios.csv --by desk --part-rows 2 -o sums.parquet").code == 3
    for sums in (gl.sweep(book, scenarios=scenarios, by=["desk"]), pd.read_parquet("sums.parquet")):
        assert list(sums["desk"] + sums["scenario"]) == ["acrash", "acalm", "bcrash", "bcalm", "ccrash", "ccalm"]
        assert list(sums["position_change"][:4]) == pytest.approx(np.outer([-1, 7], long["price_change"][:2]).ravel())
        assert list(sums["failed"]) == [0, 0, 0, 0, 1, 1]


def test_the_command_streams_what_the_function_returns(command):
    book = standard_book(30).drop(columns="volatility")
    book.to_parquet("book.parquet")
    assert (
        command(
            "sweep book.parquet -o out --volatility 0.10:0.30:0.1 --spot-shift=-0.1,0 --part-rows 40 --outputs price"
        ).code
        == 0
    )
    expected = gl.sweep(book, volatility=[0.1, 0.2, 0.3], spot_shift=[-0.1, 0], **PRICE_ONLY).reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_parquet("out"), expected, check_dtype=False)
    assert expected["price_change"].isna().all()


def test_a_scenario_can_fail_a_row():
    assert gl.sweep(PUT, volatility_shift=[-0.4, 0])["status"].to_pylist() == ["invalid", "ok"]


@pytest.mark.parametrize(
    ("axes", "words"),
    [
        ({}, "needs either"),
        ({"volatility": []}, "0 points"),
        ({"volatility": "0.6:0.1:0.05"}, "rising"),
        ({"volatility": "0.1:0.6:0"}, "step above 0"),
        ({"volatility": "0:1:1e-12"}, "limit is 100,000"),
        ({"volatility": "0:1:0.001", "days": range(1000)}, "limit is 100,000"),
        ({"volatility": "10:30:10"}, "looks like percent"),
        ({"volatility": "low"}, "Give numbers"),
        ({"spot_shift": [-1]}, "spot_shift holds -1"),
        ({"days": [np.nan]}, "days holds nan"),
        ({"scenarios": {"scenario": ["a", "a"], "days": [1, 2]}}, "more than once"),
        ({"scenarios": {"scenario": ["a"], "days": [1], "spot_shok": [0.1]}}, "spot_shok"),
        ({"days": [1], "by": ["desk"]}, "by names 'desk'"),
    ],
)
def test_a_grid_that_is_refused(axes, words):
    with pytest.raises(gl.BookError, match=words):
        gl.sweep(PUT, **axes)


def test_a_sum_says_that_contracts_expired():
    sums = gl.sweep(book_of({"maturity": 0.02}), days=[7, 8], by="type")
    assert list(sums["expired"]) == [0, 1]
    assert "count as 0" in sums["message"][1]
