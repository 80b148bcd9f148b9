"""JSON in each of its forms, and messages that stay short. Every number is made up."""

import gzip
import json
from pathlib import Path

import pytest

import gpu_lattice as gl
from batches.reading import json_stream
from tests.books import book_of

QUOTES = [{"side": "call", "strike": 50, "bid": 1.125}, {"side": "put", "strike": 52.5, "bid": None}]
SHARED = {"symbol": "ZED", "underlyingPrice": 51.25}
RECORDS = [SHARED | quote for quote in QUOTES]
SIDES = {f"{quote['side']}s": [{"strike": quote["strike"], "bid": quote["bid"]}] for quote in QUOTES}
FORMS = {
    "list": json.dumps(RECORDS, indent=1),
    "lines": "\n".join(map(json.dumps, RECORDS)) + "\n\n",
    "scalars first": json.dumps(SHARED | {"quotes": QUOTES}),
    "scalars last": json.dumps({"quotes": QUOTES, "errors": [], "bid": 51.2, "links": [{"next": "x"}]} | SHARED),
    "nested": json.dumps({"data": {"symbol": "ZED", "underlying": {"price": 51.25}, "options": QUOTES}}),
    "nested records": json.dumps([SHARED | {"details": quote} for quote in QUOTES]),
    "two lists": json.dumps(SHARED | SIDES),
    "groups": json.dumps({"result": [SHARED | {"options": [{"expiration": "2026-06-19"} | SIDES]}]}),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ["chain.json", "chain.jsonl.gz", "chain.txt"])
def test_forms(form, name, tmp_path, monkeypatch):
    monkeypatch.setattr(json_stream, "_BLOCK", 3)  # so that every value straddles two blocks
    content = FORMS[form].encode("utf-16" if name.endswith("txt") else "utf-8")
    (path := tmp_path / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
    assert gl.read_book(path).select(["underlying", "spot", "type", "strike", "bid"]).to_pydict() == {
        "underlying": ["ZED", "ZED"],
        "spot": [51.25, 51.25],
        "type": ["call", "put"],
        "strike": [50, 52.5],
        "bid": [1.125, None],
    }


def test_two_sides_in_a_record(tmp_path):
    sides = {"CE": {"strikePrice": 50, "bid": 3}, "PE": {"strikePrice": 50, "bid": 1}}
    (path := tmp_path / "chain.json").write_text(json.dumps({"data": [{"strikePrice": 50} | sides]}))
    assert gl.read_book(path).select(["type", "strike", "bid"]).to_pylist() == [
        {"type": "call", "strike": 50, "bid": 3},
        {"type": "put", "strike": 50, "bid": 1},
    ]


def test_several_lists_need_a_choice(tmp_path):
    (path := tmp_path / "chain.json").write_text(json.dumps({"all": QUOTES, "near": QUOTES[:1]}))
    with pytest.raises(gl.BookError, match=r"lists all, near\. Choose one with --sheet"):
        gl.read_book(path)
    assert gl.read_book(path, sheet="near").num_rows == 1


def test_other_tables(command):
    book_of({"currency": "USD"}).drop(columns="rate").to_csv("book.csv", index=False)
    Path("curve.jsonl").write_text('{"tenor": "1Y", "rate": 0.025}')
    Path("fx.json").write_text('{"base": "EUR", "date": "2026-03-20", "rates": {"USD": 1.250}}')
    done = command(
        "price book.csv --curve curve.jsonl --fx fx.json --unit fx.fx_rate=inverse --summary s.json -o r.csv"
    )
    result = gl.read_book("r.csv").to_pylist()[0]
    assert result["used_rate"] == pytest.approx(0.025)
    assert f"{result['price'] * 0.8:.4f}"[:5] in done.err.partition("In all:")[2]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[{"strike": 1},\n{"strike": 2},\n{"str', "line 3: the JSON is broken or cut off"),
        ('{"strike": 1}\n{"strike": 2,}\n', "line 2: the JSON is broken"),
        ("[1, 2]", "no record"),
        ("[]", "no records"),
        ("", "empty"),
        ('{"a":' * 5000, "nested too deeply"),
        ('{"strike": {"0": 50, "1": 55}, "bid": {"0": 1, "1": 2}}', "column by column"),
        ('{"strike": [50, 55], "bid": [1, 2], "type": ["call", "put"]}', "column by column"),
    ],
    ids=range(8),
)
def test_faults(text, words, tmp_path):
    (path := tmp_path / "book.json").write_text(text)
    with pytest.raises(gl.BookError, match=words):
        gl.read_book(path)


@pytest.mark.parametrize("arguments", ["price t.csv", "price t.csv --column strike=K", "volatility t.csv"])
@pytest.mark.parametrize(
    "text",
    [
        ",".join(f"header{n}" for n in range(600)) + "\n1\n",
        "x" * 50_000 + "\n1\n",
        "bid," * 300 + "\n1\n",
        "close\n" + "x" * 50_000 + "\n",
    ],
    ids=range(4),
)
def test_messages_are_short(command, arguments, text):
    Path("t.csv").write_text(text)
    done = command(arguments)
    assert done.code == 2
    assert len(done.err) < 800
