import numpy as np
import pytest

import gpu_lattice as gl
from bench import quantlib
from bench.books import standard_book
from tests.books import GREEKS, PRICE_ONLY

BOOK = standard_book(40)
TERMS = {name: BOOK[name].to_numpy() for name in BOOK if name != "exercise"}


def test_black_scholes_broadcasts_and_meets_a_printed_value():
    # Fabra Soucheiron 2026, section 5.3
    terms = {"spot": 277.4, "strike": 280, "maturity": 0.2767, "volatility": 0.3236, "rate": 0.036}
    assert gl.analytic.black_scholes(type="call", **terms).price == pytest.approx(18.8969, abs=1e-4)
    assert gl.analytic.black_scholes(**terms | {"type": ["call", "put"], "spot": [[1], [2], [3]]}).vega.shape == (3, 2)
    engine = gl.price(BOOK.assign(exercise="european"), outputs=["price", *GREEKS])
    np.testing.assert_allclose(np.transpose(gl.analytic.black_scholes(**TERMS)), engine[["price", *GREEKS]])


@pytest.mark.parametrize("steps", [1, 58, 2001])
def test_the_binomial_sum_is_the_tree(steps):
    terms = TERMS | {"volatility": TERMS["volatility"] + 0.1}
    tree = gl.price(terms | {"exercise": "european"}, method="crr", steps=steps, **PRICE_ONLY)["price"]
    np.testing.assert_allclose(gl.analytic.binomial_sum(steps=steps, **terms), tree, atol=1e-7)


def test_barone_adesi_whaley_against_quantlib():
    expected = quantlib.prices(BOOK, lambda process, row: quantlib.ql.BaroneAdesiWhaleyApproximationEngine(process))
    np.testing.assert_allclose(gl.analytic.barone_adesi_whaley(**TERMS), expected, atol=2e-4)


def test_bad_input_is_an_error():
    with pytest.raises(ValueError, match="volatility is -1"):
        gl.analytic.black_scholes(**TERMS | {"volatility": -1})
    with pytest.raises(ValueError, match="arbitrage"):
        gl.analytic.binomial_sum(steps=1, **TERMS | {"volatility": 1e-4})
