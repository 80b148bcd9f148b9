"""Files as users save them."""

import gzip
import io
from datetime import date, datetime

import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import gpu_lattice as gl
from batches.reading import text_file, workbook

HEADER = "id,type,exercise,spot,strike,expiry,volatility,rate\n"
CLEAN = (
    HEADER + "007,put,american,1250.5,1300,2027-03-19,0.25,0.03\né2,call,european,100,95.5,2027-06-01,0.315,-0.005\n"
)
ROWS = [
    {
        "id": "007",
        "type": "put",
        "exercise": "american",
        "spot": 1250.5,
        "strike": 1300,
        "expiry": date(2027, 3, 19),
        "volatility": 0.25,
        "rate": 0.03,
    },
    {
        "id": "é2",
        "type": "call",
        "exercise": "european",
        "spot": 100,
        "strike": 95.5,
        "expiry": date(2027, 6, 1),
        "volatility": 0.315,
        "rate": -0.005,
    },
]
SPANISH = """Cartera de opciones;;
;;
ID;Tipo;Ejercicio;Subyacente;Precio de ejercicio;Vencimiento;Volatilidad;Tipo de interés
007;P;Americana;1.250,50 €;1.300;19/03/2027;25 %;0,03

é2; CALL ;Europea;100;95,5;1 de junio de 2027;31,5%;-0,005
"""
VENDOR = """id\tPut/Call\tStyle\tUnderlying Price\tK\tExpiration Date\tIV (%)\tR\t
007\tPUT\tA\t"$1,250.50"\t1,300\tFri Mar 19 2027\t25\t3%\t
é2\tc\tE\t$100\t95.5\t06/01/27\t31.5\t(0.5%)\t
"""


@pytest.fixture
def read(tmp_path):
    def read(content, name="book.csv", **hints):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return gl.read_book(tmp_path / name, **hints)

    return read


def as_workbook(*sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


SHEET = [["My book"], [], list(ROWS[0]), *(list(row.values()) for row in ROWS)]


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", " , ").replace("id", "ID"),
        "sep=|\n" + CLEAN.replace(",", "|") + "|||||||\n\n",
        CLEAN.replace("é2", HEADER + "é2"),
        CLEAN.replace("2027-03-19", "20270319").replace("2027-06-01", "46539"),
        gzip.compress(CLEAN.encode()),
        SPANISH.encode("cp1252"),
        VENDOR.replace("Fri Mar 19 2027", "3/19/2027"),
        as_workbook([["notes"]], SHEET),
    ],
    ids=range(15),
)
def test_every_spelling_reads_as_the_clean_file(read, content):
    assert read(content).select(list(ROWS[0])).to_pylist() == ROWS


@pytest.mark.parametrize(
    ("content", "words", "cure", "column", "first"),
    [
        (
            HEADER + "1,put,A,1,1,03/04/2027,0.2,0\n",
            "line 2: expiry is 03/04/2027",
            {"date_order": "day-first"},
            "expiry",
            date(2027, 4, 3),
        ),
        ("type;strike\nput;1.250\n", "--decimal", {"decimal": "comma"}, "strike", 1250),
        (
            "type,IV,sigma\nput,0.2,0.3\n",
            "'IV' and 'sigma' both stand for volatility",
            {"column": {"volatility": "sigma"}},
            "volatility",
            0.3,
        ),
        (
            "type,volatility,IV\nput,0.2,0.3\n",
            "--column volatility=HEADER",
            {"column": {"volatility": "IV"}},
            "input_volatility",
            0.2,
        ),
        (
            "type,volatility\nput,25\nput,2\nput,30\n",
            "--unit volatility=percent",
            {"unit": {"volatility": "percent"}},
            "volatility",
            0.25,
        ),
        (
            "type,q\nput,1.5\nput,0\nput,0\n",
            "--unit dividend_yield=percent",
            {"unit": {"dividend_yield": "percent"}},
            "dividend_yield",
            0.015,
        ),
        ("type,TTM\nput,73\nput,14\n", "--unit maturity=days", {"unit": {"maturity": "days"}}, "maturity", 0.2),
        (as_workbook(SHEET, SHEET), "--sheet", {"sheet": "Sheet2"}, "spot", 1250.5),
    ],
    ids=range(8),
)
def test_ambiguity_is_refused_until_a_flag_settles_it(read, content, words, cure, column, first):
    with pytest.raises(gl.BookError, match=words):
        read(content)
    assert read(content, **cure)[column][0].as_py() == first


def test_a_column_is_decided_as_a_whole(read):
    rows = "put;24;01/02/2027;1.250\n" + "put;0,2;01/02/2027;7\n" * 150_000 + "put;0,2;01/22/2027;7\n"
    first = read("type;volatility;expiry;strike\n" + rows).slice(0, 1).to_pylist()
    assert first == [{"type": "put", "volatility": 24, "expiry": date(2027, 1, 2), "strike": 1250}]


