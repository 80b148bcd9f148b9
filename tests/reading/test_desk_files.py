"""Chains, position files and workbooks as vendors and brokers write them. Every number is made up."""

import io
import re
import zipfile
from datetime import date, datetime
from pathlib import Path

import openpyxl
import pandas as pd
import polars as pl
import pytest

import gpu_lattice as gl
from tests.books import PUT, book_of

MARKET = {"exercise": "european", "rate": 0.04, "spot": 50}


@pytest.fixture
def read(tmp_path):
    def read_text(content, **hints):
        (path := tmp_path / "book").write_bytes(content.encode() if isinstance(content, str) else content)
        return gl.read_book(path, **hints)

    return read_text


def columns(table, *names):
    return [table[name].to_pylist() for name in names]


@pytest.mark.parametrize(
    "symbol",
    [
        "ZED   260619C00052500",
        "-ZED260619C52.5",
        "ZED US 6/19/26 C52.5 Equity",
        "ZED 06/19/2026 52.50 C",
        "ZED 19JUN26 52.5 C",
        "zed-19jun26-52.5-c",
        "ZED Jun 19 '26 $52.50 Call",
        "ZED JUN 19 2026 52.5 CALL",
    ],
)
def test_symbols_with_shares_among_them(read, symbol, caplog):
    text = f"Symbol,Type,Quantity\n{symbol},Margin,2\nZED,Cash,100\nBRK.B,Cash,5\n"
    assert columns(read(text), "underlying", "type", "strike", "expiry") == [
        ["ZED", "ZED", "BRK.B"],
        ["call", "stock", "stock"],
        [52.5, None, None],
        [date(2026, 6, 19), None, None],
    ]
    assert "no multiplier" in caplog.text
    assert columns(read(text, set={"multiplier": 100}), "multiplier") == [[100, 1, 1]]


def test_an_asset_class_types_the_rows_that_are_no_options(read):
    book = read("Type,Call/Put,Buy/Sell,Mult,Bid (Sell)\nOPTION,Put,S,100,1\nSTOCK,,B,1,2\nFUT,,S,50,3\n")
    expected = [["put", "stock", "future"], ["short", "long", "short"], [100, 1, 50], [1, 2, 3]]
    assert columns(book, "type", "side", "multiplier", "bid") == expected


@pytest.mark.parametrize(
    "text",
    [
        "[C_BID],[C_ASK],[STRIKE],[P_BID],[P_ASK]\n5,6,45,1,2\n3,4,50,3,4\n",
        "Put Bid;Put Ask;Strike;Call Bid;Call Ask\n1;2;45;5;6\n3;4;50;3;4\n",
        "strike,bid_call,ask_call,bid_put,ask_put\n45,5,6,1,2\n50,3,4,3,4\n",
        "CALLS,,PUTS\n,BID,ASK,STRIKE,ASK,BID,\n,5,6,45,2,1,\n,3,4,50,4,3,\n",
        "Bid,Ask,Strike,Bid,Ask\n1,2,45,5,6\n3,4,50,3,4\n",
    ],
)
def test_a_chain_with_two_sides(read, text):
    expected = [["call", "put"] * 2, [45, 45, 50, 50], [5, 1, 3, 3], [6, 2, 4, 4]]
    assert columns(read(text), "type", "strike", "bid", "ask") == expected


def test_a_chain_that_was_saved_during_the_day_has_its_time(read):
    title = '\nAcme,Last: 101.5,Change: -1\n"Date: March 2, 2027 at 11:05 AM EST",Bid: 1\n'
    table = read(title + "Expiration Date,Calls,Bid,Strike,Puts,Bid\n03/05/2027,,2,100,,1\n")
    assert columns(table, "valuation_date", "spot") == [[datetime(2027, 3, 2, 11, 5)] * 2, [101.5] * 2]


@pytest.mark.parametrize(
    ("footer", "rows"),
    [('"Exported on 03-02-2026 at 4pm"', 1), ("Total,,,7\n\nPrices are delayed, by minutes", 1), ("ZED,Pu", 2)],
)
def test_a_footer_is_passed_over_and_a_cut_off_row_is_not(read, footer, rows):
    assert read(f"Symbol,Type,Strike,Mid\nZED,Call,50,2\n{footer}\n").num_rows == rows


