"""Work that would go on for many minutes ends when it is told to."""

import signal
import threading
from pathlib import Path

import pandas as pd
import pytest

from batches.call.interrupts import checking
from tests.jobs.runs import wait_for

PUT = {"type": "put", "exercise": "american", "spot": 100, "strike": 100, "maturity": 1, "volatility": 0.3, "rate": 0.1}
LONG_WORK = {
    "listed": ({"dividend_times": "0.5", "dividend_amounts": "1"}, {"tolerance": 1e-10}),
    "trees": ({}, {"method": "trinomial", "steps": 100_000}),
    "dated": ({"knock": "out", "upper_barrier": 150}, {"tolerance": 1e-10}),
    "path": ({"payoff": "asian"}, {"tolerance": 1e-8}),
}


def long_work(lattice):
    columns, options = LONG_WORK[lattice]
    return pd.DataFrame([PUT | columns] * 4000), options


@pytest.mark.parametrize("lattice", LONG_WORK)
@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_interrupts_a_call(price, lattice, threads):
    book, options = long_work(lattice)
    ctrl_c, once = threading.Timer(0.3, signal.pthread_kill, (threading.get_ident(), signal.SIGINT)), threading.Lock()
    with checking(lambda: once.acquire(blocking=False) and ctrl_c.start()), pytest.raises(KeyboardInterrupt):
        price(book, threads=threads, **options)
    assert price(PUT | {"strike": [100]})["price"][0].as_py() == pytest.approx(8.3377, abs=2e-3)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_run_of_asians(start, stop):
    long_work("path")[0].to_csv("book.csv", index=False)
    process = start("price book.csv --tolerance 1e-8 -o out")
    wait_for(lambda: any(Path("out").glob("_gpu-lattice*")))
    threading.Event().wait(1)
    process.send_signal(stop)
    assert "is unfinished" in process.communicate(timeout=60)[1]
    assert process.returncode == 1
    assert [path.name[:12] for path in Path("out").iterdir()] == ["_gpu-lattice"]
