"""Each move of a scenario, against `price` on inputs that were moved by hand."""

import numpy as np
import pandas as pd
import pytest

import gpu_lattice as gl

TODAY, SPOT = "2026-03-18", 100.0
STRIKES = np.arange(40.0, 221, 2)
SURFACE = pd.DataFrame(
    [
        {"maturity": years, "strike": k, "volatility": 0.28 + 0.02 * years - 0.1 * x + 0.1 * x**2}
        for years in (0.1, 0.5, 1)
        for k, x in zip(STRIKES, np.log(STRIKES / SPOT), strict=True)
    ]
).assign(underlying="ZED")
DIVIDENDS = pd.DataFrame({"underlying": "ZED", "date": ["2026-03-20", "2026-06-19"], "amount": [1.0, 1.5]})
EVENTS = pd.DataFrame({"underlying": ["ZED"], "date": "2026-04-20", "timing": "after_close", "move": 0.04})
CLOCKS = {"actual": {}, "trading": {"clock": "trading", "events": EVENTS}}
MODELS = pytest.mark.parametrize(
    ("model", "clock"), [(model, clock) for model in ("constant", "term", "local") for clock in CLOCKS]
)


def book(model="constant", **more):
    terms = {"type": ["put", "call"], "strike": [105.0, 93.0], "maturity": [0.5, 0.3], "exercise": "american"}
    shared = {"underlying": "ZED", "spot": SPOT, "rate": 0.04, "dividend_yield": 0.0, "volatility_model": model}
    return pd.DataFrame(terms | shared | more)


def market(clock="actual", **more):
    usual = {"valuation_date": TODAY, "surface": SURFACE, "dividends": DIVIDENDS, "outputs": ["price"], "threads": 1}
    return usual | CLOCKS[clock] | more


def assert_same(swept, priced, within=3e-3):
    assert set(swept["status"]) == set(priced["status"]) == {"ok"}
    assert list(swept["price"]) == pytest.approx(list(priced["price"]), abs=within)


@MODELS
def test_a_volatility_is_multiplied_with_its_events_and_then_shifted_and_tilted(model, clock):
    swept = gl.sweep(book(model), volatility_factor=[1.3], volatility_shift=[0.01], skew_shift=[-0.04], **market(clock))
    moved = SURFACE.assign(volatility=1.3 * SURFACE["volatility"] + 0.01 - 0.04 * np.log(SURFACE["strike"] / SPOT))
    events = {"events": EVENTS.assign(move=0.04 * 1.3)} if clock == "trading" else {}
    assert_same(swept, gl.price(book(model), **market(clock, surface=moved, **events)))


@MODELS
def test_sticky_moneyness_is_a_surface_whose_strikes_have_moved(model, clock):
    rows = pd.concat([book(model), book(model, volatility=0.35)])
    swept = gl.sweep(rows, spot_shift=[-0.1], sticky="moneyness", **market(clock))
    moved = SURFACE.assign(strike=0.9 * SURFACE["strike"])
    assert_same(swept, gl.price(rows.assign(spot=90.0), **market(clock, surface=moved)), 1e-4)


@MODELS
def test_dividends_and_the_yield_move(model, clock):
    swept = gl.sweep(book(model), dividend_factor=[1.5], yield_shift=[0.01], **market(clock))
    more = DIVIDENDS.assign(amount=1.5 * DIVIDENDS["amount"])
    assert_same(swept, gl.price(book(model, dividend_yield=0.01), **market(clock, dividends=more)), 1e-6)


@MODELS
def test_smile_delta_is_the_slope_under_sticky_moneyness(model, clock):
    found = gl.price(book(model), **market(clock, outputs=["delta", "smile_delta"]))
    down, up = (
        gl.price(book(model, spot=SPOT * x), **market(clock, surface=SURFACE.assign(strike=x * SURFACE["strike"])))
        for x in (0.995, 1.005)
    )
    assert list(found["smile_delta"]) == pytest.approx(list(up["price"] - down["price"]), abs=2e-3)
    assert (found["smile_delta"] - found["delta"]).min() > 0.01


def test_smile_delta_without_a_surface_is_delta_and_says_so(caplog):
    found = gl.price(book(volatility=0.3), outputs=["delta", "smile_delta"])
    assert list(found["smile_delta"]) == list(found["delta"])
    assert "from no surface" in caplog.text