def test_a_files_own_codes_and_headers(read):
    text = "PutCall,行权价,最新价\n1,50,2\n0.0,48,1\n"
    book = read(text, map={"type": {1: "call", 0: "put"}}, column={"strike": "行权价"})
    assert columns(book, "type", "strike") == [["call", "put"], [50, 48]]
    with pytest.raises(gl.BookError, match="0 such headers"):
        read(text, column={"market_price": "结算价"})
    unmapped = read(text, set=MARKET | {"strike": 50, "maturity": 1, "volatility": 0.2})
    assert "--map type=" in gl.price(unmapped)["message"][0].as_py()


@pytest.mark.parametrize(
    ("text", "unit", "values"),
    [
        ("type,strike\ncall,48000\nput,52500\n", {"strike": "thousandths"}, [48, 52.5]),
        ("type,strike,mid\ncall,45,0.12\nput,45,0.02\n", {"market_price": "underlying"}, [6, 1]),
    ],
)
def test_a_strike_or_a_premium_in_another_unit(read, text, unit, values):
    ((name, cure),) = unit.items()
    with pytest.raises(gl.BookError, match=f"--unit {name}={cure}"):
        read(text, set=MARKET)
    assert columns(read(text, set=MARKET, unit=unit), name) == [pytest.approx(values)]
    assert read(text, set=MARKET, unit={name: "decimal"}).num_rows == 2


def test_counts_of_days(read):
    assert columns(read("trading_days,x\n63,1\n"), "maturity") == [[0.25]]
    dated = "quoteDate,expiration,{}\n2026-03-02,2026-03-04,3\n2026-03-02,,3\n"
    assert columns(read(dated.format("dte")), "maturity") == [[None, 3 / 365]]
    assert columns(read(dated.format("maturity"), unit={"maturity": "days"}), "maturity") == [[3 / 365] * 2]


@pytest.mark.parametrize("zeros", ["", "000", "000000", "000000000"])
def test_times_since_1970(read, zeros):
    table = read(f"valuation_date,x\n1772481600{zeros},1\n")
    assert table["valuation_date"].to_pandas()[0] == pd.Timestamp("2026-03-02T20:00Z")


def test_an_offset_after_utc_keeps_its_sign(read):
    table = read("valuation_date,x\n2026-03-20 10:00 UTC-04:00,1\n")
    assert table["valuation_date"].to_pandas()[0] == pd.Timestamp("2026-03-20T14:00Z")


def test_what_is_no_share(read):
    book = read("Asset Class,Put/Call,strike\nEquity,,100\nFOP,C,100\nEquity,,\n")
    assert columns(book, "type", "underlying_type") == [[None, "call", "stock"], [None, "future", None]]
    assert columns(read('Symbol,Qty\n"ZED 19JUN26 1,250 C",1\nCash,5\n'), "type") == [["call", None]]


def test_a_columns_own_name_comes_before_a_likely_one(read):
    book = read("Side,Direction,maturity,trading_days,currency,ccy\nSell Short,Long,1,250,USD,x\n")
    assert columns(book, "side", "maturity", "currency") == [["short"], [1], ["USD"]]


def test_each_cell_keeps_its_zone(read):
    stamps = ["2026-01-20T10:00-05:00", "20/07/2026 10:00 GMT-4", "2026-01-20 10:00"]
    text = "valuation_date,expiry\n" + "".join(
        f"{now},2026-0{month}-20\n" for now, month in zip(stamps, "171", strict=True)
    )
    terms = {name: value for name, value in PUT.items() if name != "maturity"} | {"strike": 100}
    expected = gl.price(terms | {"maturity": 0.25 / 365})["price"][0].as_py()
    assert columns(gl.price(read(text, set=terms)), "price") == [pytest.approx([expected] * 3)]


