"""Folders of parts: whole, resumable, and the same on a cluster."""

import json
import os
import signal
import threading
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pytest
from distributed import LocalCluster
from pyarrow.fs import _MockFileSystem

import gpu_lattice as gl
from batches import writing
from gpu_lattice._jobs import lock
from tests.jobs.runs import RUN, SLOW, contents, wait_for


def test_every_reader_opens_the_folder_in_input_order(command, book):
    assert command(f"{RUN} out --summary summary.json").code == 3
    expected = gl.price(book, outputs=["price", "delta"])
    for results in (
        pd.read_parquet("out"),
        pl.read_parquet("out").to_pandas(),
        duckdb.sql("from 'out/*.parquet'").df(),
        gl.read_book("out").to_pandas(),
    ):
        assert list(results["id"]) == list(book["id"])
        np.testing.assert_allclose(results["price"], expected["price"], atol=1e-10)
    assert Path("out/_SUCCESS").stat().st_mtime_ns == max(path.stat().st_mtime_ns for path in Path("out").iterdir())

    summary = json.loads(Path("summary.json").read_text())
    assert (summary["statuses"], summary["backend"]) == ({"ok": 1048, "invalid": 2}, "native")
    assert [message["rows"] for message in summary["messages"]] == [2]
    totals = 2 * expected.query("underlying == 'B'")[["price", "delta"]].sum()
    assert summary["underlyings"]["B"] == pytest.approx({"value": totals["price"], "delta": totals["delta"]})


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT, signal.SIGTERM])
def test_a_stopped_run_resumes_to_the_rows_of_an_undisturbed_one(command, start, book, stop):
    process = start(f"{SLOW} out --threads 1")
    wait_for(Path("out/part-00000002.parquet").exists)
    process.send_signal(signal.SIGSTOP)
    assert "Another run is writing" in command(f"{SLOW} out --resume").err
    process.send_signal(stop)
    process.send_signal(signal.SIGCONT)
    assert process.wait() == (-stop if stop == signal.SIGKILL else 1)
    assert not Path("out/_SUCCESS").exists()
    with pytest.raises(gl.BookError, match="unfinished"):
        gl.read_book("out")

    kept = Path("out/part-00000002.parquet").stat().st_mtime_ns
    done = command(f"{SLOW} out --resume")
    assert (done.code, "1,048 ok" in done.err) == (3, True)
    assert Path("out/part-00000002.parquet").stat().st_mtime_ns == kept
    command(f"{SLOW} whole")
    assert contents("out") == contents("whole")


def fill_the_disk_after(monkeypatch, parts):
    left = iter(range(1 + parts))  # the marker comes first

    def fsync(descriptor):
        if next(left, None) is None:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(writing.os, "fsync", fsync)


def test_a_finished_run_stays_until_the_next_one_is_whole(command, book, monkeypatch):
    command(f"{RUN} out")
    yesterday = contents("out")
    book[:450].to_parquet("book.parquet")
    with monkeypatch.context() as patch:
        fill_the_disk_after(patch, 2)
        assert command(f"{RUN} out").code == 1
    assert contents("out") == yesterday
    assert "2 parts are finished" in command(f"{RUN} out --resume").err
    assert len(pd.read_parquet("out")) == 450
    assert sorted(path.name for path in Path().iterdir()) == ["book.parquet", "out"]


def test_a_changed_run_is_not_resumed(command, book, monkeypatch):
    Path("curve.csv").write_text("maturity,rate\n1,0.05\n")
    with monkeypatch.context() as patch:
        fill_the_disk_after(patch, 2)
        command(f"{RUN} out --curve curve.csv")
    before = contents("out")
    assert "the options changed" in command(f"{RUN} out --curve curve.csv --resume --tolerance 1e-4").err
    Path("curve.csv").write_text("maturity,rate\n1,0.06\n")
    assert "the market data changed" in command(f"{RUN} out --curve curve.csv --resume").err
    book.assign(spot=101.0).to_parquet("book.parquet")
    done = command(f"{RUN} out --curve curve.csv --resume")
    assert (done.code, "the book and" in done.err) == (2, True)
    assert contents("out") == before


def test_a_folder_of_format_1_still_resumes(command):
    Path("book.csv").write_text("type,exercise,spot,strike,maturity,volatility,rate\nput,american,100,105,1,0.3,0.05\n")
    Path("out").mkdir()
    Path("out/_gpu-lattice.v1.1000.077b62d02552db91.44136fa355b3678a.35a4b3faa38d8c12").touch()
    assert command("price book.csv -o out --outputs price --resume").code == 0


@pytest.mark.parametrize(
    "arguments",
    [
        "theirs",
        ".",
        "book.parquet",
        "out --summary book.parquet",
        "out --summary out/s.json",
        "no/x.csv",
        "x.xlsx",
        "/dev/null",
        "x.csv --resume",
    ],
)
def test_what_is_not_ours_is_never_overwritten(command, book, arguments):
    Path("theirs").mkdir()
    Path("theirs/part-00000000.parquet").write_text("theirs")
    before = {path: path.stat().st_mtime_ns for path in Path().rglob("*")}
    assert command(f"{RUN} {arguments}").code == 2
    assert {path: path.stat().st_mtime_ns for path in Path().rglob("*")} == before


def test_a_lease_keeps_two_runs_apart_on_an_object_store():
    store = _MockFileSystem(pd.Timestamp.now("UTC").to_pydatetime())
    store.create_dir("out")
    with lock.locked(store, "out"), pytest.raises(gl.BookError, match="Another run"), lock.locked(store, "out"):
        pass
    with lock.locked(store, "out"):
        pass


def test_a_cluster_that_loses_a_worker_gives_the_single_process_result(command, book, tmp_path):
    run = RUN.replace("100", "10")
    book.to_csv("book.csv", index=False)
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
    ) as cluster:
        victim = cluster.workers[0].pid

        def kill_midway():
            wait_for(Path("out/part-00000020.parquet").exists)
            os.kill(victim, signal.SIGKILL)
            killed_in_time.append(not Path("out/_SUCCESS").exists())

        killed_in_time, killer = [], threading.Thread(target=kill_midway)
        killer.start()
        assert command(f"{run} {(tmp_path / 'out').as_uri()} --scheduler {cluster.scheduler_address}").code == 3
        killer.join()
        assert command(f"price book.csv --outputs price -o text --scheduler {cluster.scheduler_address}").code == 3
    assert killed_in_time == [True]
    command(f"{run} alone")
    assert contents("out") == contents("alone")
    assert pq.read_table("text")["message"][5].as_py().startswith("book.csv, line 7")
