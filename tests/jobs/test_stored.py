"""What release 0.1.0 stored, in format 1."""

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
    pd.testing.assert_series_equal(pd.read_parquet("today.parquet").dtypes, stored.dtypes)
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
