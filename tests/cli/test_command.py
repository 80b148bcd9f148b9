"""The command line, as a scheduler sees it."""

import io

import pandas as pd
import pytest

from batches import writing
from gpu_lattice._backends.native import NativeBackend
from tests.books import book_of


def test_parquet_to_parquet(command):
    book_of({"id": "007"}, {"type": "call"}).to_parquet("book.parquet")
    assert command("price book.parquet -o results.parquet").code == 0
    results = pd.read_parquet("results.parquet")
    assert results["price"][0] == pytest.approx(12.570331154, abs=1e-3)
    assert (results["id"][0], len(results["boundary"][0])) == ("007", 17)


def test_bad_rows_are_written_with_exit_code_3(command):
    book_of({}, {"volatility": -1.0}).to_parquet("book.parquet")
    done = command("price book.parquet -o - --outputs price,delta --method crr --steps 50")
    assert done.code == 3
    assert list(pd.read_csv(io.StringIO(done.out))["status"]) == ["ok", "invalid"]
    assert "1 invalid" in done.err


def test_an_empty_book(command):
    book_of()[:0].to_parquet("book.parquet")
    assert command("price book.parquet -o results.parquet").code == 0
    assert pd.read_parquet("results.parquet")["price"].empty


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("missing.parquet -o out.parquet", "no such file"),
        ("broken.parquet -o out.parquet", "cannot be read"),
        ("short.parquet -o out.parquet", "no column rate"),
        ("book.parquet -o out.parquet --method crr", "steps"),
        ("book.parquet -o book.parquet", "the book itself"),
    ],
)
def test_an_unusable_call_writes_nothing(command, tmp_path, arguments, words):
    book_of().to_parquet("book.parquet")
    book_of().drop(columns="rate").to_parquet("short.parquet")
    (tmp_path / "broken.parquet").write_bytes((tmp_path / "book.parquet").read_bytes()[:-20])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = command(f"price {arguments}")
    assert (done.code, len(done.err.splitlines())) == (2, 1)
    assert words in done.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_full_disk_leaves_the_earlier_output(command, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    book_of().to_parquet("book.parquet")
    (tmp_path / "out.parquet").write_text("yesterday")
    monkeypatch.setattr(writing.os, "fsync", full)
    done = command("price book.parquet -o out.parquet")
    assert done.code == 1
    assert "No space left" in done.err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["book.parquet", "out.parquet"]
    assert (tmp_path / "out.parquet").read_text() == "yesterday"


def test_csv_text_cannot_become_a_formula(command):
    book_of(*({"id": text, "=head": 1} for text in ("=1+1", "@SUM(A1)", "-2+3", "-5", "a=b"))).to_parquet(
        "book.parquet"
    )
    results = pd.read_csv(io.StringIO(command("price book.parquet -o -").out))
    assert list(results["id"]) == ["'=1+1", "'@SUM(A1)", "'-2+3", "-5", "a=b"]
    assert "'=head" in results


def test_doctor_checks_every_kernel_of_a_device(command, use_device):
    from cpu_fallback import KERNELS

    device = use_device()
    done = command("doctor")
    assert done.code == 0
    assert [line.split()[:2] for line in done.out.splitlines()[1:4]] == [
        ["cuda", "ok"],
        ["native", "ok"],
        ["numpy", "ok"],
    ]
    assert set(device.launches) == {"probe", *KERNELS, "binomial_float32", "trinomial_float32"}


def test_doctor_notices_a_wrong_back_end(command, monkeypatch):
    honest = NativeBackend.run
    monkeypatch.setattr(NativeBackend, "run", lambda self, launch: honest(self, launch) * (1 + 1e-7))
    done = command("doctor")
    assert done.code == 1
    assert "native  FAILED" in done.out
