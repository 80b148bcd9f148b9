import time
from pathlib import Path

RUN = "price book.parquet --outputs price,delta --part-rows 100 --backend native -o"
SLOW = "price book.parquet --outputs price,delta --part-rows 10 --backend native --tolerance 1e-7 -o"


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)
