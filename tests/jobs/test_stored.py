"""What releases 0.1.0 and 0.2.0 stored, in format 1."""

import shutil

import numpy as np
import pandas as pd
import pytest

import gpu_lattice as gl
from tests.books import DATA, PRICE_ONLY
from tests.jobs.runs import contents

TODAY = "--valuation-date 2026-03-20"
ON_ITS_SURFACE = [
    0.2769757978605567,
    0.26696874928565056,
    0.2588321123085825,
    0.25264285498975414,
    0.24840120924327036,
    0.2460217129959793,
]


@pytest.fixture
def stored(command):
    shutil.copytree(DATA / "format_1", ".", dirs_exist_ok=True)
    return pd.read_parquet("results.parquet")


def test_results_open_and_have_todays_columns(stored, command):
    assert command("report results.parquet").code == 0
    assert command(f"price book.csv {TODAY} -o today.parquet").code == 0
    pd.testing.assert_series_equal(pd.read_parquet("today.parquet").dtypes[: len(stored.columns)], stored.dtypes)
    np.testing.assert_allclose(gl.price(gl.read_book("results.parquet"))["price"], stored["price"], atol=1.2e-3)


def test_a_surface_gives_the_volatilities_that_it_gave(stored):
    book = gl.read_book("book.csv", column={"volatility": ""})
    results = gl.price(book, surface="surface.parquet", valuation_date="2026-03-20", **PRICE_ONLY)
    np.testing.assert_allclose(results["used_volatility"], ON_ITS_SURFACE, rtol=1e-12)


def test_a_finished_run_opens_and_is_left_as_it_is(stored, command):
    before = contents("finished")
    assert command(f"price book.csv {TODAY} --resume -o finished").code == 0
    assert contents("finished") == before
    np.testing.assert_allclose(gl.read_book("finished")["price"], stored["price"], atol=1e-8)


def test_an_unfinished_run_resumes_with_no_numbers_of_the_old_version(stored, command):
    done = command(f"price book.csv {TODAY} --resume -o unfinished")
    assert (done.code, "version 0.1.0 wrote are priced again" in done.err) == (0, True)
    command(f"price book.csv {TODAY} --part-rows 2 -o fresh")
    assert contents("unfinished") == contents("fresh")
    np.testing.assert_allclose(pd.read_parquet("unfinished")["price"], stored["price"], atol=1.2e-3)


ON_ITS_MARKET = f"--market market.csv --dividends dividends.csv --curve curve.csv --surface surface.parquet {TODAY}"


@pytest.fixture
def stored_by_0_2(command):
    shutil.copytree(DATA / "format_1_release_0.2.0", ".", dirs_exist_ok=True)
    return pd.read_parquet("results.parquet")


def test_a_fitted_surface_prices_as_it_did(stored_by_0_2, command):
    assert command(f"price book.csv {ON_ITS_MARKET} -o today.parquet").code == 0
    today = pd.read_parquet("today.parquet")
    assert list(today)[: len(stored_by_0_2.columns)] == list(stored_by_0_2)
    for name in ("used_volatility", "used_dividend_yield", "used_rate", "used_spot"):
        np.testing.assert_allclose(today[name], stored_by_0_2[name], rtol=1e-12)
    np.testing.assert_allclose(today["price"], stored_by_0_2["price"], atol=1e-8)
    assert command("report surface.parquet").code == 0


@pytest.mark.parametrize("name", ["results.parquet", "results.csv"])
def test_results_on_a_market_are_summed_compared_and_reported(stored_by_0_2, command, name):
    assert gl.risk(name)["position_value"][0].as_py() == pytest.approx(stored_by_0_2["position_value"].sum())
    command(f"price book.csv {ON_ITS_MARKET} -o today.parquet")
    assert gl.compare(name, "today.parquet", by=[])["change"][0].as_py() == pytest.approx(0, abs=1e-4)
    assert command(f"report {name}").code == 0


def test_an_unfinished_run_on_a_market_resumes(stored_by_0_2, command):
    assert command(f"price book.csv {ON_ITS_MARKET} --resume -o unfinished").code == 0
    for results in (pd.read_parquet("unfinished"), gl.read_book("unfinished").to_pandas()):
        np.testing.assert_allclose(results["price"], stored_by_0_2["price"], atol=1e-8)
    assert gl.risk("unfinished")["position_value"][0].as_py() == pytest.approx(stored_by_0_2["position_value"].sum())
