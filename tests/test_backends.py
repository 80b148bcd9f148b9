"""Every build of the kernels against NumPy, and rows against their neighbours."""

import logging
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import gpu_lattice as gl
from gpu_lattice._backends import native
from tests.books import PRICE_ONLY, assert_same_results, book_of, scale, wide_book

METHODS = [{}, {"method": "crr", "steps": 203}, {"method": "trinomial_half", "steps": 61}]


@pytest.mark.parametrize("options", METHODS)
def test_compiled_kernels_match_numpy(compiled, options):
    book = wide_book(45)
    options = options | ({"outputs": ["price", "delta", "gamma", "theta"]} if options else {})
    assert_same_results(compiled(book, **options), gl.price(book, backend="numpy", **options))


@pytest.mark.parametrize("steps", [1, 2, 3, 7, 8, 9])
@pytest.mark.parametrize("method", ["jarrow_rudd", "trinomial"])
def test_trees_shorter_than_a_pass(compiled, method, steps):
    book, options = (
        book_of({}, {"spot": 50.0}, {"type": "call"}),
        {"method": method, "steps": steps, "outputs": ["price", "gamma"]},
    )
    assert_same_results(compiled(book, **options), gl.price(book, backend="numpy", **options))


@pytest.mark.parametrize("options", METHODS)
def test_a_row_does_not_depend_on_the_others(price, options):
    book = wide_book(150, seed=1)
    together = price(book, threads=1, **options, **PRICE_ONLY)["price"]
    shuffled = price(book.sample(frac=1, random_state=0), threads=3, **options, **PRICE_ONLY)["price"].sort_index()
    alone = pd.concat([price(book[row : row + 1], **options, **PRICE_ONLY)["price"] for row in range(20)])
    for other in (shuffled, alone):
        rows = slice(len(other))
        np.testing.assert_allclose(other / scale(book)[rows], (together / scale(book))[rows], rtol=0, atol=1e-12)


def test_a_named_back_end_never_falls_back(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    gl._backends.load.cache_clear()
    with pytest.raises(gl.BackendError, match="cuda12 or cuda13"):
        gl.price(book_of(), backend="cuda")


def test_numpy_serves_with_a_note_when_nothing_was_compiled(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(native, "find_spec", lambda name: None)
    gl._backends.load.cache_clear()
    with caplog.at_level(logging.WARNING):
        results = gl.price(book_of(), **PRICE_ONLY)
    gl._backends.load.cache_clear()
    assert results.attrs["gpu_lattice"]["backend"] == "numpy"
    assert "compiler" in caplog.text


def test_importing_touches_no_device():
    program = "import sys, gpu_lattice; gpu_lattice.price; sys.exit('cupy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
