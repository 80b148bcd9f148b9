"""Downloads with odd shapes, and the notes about what they hold. Every number is made up."""

import io
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

import gpu_lattice as gl
from batches.reading import spellings
from batches.reading.vocabulary import TABLES, meanings
from gpu_lattice._calibration.history import likely_splits
from tests.books import book_of

DAYS = pd.bdate_range("2026-01-05", periods=40, name="Date")
CLOSES = pd.Series(80 * np.exp(np.random.default_rng(0).normal(0, 0.015, 40).cumsum()), DAYS)
CHAIN = {"type": ["call", "put"] * 2, "strike": [50, 50, 55, 55], "market_price": [4, 1, 1.5, 3.5]}


@pytest.fixture
def read(tmp_path):
    def read_text(text, *names, **hints):
        (path := tmp_path / "book.csv").write_text(text, "utf-8")
        return gl.read_book(path, **hints).select(names).to_pydict()

    return read_text


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("tickers", [["ZED"], ["600519"], ["ABC", "ZED"]])
@pytest.mark.parametrize("swapped", [False, True])
def test_a_header_of_three_rows(command, suffix, tickers, swapped):
    columns = pd.MultiIndex.from_product([["Close", "Volume"], tickers], names=["Price", "Ticker"])
    frame = pd.DataFrame(7.0, DAYS, columns)
    frame["Close", tickers[-1]] = CLOSES
    frame = frame.swaplevel(axis=1).sort_index(axis=1) if swapped else frame
    (frame.to_csv if suffix == "csv" else frame.to_excel)(f"closes.{suffix}")
    done = command(f"volatility closes.{suffix}")
    if len(tickers) > 1:
        assert "Close ABC" in done.err
        done = command(f"volatility closes.{suffix} --column 'close=Close ZED'")
    assert float(done.out) == pytest.approx(gl.historical_volatility(CLOSES), abs=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "Strike,Call,Put\n50,4,1\n55,1.5,3.5\n",
        "Puts;Strike;Calls\n1;50;4\n3,5;55;1,5\n",
        "K,C,P\n50,4,1\n55,1.5,3.5\n",
        "Strike,Call Price,Put Price\n50,4,1\n55,1.5,3.5\n",
        "CALLS,,PUTS\n,LTP,STRIKE,LTP,\n,4,50,1,-\n-,1.5,55,3.5,\n",
        "CALLS,,PUTS\nOI,LTP,STRIKE,LTP,OI,\n,7,4,50,1,-,\n,7,1.5,55,3.5,9,-\n",
        "OI,LTP,STRIKE,LTP,OI\n,7,4,50,1,-\n,7,1.5,55,3.5,-\n",
        "Puts,Strike,Calls\nLast,,Last\n1,50,4\n3.5,55,1.5\n",
        ",call,put\n,mid,mid\nstrike,,\n50,4,1\n55,1.5,3.5\n",
    ],
)
def test_chains(read, text):
    assert read(text, *CHAIN) == CHAIN


def test_one_slipped_row_is_no_ragged_header(read):
    with pytest.raises(gl.BookError, match="line 3: there are more cells"):
        read("id,strike,bid,\n,900,1,\n,1,400,2,\n,950,3,\n")


def test_bare_sides_are_no_vendors_download(read):
    with pytest.raises(gl.BookError, match="--date-order"):
        read("Expiry,Strike,Calls,Puts\n03/04/2026,50,4,1\n")


@pytest.mark.parametrize(("titles", "rows"), [(("认沽", "认购"), 1), (("左", "右"), 2)])
def test_a_workbook_with_two_sides(tmp_path, titles, rows):
    sheet = (book := openpyxl.Workbook()).active
    quotes = [[1, 7, 50, 4, 7], [3.5, 7, 55, 1.5, 7]][:rows]
    for row in ([titles[0], None, "履约", titles[1]], ["成交", "量", None, "成交", "量"], *quotes):
        sheet.append(row)
    for cells in ("A1:B1", "C1:C2", "D1:E1"):
        sheet.merge_cells(cells)
    book.save(path := tmp_path / "chain.xlsx")
    found = gl.read_book(path, column={"strike": "履约", "market_price": "成交"}).select(list(CHAIN)).to_pydict()
    assert found == {name: values[: 2 * rows] for name, values in CHAIN.items()}


def test_a_statement_with_sections(read):
    text = (
        "Symbol,Description,Quantity,Value\nCash,,,\nStocks,,,\n"
        + "ZED,ZED CORP,100,5200\n" * 9
        + "Total Stocks,,,46800\nEquity Options,,,\n,CALL (ZED) ZED CORP JUN 19 26 $55 (10 SHS),2,38\n"
        ",PUT ZED 06/19/26 50,-1,-90\nZED,CALL ZED SOMEDAY,1,5\nShort options,,,\nZED,ZED CORP,1,52\n"
    )
    found = read(text, "type", "strike", "quantity", "multiplier", "underlying", set={"multiplier": 100})
    assert [values[8:] for values in found.values()] == [
        ["stock", "call", "put", None, None, "stock"],
        [None, 55, 50, None, None, None],
        [100, 2, -1, 1, None, 1],
        [1, 10, 100, 100, 100, 1],
        ["ZED", "ZED", "ZED", "ZED", "Short options", "ZED"],
    ]
    assert len(found["type"]) == 14


