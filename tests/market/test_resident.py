"""A market and a book that are checked once, and market folders."""

import logging
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import gpu_lattice as gl
from bench.books import listed_book
from tests.books import PRICE_ONLY, PUT, mixed_book

TODAY = "2026-03-20T10:00-04:00"
TABLES = {
    "market": pd.DataFrame({"underlying": ["A", "B"], "spot": [100.0, 50.0]}),
    "dividends": pd.DataFrame({"underlying": ["A", "A"], "date": ["2026-04-10", "2026-07-10"], "amount": [1.0, 1.0]}),
    "curve": pd.DataFrame({"maturity": ["3M", "2Y"], "rate": [0.04, 0.03]}),
    "surface": pd.DataFrame(
        {
            "underlying": ["A", "B"],
            "maturity": [0.5, 0.5],
            "strike": [[90, 110], [40, 60]],
            "volatility": [[0.3, 0.2]] * 2,
        }
    ),
    "fx": pd.DataFrame({"currency": ["USD"], "fx_rate": [1.0]}),
}
OPTIONS = TABLES | {"valuation_date": TODAY, "expiry_time": "15:00", "project_dividends": True}
BOOK = pd.DataFrame(
    {
        "underlying": ["A", "B", "A", "C"],
        "type": ["put", "call", "call", "put"],
        "exercise": "american",
        "strike": ["105", "48", "soon", "1"],
        "expiry": ["2026-12-18", "2026-06-19", "2026-06-19", "2026-06-19"],
        "currency": "USD",
    },
    index=list("wxyz"),
)
QUOTED = BOOK.assign(bid=[11, 4, 1, 1], ask=[12, 5, 2, 2])


def same(results, expected):
    pd.testing.assert_frame_equal(results, expected)
    assert results.attrs == expected.attrs


@pytest.mark.parametrize(
    "work",
    [
        gl.price,
        gl.implied,
        gl.calibrate,
        lambda book, **options: gl.sweep(book, days=[0, 30], spot_shift=[0, 0.1], **options),
        lambda book, **options: gl.sweep(book, spot_shift=[0.1], by=["maturity_bucket"], **options),
    ],
)
def test_a_book_and_a_market_give_what_their_tables_would(work):
    same(work(gl.Book(QUOTED), market=gl.Market(**OPTIONS)), work(QUOTED, **OPTIONS))


def test_a_book_serves_any_day_and_any_number_of_threads():
    book = gl.Book(
        table := pd.concat([BOOK.assign(dividend_dates="2026-05-01;2026-11-02", dividend_amounts="1;2")] * 20)
    )
    for day in ("2026-03-20", "2026-06-01", "2026-07-01"):
        options = OPTIONS | {"valuation_date": day} | PRICE_ONLY
        same(gl.price(book, threads=3, **options), gl.price(table, threads=3, **options))
    mixed = mixed_book(2).dropna(subset="rate")
    same(gl.price(gl.Book(mixed), threads=2, **PRICE_ONLY), gl.price(mixed, threads=2, **PRICE_ONLY))


def test_a_bad_quote_fails_only_the_calls_that_read_it():
    book = gl.Book(PUT | {"market_price": "n/a"})
    assert [work(book)["status"][0].as_py() for work in (gl.price, gl.implied)] == ["ok", "invalid"]
    with pytest.raises(gl.BookError, match="no column type"):
        gl.Book({"strike": 1})


def test_neither_changes_with_the_arrays_that_it_was_made_from():
    strikes, spots = np.array([100.0, 110.0]), np.array([100.0])
    terms = {name: [value] * 2 for name, value in PUT.items() if name != "spot"}
    book = gl.Book(pa.table(terms | {"strike": strikes, "underlying": ["A", "A"]}))
    market = gl.Market(market={"underlying": ["A"], "spot": spots})
    before = gl.price(book, market=market)
    strikes *= 2
    spots *= 3
    assert gl.price(book, market=market).equals(before)


def test_replacing_a_part_leaves_the_rest_and_the_original():
    market, spots = gl.Market(**OPTIONS), TABLES["market"].assign(spot=[90.0, 55.0])
    expected = gl.price(BOOK, **OPTIONS | {"market": spots})
    same(gl.price(BOOK, market=market.replace(market=spots)), expected)
    same(gl.price(BOOK, market=gl.Market(market, market=spots)), expected)
    same(
        gl.price(BOOK, market=market, valuation_date="2026-04-20"),
        gl.price(BOOK, **OPTIONS | {"valuation_date": "2026-04-20"}),
    )
    same(gl.price(BOOK, market=market), gl.price(BOOK, **OPTIONS))
    assert "used_dividends" not in gl.price(BOOK, market=market.replace(dividends=None, project_dividends=None))
    with pytest.raises(TypeError, match="no option curves"):
        market.replace(curves=TABLES["curve"])


