"""Writing a market folder, whole or not at all."""

import json
import shutil
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyarrow.fs import FileSystem, FileType, LocalFileSystem

from batches.call.uris import shown
from batches.errors import BookError
from batches.market.folder import CHECKSUM, FORMAT_VERSION, SETTINGS_FILE, entries_of
from batches.market.market import MarketData
from batches.market.options import SETTINGS, TABLE_OPTIONS
from batches.reading.files import resolve
from batches.table.cells import SECONDS_A_DAY, zone_text
from batches.writing import PARTIAL, atomically
from batches.writing.sealed import is_intact, sealed


def require_place_for_market(path: str) -> tuple[FileSystem, str]:
    """A folder that is new, empty, or holds only a saved market. Nothing else is ever written over."""
    filesystem, folder = resolve(path)
    if filesystem.get_file_info(folder).type == FileType.File:
        raise BookError(f"{shown(path)} is a file. A market is saved as a folder.")
    for name, entry in entries_of(filesystem, folder).items():
        if not (entry.is_file and _was_saved(filesystem, entry.path, name)):
            raise BookError(f"{shown(path)} holds {name}, which is no part of a saved market. Choose another folder.")
    return filesystem, folder


def _was_saved(filesystem: FileSystem, path: str, name: str) -> bool:
    with filesystem.open_input_file(path) as file:
        if name == SETTINGS_FILE:
            return b"format_version" in file.read()
        # A table that is damaged is still ours, if the settings beside it are.
        ours = (
            is_intact(file, CHECKSUM) is not None
            or filesystem.get_file_info(path[: -len(name)] + SETTINGS_FILE).is_file
        )
    return ours and name in [f"{what}.parquet" for what in TABLE_OPTIONS]


def save_market(market: MarketData, path: str) -> None:
    filesystem, folder = require_place_for_market(path)
    if not isinstance(filesystem, LocalFileSystem):
        # A store cannot rename a folder. The settings go first and come last, and tables without them are refused.
        for _, entry in sorted(entries_of(filesystem, folder).items(), key=lambda item: item[0] != SETTINGS_FILE):
            filesystem.delete_file(entry.path)
        return _write(market, filesystem, folder)
    target, mark = Path(folder), uuid.uuid4().hex[:8]
    new, old = (target.with_name(f".{target.name[:100]}.{mark}{end}") for end in (PARTIAL, ".old"))
    new.mkdir(parents=True)
    try:
        _write(market, filesystem, new.as_posix())
        if target.exists():
            for hidden in {entry.name for entry in target.iterdir()} - entries_of(filesystem, folder).keys():
                (shutil.copytree if (target / hidden).is_dir() else shutil.copy2)(target / hidden, new / hidden)
            target.rename(old)
        new.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        for left in (new, old):
            shutil.rmtree(left, ignore_errors=True)


def _write(market: MarketData, filesystem: FileSystem, folder: str) -> None:
    for what, table in market.sources.items():
        with atomically(filesystem, f"{folder}/{what}.parquet") as file:
            file.write(sealed(table.replace_schema_metadata(), CHECKSUM))
    settings = {"format_version": FORMAT_VERSION, **_settings(market), "tables": list(market.sources)}
    with atomically(filesystem, f"{folder}/{SETTINGS_FILE}") as file:
        # JSON writes text, numbers, flags and lists as TOML does.
        file.write(
            "".join(f"{name} = {json.dumps(value, ensure_ascii=False)}\n" for name, value in settings.items()).encode()
        )


def _settings(market: MarketData) -> dict[str, Any]:
    settings = {name: SETTINGS[name][0](value) for name, value in market.settings.items()}
    if (moment := market.valuation) is not None:
        local = np.datetime64(round(moment.local[0] * SECONDS_A_DAY * 1e3), "ms")
        text = pd.Timestamp(local).isoformat() + zone_text(moment.offsets[0])
        settings["valuation_date"] = text.removesuffix("T00:00:00")
        settings |= {"time_zone": moment.zone} if moment.zone else {}
    return settings