@pytest.mark.parametrize("kind", ["parquet", "csv"])
@pytest.mark.parametrize("first", ["price", "implied", "sweep --days 0,5"])
def test_results_read_back_with_their_valuation_date(command, first, kind):
    book = book_of({"Expiration": "2026-06-19", "mid": 9.0}).drop(columns="maturity")
    book.to_csv("book.csv", index=False)
    assert command(f"{first} book.csv --valuation-date 2026-03-20T10:00-04:00 -o one.{kind}").code == 0
    assert command(f"price one.{kind} --column volatility=volatility -o two.parquet").code == 0
    expected = gl.price(book.rename(columns={"Expiration": "expiry"}), valuation_date="2026-03-20T10:00-04:00")
    assert pd.read_parquet("two.parquet")["price"][0] == expected["price"][0]
    assert gl.price(gl.read_book(f"one.{kind}"))["price"][0].as_py() == expected["price"][0]
    assert gl.price(expected)["price"][0] == expected["price"][0]


def saved(book):
    book.save(file := io.BytesIO())
    return file.getvalue()


def test_error_cells_merged_cells_and_a_far_empty_cell(read):
    sheet = (book := openpyxl.Workbook()).active
    for row in ([*PUT, "dividend_yield"], *([*PUT.values(), extra] for extra in (0.03, None, "#N/A"))):
        sheet.append(row)
    sheet.merge_cells("H2:H3")
    sheet["XFD1000000"].number_format = "0.00"
    results = gl.price(read(saved(book))).to_pandas()
    assert list(results["status"]) == ["ok", "ok", "invalid"]
    assert (results["price"][1], "#N/A" in results["message"][2]) == (results["price"][0], True)


@pytest.mark.parametrize(
    "change",
    [
        lambda xml: xml,
        lambda xml: re.sub(r'<c (r="\w+")([^>/]*)', r"<c\2 \1", xml),
        lambda xml: re.sub(r' r="\w+"', "", xml),
        lambda xml: re.sub(r"<(/?)(?=[a-z])", r"<\1x:", xml).replace("xmlns=", "xmlns:x="),
    ],
)
def test_workbooks_of_other_writers(read, change):
    sheet = (book := openpyxl.Workbook()).active
    for row in (["id", "strike", "expiry", "note"], ["R&D <1>", 1.125, datetime(2026, 6, 19, 16), True]):
        sheet.append(row)
    with zipfile.ZipFile(io.BytesIO(saved(book))) as given, zipfile.ZipFile(file := io.BytesIO(), "w") as changed:
        for name in given.namelist():
            changed.writestr(name, change(given.read(name).decode()) if "worksheets/" in name else given.read(name))
    expected = {"id": "R&D <1>", "strike": 1.125, "expiry": datetime(2026, 6, 19, 16), "note": "True"}
    assert read(file.getvalue()).to_pylist() == [expected]


def test_parts_that_differ_or_are_broken(command):
    Path("parts").mkdir()
    book_of().to_parquet("parts/a.parquet")
    book_of().astype({"type": "category"}).to_parquet("parts/b.parquet")
    assert gl.read_book("parts")["type"].to_pylist() == ["put", "put"]
    Path("parts/b.parquet").write_bytes(Path("parts/a.parquet").read_bytes()[:-20])
    assert "part b.parquet" in command("price parts").err


def test_lists_of_text_from_polars(command):
    pl.DataFrame([PUT | {"tags": ["a", "b"]}]).write_ipc("book.arrow")
    assert command("sweep book.arrow --spot-shift=0,0.1 -o out.parquet").code == 0
    assert list(pd.read_parquet("out.parquet")["tags"][1]) == ["a", "b"]


def test_fifty_title_rows_and_many_trailing_commas(read):
    assert read("Title\n" * 50 + "type,strike" + "," * 9 + "\nput,1" + "," * 9 + "\n").num_rows == 1


def test_a_zero_volatility_gets_a_note(read, caplog):
    read("type,IV\nput,30%\nput,0.00%\n")
    assert "missing volatility" in caplog.text


def test_no_control_character_reaches_the_terminal(command, recwarn):
    book_of(*({"underlying": "\x1b[31mX", "strike": k, "market_price": k / 9} for k in (95, 105))).to_csv("book.csv")
    assert "\x1b" not in command("implied book.csv -o out.parquet").err + command("report out.parquet").err
    assert not [warning for warning in recwarn if "\x1b" in str(warning.message)]