def test_a_basis_is_kept_and_the_skew_turns_about_the_spot_given():
    fit, rows = SURFACE.assign(spot_basis=0.02, dividend_yield=0.01), book().drop(columns="dividend_yield")
    swept = gl.sweep(rows, spot_shift=[-0.1], skew_shift=[0.2], sticky="moneyness", **market(surface=fit))
    read = gl.price(rows.assign(strike=rows["strike"] / 0.9), **market())["used_volatility"]
    by_hand = book(spot=90 * 1.02, dividend_yield=0.01, volatility=read + 0.2 * np.log(rows["strike"] / SPOT))
    assert_same(swept, gl.price(by_hand, **market(surface=None)), 1e-6)
    slope = gl.sweep(rows, spot_shift=[-0.005, 0.005], sticky="moneyness", **market(surface=fit))["price"].to_numpy()
    found = gl.price(rows, **market(surface=fit, outputs=["smile_delta"]))["smile_delta"]
    assert list(found) == pytest.approx(list(slope[1::2] - slope[::2]), abs=1e-3)


@pytest.mark.parametrize("ex_dividend", [False, True])
def test_the_spot_drops_by_the_dividends_within_the_days_before_it_is_shifted(ex_dividend):
    terms = {"type": ["put", "stock", "put", "put"], "maturity": [0.5, None, 1 / 365, 3 / 365], "strike": 105.0}
    rows = book(**terms, volatility=0.3, quantity=1.0)
    rows.loc[1, ["strike", "exercise"]] = None
    moves = {"days": [5], "spot_shift": [-0.1], "dividend_factor": [2], "ex_dividend": ex_dividend}
    swept, spot = gl.sweep(rows, **moves, **market()), 0.9 * (SPOT - 2 * ex_dividend)
    later = market(valuation_date="2026-03-23", dividends=DIVIDENDS.assign(amount=2 * DIVIDENDS["amount"]))
    assert_same(swept[:2], gl.price(rows[:2].assign(spot=spot, maturity=rows["maturity"] - 5 / 365), **later), 1e-6)
    assert list(swept["cash_flow"]) == pytest.approx([0, 2, 105 - 90, 105 - spot])


def test_moves_by_maturity_are_linear_between_their_rows_and_flat_beyond():
    table = pd.DataFrame(
        {
            "scenario": ["twist", "twist", "twist", "flat"],
            "maturity": ["3M", "1", "6M", None],
            "volatility_shift": [0.08, 0.02, None, 0.01],
            "rate_shift": [None, 0.02, 0.01, None],
            "spot_shift": [-0.1, None, -0.1, None],
        }
    )
    rows = book(type="put", strike=100.0, maturity=[0.1, 0.75, 2], volatility=0.3)
    swept = gl.sweep(rows, scenarios=table, **market())
    by_hand = rows.assign(spot=90.0, volatility=[0.38, 0.34, 0.32], rate=[0.05, 0.055, 0.06])
    assert_same(swept[::2], gl.price(by_hand, **market()), 1e-6)
    assert list(swept["volatility_shift"]) == pytest.approx([0.08, 0.01, 0.04, 0.01, 0.02, 0.01])
    summed = gl.sweep(rows, scenarios=table, by=[], **market())
    assert list(summed["volatility_shift"].fillna(-1)) == [-1, 0.01]
    with pytest.raises(gl.BookError, match=r"row 3: spot_shift is 0\.1.*agree"):
        gl.sweep(rows, scenarios=table.assign(spot_shift=[-0.1, None, 0.1, None]), **market())
    with pytest.raises(gl.BookError, match="needs a maturity too"):
        gl.sweep(rows, scenarios=table.assign(scenario="one"), **market())


def test_factors_of_one_move_nothing():
    swept = gl.sweep(book(), volatility_factor=[0, 1], dividend_factor=[1], sticky="moneyness", **market())
    assert list(swept["price_change"] == 0) == [False, True] * 2
    with pytest.raises(gl.BookError, match="strike, moneyness"):
        gl.sweep(book(), spot_shift=[0], sticky="delta", **market())


def test_the_command_takes_the_new_moves_and_a_file_by_maturity(command):
    book().to_csv("book.csv", index=False)
    SURFACE.to_csv("surface.csv", index=False)
    DIVIDENDS.to_csv("dividends.csv", index=False)
    table = pd.DataFrame({"scenario": "twist", "maturity": ["1M", "1Y"], "volatility_factor": [1.4, 1.1]})
    table = table.assign(days=3, spot_shift=-0.1, expiry="a remark")
    table.to_csv("moves.csv", index=False)
    flags = f"--surface surface.csv --dividends dividends.csv --valuation-date {TODAY} --sticky moneyness --ex-dividend"
    assert command(f"sweep book.csv --scenarios moves.csv {flags} -o out.parquet").code == 0
    wanted = gl.sweep(book(), scenarios=table, sticky="moneyness", ex_dividend=True, **market())
    assert_same(pd.read_parquet("out.parquet"), wanted)
    assert list(wanted["volatility_factor"]) == pytest.approx(
        1.4 - 0.3 * (book()["maturity"] - 3 / 365 - 1 / 12) * 12 / 11
    )
    assert command("report out.parquet").code == 0
