"""A key in a URI opens the store, and goes nowhere else."""

import traceback
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import gpu_lattice as gl
from batches.call.uris import shown

SECRETS = ("MADEUPKEY", "up-secret")


def assert_none_in(*texts):
    assert not [secret for secret in SECRETS for text in texts if secret in str(text)]


@pytest.mark.parametrize(
    ("uri", "expected"),
    [
        ("s3://key:se%2Fcret@bucket/a.csv?session_token=t", "s3://bucket/a.csv"),
        ("s3://key:se/c@ret@bucket/a.csv", "s3://bucket/a.csv"),
        ("abfs://container/a.csv?sv=1&sig=secret#part", "abfs://container/a.csv"),
        ("s3://bucket/run@night/a.csv", "s3://bucket/run@night/a.csv"),
        ("books/what?.csv", "books/what?.csv"),
    ],
)
def test_a_uri_is_shown_without_its_keys(uri, expected):
    assert shown(uri) == expected


def test_no_key_reaches_a_run_and_another_key_resumes_it(command, book, s3):
    s3.write("book.csv", book.to_csv(index=False).encode())
    s3.write("curve.csv", b"maturity,rate,remark\n1,0.05,x\n")

    def run(**key):
        book, curve, out, summary = (s3.uri(name, **key) for name in ("book.csv", "curve.csv", "out", "summary.json"))
        return command(f"price {book} --curve {curve} -o {out} --summary {summary} --part-rows 500 --resume")

    first = run()
    results = pq.ParquetFile(pa.py_buffer(s3.read("out/part-00000000.parquet"))).read()
    assert results["message"][5].as_py().startswith(f"s3://{s3.bucket}/book.csv, line 7")
    reported = command(f"report {s3.uri('out')} -o {s3.uri('report.html')}")
    assert (first.code, reported.code) == (3, 0)
    assert_none_in(first, reported, results.schema.metadata, s3.contents("out"), s3.read("summary.json"))
    assert_none_in(s3.read("report.html"))

    s3.store.delete_file(f"{s3.bucket}/out/part-00000001.parquet")
    assert "2 parts are finished" in run(key="NEWKEY:new").err


@pytest.mark.parametrize(
    "arguments",
    [
        "price {missing}",
        "price {broken}",
        "price {broken}&no_such_option=1",
        "price {unescaped}",
        "price book.parquet --market {broken}",
        "price book.parquet -o {workbook}",
        "price {broken} -o {broken}",
        "price book.parquet {missing}",
        "price book.parquet --threads {missing}",
        "price book.parquet --method {missing}",
        "price book.parquet --unit {missing}",
        "sweep book.parquet --scenarios {broken}",
        "explain book.parquet --row 1 --plot {workbook}",
        "volatility {broken}",
        "report {broken}",
        "price unknown://MADEUPKEY:up-secret@store/book.csv",
    ],
)
def test_no_key_reaches_a_refusal(command, book, s3, arguments):
    s3.write("broken.parquet", b"PAR1 and no more")
    uris = {"missing": s3.uri("missing.csv"), "broken": s3.uri("broken.parquet"), "workbook": s3.uri("out.xlsx")}
    done = command(arguments.format(**uris, unescaped=s3.uri("a.csv", "MADEUPKEY:made/up-secret")))
    assert done.code == 2
    assert_none_in(done)
    assert [path.name for path in Path().iterdir()] == ["book.parquet"]


@pytest.mark.parametrize("ending", ["", "&no_such_option=1"])
def test_no_key_reaches_a_traceback(s3, ending):
    with pytest.raises(gl.BookError) as refused:
        gl.read_book(s3.uri("missing.csv") + ending)
    assert_none_in(traceback.format_exception(refused.value))
