"""Digests of what a run's results depend on. They must come out the same in later releases."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any

from batches.market.options import TABLE_OPTIONS
from batches.reading.files import Files
from gpu_lattice._jobs.folder import Fingerprint

SCENARIO_TABLES = ("scenarios", "history")
_NO_EFFECT = ("threads", "resume", "scheduler", "summary", "output", "part_rows", "save_market")


def fingerprint(command: str, book: Files, flags: Mapping[str, Any], *, sums: bool = False) -> Fingerprint:
    """A flag that was not given leaves no trace, so new ones can be added. A table counts by its contents alone.

    Exchange rates change the results only of a run that `sums`.
    """
    flags = flags if sums else {**flags, "fx": None}
    given = {name: value for name, value in flags.items() if value not in (None, (), "auto") and name not in _NO_EFFECT}
    market = {name: _contents(given.pop(name)) for name in TABLE_OPTIONS if name in given}
    market |= {"valuation_date": str(given.pop("valuation_date"))} if "valuation_date" in given else {}
    given |= {name: _contents(given[name]) for name in SCENARIO_TABLES if name in given}
    return Fingerprint(
        _contents(book),
        _digest([json.dumps(market, sort_keys=True).encode()]),
        _digest([json.dumps([command, given], sort_keys=True).encode()]),
    )


def _contents(files: Files) -> str:
    def blocks() -> Iterable[bytes]:
        for name in files.paths:
            yield name[len(files.root) :].rpartition("/")[0].encode()  # partitions are data too
            with files.open(name) as file:
                while block := file.read(2**22):
                    yield block

    return _digest(blocks())


def _digest(blocks: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for block in blocks:
        digest.update(block)
    return digest.hexdigest()[:16]