def test_other_columns_lose_nothing(read):
    table = read(
        'type,code,count,note,big,,x,x\nput,012,3,"a,\nb",12345678901234567890,5,-,u\nput,7,N/A,NA,1,6,1.5,v\n'
    )
    assert table.to_pydict() == {
        "type": ["put", "put"],
        "code": ["012", "7"],
        "count": [3, None],
        "note": ["a,\nb", "NA"],
        "big": ["12345678901234567890", "1"],
        "column_6": [5, 6],
        "strike": [None, 1.5],
        "x": ["-", "1.5"],
        "x_": ["u", "v"],
    }


def test_symbols_lists_and_values_for_empty_cells(read):
    text = 'Contract Name;spot;dividend_times\nSPY   270109P00202500;;"0,25;0,5"\nA270109C00001000;7;\n'
    table = read(text, set={"spot": 5.5, "exercise": "A", "rate": "5%"})
    assert table.to_pylist()[0] == {
        "Contract Name": "SPY   270109P00202500",
        "spot": 5.5,
        "dividend_times": [0.25, 0.5],
        "underlying": "SPY",
        "type": "put",
        "strike": 202.5,
        "expiry": date(2027, 1, 9),
        "exercise": "american",
        "rate": 0.05,
    }
    assert table["spot"][1].as_py() == 7


@pytest.mark.parametrize(
    "title",
    [
        '\nAcme Index,Last: 101.5,Change: -1\n"Date: March 2, 2027, 8:47 PM EDT",Bid: 1\n',
        "ACME (Acme),101.5,1.98\nMar 02 2027 @ 20:42 ET,Bid,0\n",
    ],
)
def test_a_cboe_chain_has_a_row_for_each_side(read, title):
    header = "Expiration Date,Calls,Bid,Ask,Vol,IV,Strike,Puts,Bid,Ask,Vol,IV\n"
    table = read(title + header + "03/05/2027,ACME270305C00100000,2,3,900,4,100.000,ACME270305P00100000,1,1.5,0,24\n")
    shared = {
        "underlying": "ACME",
        "spot": 101.5,
        "strike": 100,
        "expiry": date(2027, 3, 5),
        "valuation_date": date(2027, 3, 2),
    }
    sides = [{"type": "call", "bid": 2, "volatility": 4}, {"type": "put", "bid": 1, "volatility": 24}]
    assert table.select([*shared, *sides[0]]).to_pylist() == [shared | side for side in sides]


def test_parquet_datasets_and_arrow_files(tmp_path):
    table = pa.Table.from_pylist(ROWS)
    pq.write_to_dataset(table, tmp_path / "hive", partition_cols=["id"])
    pq.write_table(
        table.set_column(5, "Expiration", pa.array([datetime(2027, 3, 19), datetime(2027, 6, 1)])), tmp_path / "one.pq"
    )
    pyarrow.feather.write_feather(table, tmp_path / "book.arrow")
    with pa.ipc.new_stream(tmp_path / "book.stream", table.schema) as writer:
        writer.write_table(table)
    expected = gl.price(table, valuation_date="2027-01-01").select(["id", "price"]).sort_by("id")
    for path in ("hive", "hive/*/*.parquet", "one.pq", "book.arrow", "book.stream"):
        results = gl.price(gl.read_book(tmp_path / path), valuation_date="2027-01-01")
        assert results.select(["id", "price"]).sort_by("id") == expected
    assert gl.read_book((tmp_path / "hive").as_uri()).num_rows == 2


def test_messages_give_the_line_and_the_run_says_what_it_took(command, tmp_path):
    rows = 'a,P,A,100,1,0.2\n\n"two\nlines",P,A,100,1,0.2\nc,P,A,"1,5",1,0.2\nd,P,A,ten,1,0.2\ne,P,A,99.5,1\n'
    (tmp_path / "book.csv").write_text("Title\nid,Put/Call,style,K,maturity,IV\n" + rows)
    done = command("price book.csv --set spot=100 --set rate=0.05 --part-rows 2 -o out.parquet")
    assert "'Put/Call' as type" in done.err
    messages = list(pd.read_parquet("out.parquet")["message"])
    assert messages[:2] == ["", ""]
    assert messages[3].startswith("book.csv, line 8: strike is 'ten'")
    assert messages[4].startswith("book.csv, line 9: volatility is empty")


def test_a_cell_shown_in_percent_is_divided_once(read):
    book = openpyxl.Workbook()
    for row in (["Rate (%)", "Volatility (%)"], [0.05125, 20]):
        book.active.append(row)
    book.active["A2"].number_format = "0.00%"
    book.save(file := io.BytesIO())
    assert read(file.getvalue()).to_pylist() == [{"rate": 0.05125, "volatility": 0.2}]