def test_tenors():
    years = {"7天": 7 / 365, "隔夜": 1 / 365, "2周": 14 / 365, "6个月": 0.5, "3ヶ月": 0.25, "半年": 0.5, "十五年": 15}
    years |= {"三十年": 30, "1年期": 1, "6 meses": 0.5, "2026年3月": np.nan, "1 Yr": 1}
    assert spellings.tenors(pa.array(list(years))) == pytest.approx(list(years.values()), nan_ok=True)


def test_currencies_across_the_top(command):
    book_of({"currency": "USD"}).to_csv("book.csv", index=False)
    Path("fx.csv").write_text("Reference rates\nDate, USD, CYP, GBP, \n20 March 2026, 1.25, N/A, 0.80, \n")
    assert "--unit fx.fx_rate=inverse" in command("price book.csv --fx fx.csv").err
    for unit, rates in (("inverse", [0.8, 1.25]), ("direct", [1.25, 0.8])):
        command(f"price book.csv --fx fx.csv --unit fx.fx_rate={unit} --save-market {unit}")
        saved = pd.read_parquet(next(Path(unit).glob("fx*")))
        assert dict(zip(saved["currency"], saved["fx_rate"], strict=True)) == {"USD": rates[0], "GBP": rates[1]}


@pytest.mark.parametrize("par", [1, 100])
def test_the_advice_on_bond_prices_leads_to_their_rate(command, par):
    book_of({"maturity": 1}).drop(columns="rate").to_csv("book.csv", index=False)
    Path("curve.csv").write_text(f"Maturity,Bond Price\n0.5,{par * np.exp(-0.02)}\n1,{par * np.exp(-0.04)}\n")
    advice = command(run := "price book.csv --curve curve.csv").err.partition(", add ")[2].partition(". If")[0]
    assert pd.read_csv(io.StringIO(command(f"{run} {advice}").out))["used_rate"][0] == pytest.approx(0.04)
    assert "curve.discount_factor" in command(f"{run} --column 'curve.rate=Bond Price'").err


@pytest.mark.parametrize(("days_a_year", "noted"), [(252, True), (365, False)])
def test_days_that_are_business_days(command, days_a_year, noted):
    days = np.array([12, 33])
    book = book_of(
        *({"maturity": count / days_a_year, "volatility": 0.3, "strike": 100, "spot": 100} for count in days)
    )
    book = book.assign(premium=gl.price(book)["price"], dte=days, volatility="30%").drop(columns="maturity")
    book.to_csv("book.csv", index=False)
    assert ("--unit maturity=business_days" in command("implied book.csv").err) == noted
    done = command("implied book.csv --unit maturity=" + ("business_days" if noted else "days"))
    assert list(pd.read_csv(io.StringIO(done.out))["implied_volatility"]) == pytest.approx([0.3, 0.3], abs=1e-3)
    assert "--unit" not in done.err


def test_premiums_in_coins_are_not_left_labelled_as_coins(command):
    terms = "BTC,call,european,50000,40000,0.25,0,0.23"
    Path("book.csv").write_text(f"currency,type,exercise,spot,strike,maturity,rate,market_price\n{terms}\n")
    cure = "--column currency= --set currency=USD"
    run = "implied book.csv --unit market_price=underlying"
    assert cure in command(run).err
    done = command(f"{run} {cure}")
    assert (pd.read_csv(io.StringIO(done.out))["currency"][0], cure in done.err) == ("USD", False)


@pytest.mark.parametrize("ratio", [1.5, 2, 4, 20, 0.1])
def test_a_split(command, caplog, ratio):
    closes = CLOSES.where(DAYS[20] > DAYS, CLOSES / ratio).rename("close")
    assert likely_splits(closes) == [(20, pytest.approx(ratio, rel=0.05))]
    gl.historical_volatility(closes, window=19)
    assert "split" not in caplog.text
    gl.historical_volatility(closes, window=20)
    assert "On 2026-02-02" in caplog.text
    closes[::-1].to_csv("closes.csv")
    assert "On 2026-02-02" in command("volatility closes.csv").err


def test_a_crash_is_no_split():
    assert likely_splits(CLOSES.where(DAYS[20] > DAYS, CLOSES * 0.78)) == []


@pytest.mark.parametrize(("week", "advice"), [("1111111", "year 365"), ("1111110", "year 316"), ("1111100", None)])
def test_closes_on_weekends(caplog, week, advice):
    closes = CLOSES.set_axis(pd.bdate_range("2026-01-05", periods=40, freq="C", weekmask=week))
    gl.historical_volatility(closes, periods_per_year=365)
    assert not caplog.text
    gl.historical_volatility(closes)
    assert f"--periods-per-{advice}" in caplog.text if advice else not caplog.text


def test_only_a_header_that_is_nearly_a_column_is_noted(command):
    book = book_of(*({"strike": strike, "underlying": "A"} for strike in (90, 100, 110)))
    book.assign(market_price=gl.price(book)["price"], desk="x", trader="y", size=1).to_csv("book.csv", index=False)
    for run in (
        "calibrate book.csv --model surface -o fit.parquet",
        "price book.csv --surface fit.parquet --column volatility= -o results.csv",
        "implied results.csv",
    ):
        done = command(run)
        assert (done.code, "not read" in done.err) == (0, False)
    book.assign(quantity=1, multipler=100).to_csv("book.csv", index=False)
    assert "add --column multiplier=multipler" in command("price book.csv").err


def test_no_alias_claims_the_time_of_expiry():
    assert {meaning.column for what in TABLES for meaning in meanings("Expiry Time", what)} <= {"expiry_time"}
