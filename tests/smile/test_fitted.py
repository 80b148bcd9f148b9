"""How the models read a surface that is joined by moneyness, as a fitted one is."""

import numpy as np
import pandas as pd
import pytest

import gpu_lattice as gl
from gpu_lattice._calibration import calendar, mixture
from tests.books import PRICE_ONLY
from tests.smile.test_models import MODELS, rows_of

MONEYNESS = np.linspace(-1.5, 1.5, 601)


def by_moneyness(years, forwards, volatility):
    smiles = [
        {"maturity": time, "forward": forward, "strike": forward * np.exp(MONEYNESS), "volatility": volatility(time)}
        for time, forward in zip(years, forwards, strict=True)
    ]
    return pd.DataFrame(smiles).assign(interpolation="moneyness")


def test_term_does_not_take_todays_volatility_from_the_far_wing_of_a_short_smile():
    def volatility(years):
        return 0.3 * (1 + 0.01 * MONEYNESS**2 / (0.3**2 * years)) ** 0.5

    surface = by_moneyness([2 / 365, 0.25, 2], [100] * 3, volatility)
    row = {"type": "call", "strike": 160.0, "maturity": 2}
    term, constant = (gl.price(rows_of(model, row), surface=surface).iloc[0] for model in ("term", "constant"))
    assert (term.status, term.message) == ("ok", "")
    assert term.theta == pytest.approx(constant.theta, rel=0.05)


@pytest.mark.parametrize(("growth", "status"), [(1.01, "ok"), (0.9, "inaccurate")])
def test_term_judges_variance_at_equal_moneyness_while_the_forward_drifts(growth, status):
    def volatility(years):
        return (0.3 - 0.15 * np.tanh(MONEYNESS)) * np.sqrt((growth if years > 1 else 1) / years)

    surface = by_moneyness([1, 1.1], [100, 90], volatility)
    row = gl.price(rows_of("term", {"maturity": 1.1}), surface=surface, **PRICE_ONLY).iloc[0]
    assert (row.status, row.message == "") == (status, status == "ok")


def barely_rising(years):
    """From one year on, the total variance of this skew all but stands still."""
    return (0.3 - 0.1 * np.tanh(2 * MONEYNESS)) * np.sqrt((1 + 0.02 * (years - 1)) / years)


@pytest.mark.parametrize("model", MODELS)
def test_futures_with_a_forward_for_each_expiry_reprice_without_a_message(model):
    surface = by_moneyness([1, 1.5], [100, 80], barely_rising)
    future = {"underlying_type": "future", "exercise": "european", "spot": 80.0, "maturity": 1.5}
    found, expected = (
        gl.price(rows_of(each, *(future | {"strike": k} for k in (65.0, 80.0, 95.0))), surface=surface, **PRICE_ONLY)
        for each in (model, "constant")
    )
    assert set(found["message"]) == {""}
    np.testing.assert_allclose(found["price"], expected["price"], atol=0.01)


@pytest.mark.parametrize("model", MODELS)
def test_a_drop_that_is_in_the_forwards_is_no_arbitrage(model):
    def volatility(years):
        return (0.3 - 0.1 * np.tanh(2 * MONEYNESS)) * np.sqrt((1 + 0.2 * (years - 1)) / years)

    row = {"rate": 0, "dividend_yield": 0, "maturity": 1.25, "dividend_times": [1.02], "dividend_amounts": [3.0]}
    surface = by_moneyness([1, 1.25], [100, 97], volatility)
    assert gl.price(rows_of(model, row), surface=surface, **PRICE_ONLY)["message"][0] == ""


def test_local_reports_arbitrage_in_a_wing_only_to_the_rows_that_feel_it():
    def volatility(years):
        return 0.2 + 0.2 * (years == 1) * np.maximum(MONEYNESS - 0.9, 0) ** 2 + 0.5 * MONEYNESS**2 / (1 + MONEYNESS**2)

    surface = by_moneyness([1, 1.05], [100, 100], volatility)
    call = {"type": "call", "exercise": "european", "rate": 0, "dividend_yield": 0, "maturity": 1.05}
    far_barrier = {"strike": 80.0, "knock": "out", "upper_barrier": 400.0}
    book = rows_of("local", call | {"strike": 80.0}, call | {"strike": 400.0}, call | far_barrier)
    messages = gl.price(book, surface=surface, tolerance=1e-3, **PRICE_ONLY)["message"]
    assert ["calendar arbitrage" in message for message in messages] == [False, True, True]


def test_the_work_for_an_expiry_does_not_grow_with_those_before_it(monkeypatch):
    def expiry(days):
        deviation, k = 0.3 * np.sqrt(1 + days / 365), np.linspace(-0.4, 0.4, 5)
        prices = mixture.black(k, np.full(5, deviation))
        return mixture.Slice(1 + days / 365, deviation, k, 0.99 * prices, 1.01 * prices, np.ones(5))

    aged, counted = mixture.Mixture.aged, []
    monkeypatch.setattr(mixture.Mixture, "aged", lambda self, share: counted.append(share) or aged(self, share))
    calendar.fit_in_turn([expiry(days) for days in range(60)])
    assert len(counted) < 4 * 60