def test_one_cell_does_not_overrule_a_flag(read):
    book = read("type,expiry\nput,03/04/2027\nput,13/04/2027\n", date_order="month-first")
    assert book["expiry"].to_pylist() == ["2027-03-04", "13/04/2027"]


def test_results_can_be_read_back_as_a_book(command, tmp_path):
    (tmp_path / "book.csv").write_text(VENDOR.replace("IV (%)", "Vol (%)"))
    (tmp_path / "market.csv").write_text("underlying,volatility\nA,0.9\n")
    flags = "--valuation-date 2027-01-01 --set underlying=A --market market.csv --date-order month-first"
    assert (
        command(f"price book.csv {flags} -o one.csv").code,
        command(f"price one.csv {flags} -o two.parquet").code,
    ) == (0, 0)
    twice = pd.read_parquet("two.parquet")
    assert (list(twice["price"]), list(twice["used_volatility"])) == (list(twice["input_price"]), [0.25, 0.315])


def test_types_that_other_libraries_write(command):
    book = pl.DataFrame(ROWS, strict=False).with_columns(
        pl.col("type").cast(pl.Categorical), pl.col("exercise").cast(pl.Binary)
    )
    book.with_columns(
        maturity=pl.col("expiry") - date(2027, 1, 1), expiry=pl.Series([20270319.0, None]), desk=pl.lit("x")
    ).write_ipc("book.arrow")
    done = command("price book.arrow -o out.parquet --outputs price")
    assert (done.code, "not read" in done.err) == (0, False)
    expected = gl.price(pa.Table.from_pylist(ROWS), valuation_date="2027-01-01")["price"].to_pylist()
    assert list(pd.read_parquet("out.parquet")["price"]) == pytest.approx(expected)


def test_a_formula_with_no_value_is_not_an_empty_cell(read):
    book = read(as_workbook([[*ROWS[0], "dividend_yield"], [*ROWS[0].values(), "=1/50"]]), "book.xlsx")
    assert "dividend_yield is '=1/50'" in gl.price(book, valuation_date="2027-01-01")["message"][0].as_py()


@pytest.mark.parametrize(
    ("content", "hints", "words"),
    [
        (b"", {}, "empty"),
        ("type,Dividend\nput,$0.04\n", {}, "holds money"),
        ("type,Dividend\nput,0.24\n", {}, "dividend_amounts"),
        ('type,spot,strike,note\nput,1,1,"5 inch\nput,1,1,x\nput,1,1,"y\n', {}, "line 2: a quote is left open"),
        (CLEAN, {"set": {"dividend_yield": 2}}, "looks like percent"),
        (bytes(range(256)), {}, "cannot be read"),
        (gzip.compress(CLEAN.encode())[:-12], {}, "cannot be read"),
        (b"PK\x03\x04 not a zip", {}, "cannot be read"),
        (CLEAN.replace("0.315", "0,315"), {}, "line 3: there are more cells"),
        (CLEAN.replace("0.25", ",,,,,,,,9"), {}, "line 2: there are more cells"),
        (CLEAN.replace("é2", '"open'), {}, "never closed"),
        (CLEAN + "x" * 5000, {}, "line of more than"),
        (as_workbook(SHEET * 200), {}, "unzips to more than"),
        (CLEAN, {"set": {"spto": 1}}, "spto"),
        (CLEAN, {"set": {"rate": "high"}}, "rate=high"),
        (CLEAN, {"set": {"type": "straddle"}}, "one of call, put"),
        (CLEAN, {"column": {"spot": "Last"}}, "0 such headers"),
        (CLEAN, {"unit": {"rate": "furlongs"}}, "furlongs"),
    ],
    ids=range(18),
)
def test_a_file_that_is_refused(read, monkeypatch, content, hints, words):
    monkeypatch.setattr(text_file, "LONGEST_LINE", 2000)
    monkeypatch.setattr(workbook, "LARGEST_WORKBOOK", 100_000)
    with pytest.raises(gl.BookError, match=words):
        read(content, **hints)


def test_closes_from_a_spanish_site(command, tmp_path):
    days = {"14.01.2027": "1.099,00", "13.01.2027": "1.101,25", "12.01.2027": "1.120,50", "11.01.2027": "900,00"}
    (tmp_path / "closes.csv").write_text(
        '"Fecha","Último","Vol."\n' + "".join(f'"{day}","{close}","1,2M"\n' for day, close in days.items()), "utf-8-sig"
    )
    assert (
        command("volatility closes.csv --window 2").out == f"{gl.historical_volatility([1120.5, 1101.25, 1099]):.6f}\n"
    )
