"""Digests of what a run's results depend on. They must come out the same in later releases."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any

from batches.reading.locate import files_of
from gpu_lattice._jobs.folder import Fingerprint

TABLE_FLAGS = ("market", "dividends", "curve", "surface")
_NO_EFFECT = ("threads", "resume", "scheduler", "summary", "output", "part_rows")


def fingerprint(command: str, book: str, flags: Mapping[str, Any]) -> Fingerprint:
    """`flags` are as the command line gave them. One that was not given leaves no trace, so new ones can be added."""
    given = {name: value for name, value in flags.items() if value not in (None, (), "auto") and name not in _NO_EFFECT}
    market = {name: _contents(given.pop(name)) for name in TABLE_FLAGS if name in given}
    market |= {"valuation_date": given.pop("valuation_date")} if "valuation_date" in given else {}
    given |= {"scenarios": _contents(given["scenarios"])} if "scenarios" in given else {}
    return Fingerprint(
        _contents(book),
        _digest([json.dumps(market, sort_keys=True).encode()]),
        _digest([json.dumps([command, given], sort_keys=True).encode()]),
    )


def _contents(path: str) -> str:
    filesystem, root, files = files_of(path)

    def blocks() -> Iterable[bytes]:
        for name in files:
            yield name[len(root) :].rpartition("/")[0].encode()  # partitions are data too
            with filesystem.open_input_file(name) as file:
                while block := file.read(2**22):
                    yield block

    return _digest(blocks())


def _digest(blocks: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for block in blocks:
        digest.update(block)
    return digest.hexdigest()[:16]
