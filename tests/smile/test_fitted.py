"""How the models read a surface that is joined by moneyness, as a fitted one is."""

import numpy as np
import pandas as pd
import pytest

import gpu_lattice as gl
from tests.books import PRICE_ONLY
from tests.smile.test_models import rows_of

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