def test_threads_and_pickles_share_a_market():
    rows, tables = listed_book(200)
    book, market = gl.Book(rows), gl.Market(**tables)
    expected = gl.price(rows, **tables)
    with ThreadPoolExecutor(4) as pool:
        for results in pool.map(lambda _: gl.price(book, market=market), range(4)):
            same(results, expected)
    same(gl.price(pickle.loads(pickle.dumps(book)), market=pickle.loads(pickle.dumps(market))), expected)


def test_one_calls_notes_do_not_reach_the_next(caplog):
    market = gl.Market(**OPTIONS | {"project_dividends": False})
    for rows, noted in ((BOOK[:1], True), (BOOK[1:2], False), (BOOK[:1], True)):
        caplog.clear()
        gl.price(rows, market=market)
        assert ("ends before the book" in caplog.text) == noted


@pytest.mark.parametrize("day", ["2026-03-20", TODAY, pd.Timestamp("2026-03-20 10:00", tz="America/New_York")])
def test_a_saved_market_prices_as_it_did(tmp_path, day):
    gl.Market(market=TABLES["market"]).save(tmp_path / "day")
    (market := gl.Market(**OPTIONS | {"valuation_date": day})).save(tmp_path / "day")
    for opened in (gl.Market(tmp_path / "day"), tmp_path / "day"):
        same(gl.price(BOOK, market=opened), gl.price(BOOK, market=market))
    assert [entry.name for entry in tmp_path.iterdir()] == ["day"]


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 5] ^= 1
    path.write_bytes(content)


def cut_short(path):
    path.write_bytes(path.read_bytes()[:40])


@pytest.mark.parametrize("name", ["curve.parquet", "settings.toml"])
@pytest.mark.parametrize("damage", [Path.unlink, cut_short, flip_a_byte])
def test_a_damaged_folder_is_refused_by_the_files_name(tmp_path, name, damage):
    gl.Market(**OPTIONS).save(tmp_path)
    damage(tmp_path / name)
    with pytest.raises(gl.BookError, match=name):
        gl.Market(tmp_path)


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "settings.toml").write_text("format_version = 99\ntables = []\n")
    with pytest.raises(gl.BookError, match="Upgrade"):
        gl.Market(tmp_path)


def test_a_save_that_fails_leaves_the_earlier_market_and_no_one_elses_files_are_lost(tmp_path, monkeypatch):
    gl.Market(**OPTIONS).save(folder := tmp_path / "day")
    before = {entry.name: entry.read_bytes() for entry in folder.iterdir()}
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("os.fsync", lambda _: 1 / 0)
        gl.Market(market=TABLES["market"]).save(folder)
    assert {entry.name: entry.read_bytes() for entry in folder.iterdir()} == before
    assert list(tmp_path.iterdir()) == [folder]
    (folder / "chain.csv").write_text("mine")
    with pytest.raises(gl.BookError, match=r"holds chain\.csv"):
        gl.Market(**OPTIONS).save(folder)


@pytest.fixture
def by_hand(command):
    Path("day").mkdir()
    for name in ("market", "dividends", "curve"):
        TABLES[name].to_csv(f"day/{name}.csv", index=False)
    TABLES["surface"].to_parquet("day/surface.parquet")
    Path("day/settings.toml").write_text(
        f'valuation_date = {TODAY[:16]}:00-04:00\nexpiry_time = "15:00"\nproject_dividends = true'
    )
    BOOK[:2].to_csv("day/positions.csv", index=False)
    return Path("day")


def test_a_folder_made_by_hand(by_hand, command, caplog):
    assert command("price day/positions.csv --market day -o day/results.parquet --save-market saved").code == 0
    expected = gl.price(BOOK[:2], **OPTIONS)["price"].to_numpy()
    np.testing.assert_array_equal(pd.read_parquet("day/results.parquet")["price"], expected)
    np.testing.assert_array_equal(gl.price(BOOK[:2], market="saved")["price"], expected)

    (by_hand / "dividends.csv").rename(by_hand / "dividend.csv")
    with caplog.at_level(logging.WARNING):
        gl.Market(by_hand, project_dividends=False)
    assert ("dividend.csv is passed over" in caplog.text, "positions" in caplog.text) == (True, False)
    TABLES["curve"].to_parquet(by_hand / "curve.parquet")
    assert "both curve.csv and curve.parquet" in command("price day/positions.csv --market day").err


@pytest.mark.parametrize(("name", "old", "new"), [("curve.csv", "0.04", "0.05"), ("settings.toml", "T10", "T11")])
def test_resume_notices_a_change_in_the_folder(by_hand, command, name, old, new):
    run = "price day/positions.csv --market day -o parts --resume"
    assert [command(run).code, command(run).code] == [0, 0]
    (by_hand / name).write_text((by_hand / name).read_text().replace(old, new))
    assert "the market data changed" in command(run).err


def test_a_folder_of_parts_is_still_the_table_market(tmp_path):
    for name, row in (("market", 0), ("more", 1)):
        TABLES["market"][row : row + 1].to_parquet(tmp_path / f"{name}.parquet", index=False)
    same(gl.price(BOOK, **OPTIONS | {"market": tmp_path}), gl.price(BOOK, **OPTIONS))
