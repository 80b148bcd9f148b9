"""Reading a market folder: a file for each table, and `settings.toml` for the other options. docs/market.md."""

import difflib
import os
import re
import tomllib
from collections.abc import Mapping
from datetime import date, time
from itertools import chain
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow.fs import FileInfo, FileSelector, FileSystem, FileType

from batches.call.findings import Findings
from batches.call.uris import shown
from batches.errors import BookError
from batches.market.options import SETTINGS, TABLE_OPTIONS
from batches.reading.arrow_files import rows_that_fit
from batches.reading.files import Files, as_book_error, resolve
from batches.table import cells
from batches.writing.sealed import is_intact

FORMAT_VERSION = 1
SETTINGS_FILE = "settings.toml"
CHECKSUM = "gpu_lattice.market.crc32"
_TABLE_FILE = re.compile(
    rf"({'|'.join(TABLE_OPTIONS)})(\.(parquet|pq|arrow|feather|ipc|xlsx|xlsm|(csv|tsv|txt|dat|json|jsonl)(\.gz)?))?",
    re.I,
)
_ALIKE = 0.8  # the share of its letters that a name must have in common with a table's, to get a note


def with_folder_opened(options: Mapping[str, Any], findings: Findings) -> Mapping[str, Any]:
    """If `market` is a market folder, the options that it holds, under the others given. If not, `options` itself."""
    if not isinstance(path := options.get("market"), str | os.PathLike):
        return options
    label, (filesystem, folder) = shown(path := os.fspath(path)), resolve(path)
    with as_book_error(label):
        if filesystem.get_file_info(folder).type != FileType.Directory:
            return options
        entries = entries_of(filesystem, folder)
        tables = _table_names(entries, label)
        if SETTINGS_FILE not in entries and _holds_parts(filesystem, entries, tables):
            return options
    files = {what: Files(path, name) for what, name in tables.items()}
    for name in sorted(entries.keys() - {SETTINGS_FILE, *tables.values()}):
        if meant := _nearly(name):
            findings.note(f"{label}: {name} is passed over. If it is the market's {meant}, give it that name.")
    settings = read_settings(Files(path, SETTINGS_FILE)) if SETTINGS_FILE in entries else {}
    _require_whole(label, settings, files)
    others = {name: value for name, value in options.items() if name != "market"}
    return {name: settings[name] for name in SETTINGS if name in settings} | files | others


def entries_of(filesystem: FileSystem, folder: str) -> dict[str, FileInfo]:
    """Without hidden files, and the lock files of spreadsheets."""
    entries = filesystem.get_file_info(FileSelector(folder, allow_not_found=True))
    return {entry.base_name: entry for entry in entries if not entry.base_name.startswith((".", "_", "~$"))}


def _table_names(entries: Mapping[str, FileInfo], label: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for name in sorted(entries):
        if (match := _TABLE_FILE.fullmatch(name)) and (other := found.setdefault(match[1].lower(), name)) != name:
            raise BookError(f"{label} has both {other} and {name} for the table {match[1].lower()}. Keep one.")
    return found


def _holds_parts(filesystem: FileSystem, entries: Mapping[str, FileInfo], tables: Mapping[str, str]) -> bool:
    """Whether the folder is one table in Parquet parts, of which one may happen to be named `market`."""
    if tables.keys() != {"market"} or len(entries) == 1:
        return not tables
    if not all(entry.is_file and entry.extension == "parquet" for entry in entries.values()):
        return False
    return len({frozenset(pq.read_schema(entry.path, filesystem=filesystem).names) for entry in entries.values()}) == 1


def _nearly(name: str) -> str | None:
    words, known = re.findall(r"[a-z]+", name.lower()), [*TABLE_OPTIONS, SETTINGS_FILE.removesuffix(".toml")]
    close = [match for word in words for match in difflib.get_close_matches(word, known, 1, _ALIKE)]
    return close[0].replace("settings", SETTINGS_FILE) if close else None


def read_settings(files: Files) -> dict[str, Any]:
    with as_book_error(files.label), files.open(files.paths[0]) as file:
        content = file.read()
    try:
        settings = tomllib.loads(content.decode("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise BookError(f"{files.label} is not TOML in UTF-8: {error}.") from None
    if (version := settings.get("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise BookError(
            f"{files.label} has format_version {version!r}, and this release reads {FORMAT_VERSION}. "
            "Upgrade gpu-lattice."
        )
    if unknown := settings.keys() - {*SETTINGS, "time_zone", "format_version", "tables"}:
        raise BookError(f"{files.label} has the setting {min(unknown)}. It can have: {', '.join(SETTINGS)}.")
    settings = {
        name: value.isoformat() if isinstance(value, date | time) else value for name, value in settings.items()
    }
    for name, value in settings.items():
        kinds, wanted = ({"format_version": (int, "a number"), "tables": (list, "a list")} | SETTINGS).get(
            name, (str, "text")
        )
        if not isinstance(value, (int, float) if kinds is float else kinds):
            raise BookError(f"{files.label}: {name} is {value!r}. It must be {wanted}.")
    if "time_zone" in settings:  # an offset alone would not follow summer time
        try:
            settings["valuation_date"] = pd.Timestamp(settings["valuation_date"]).tz_convert(settings["time_zone"])
        except (KeyError, ValueError, TypeError):
            raise BookError(
                f"{files.label}: time_zone needs a zone's name, and a valuation_date with an offset."
            ) from None
    return settings


def _require_whole(label: str, settings: Mapping[str, Any], files: Mapping[str, Files]) -> None:
    """A folder that was saved lists its tables, on the last line of its settings."""
    if "format_version" in settings and "tables" not in settings:
        raise BookError(
            f"{label}/{SETTINGS_FILE} is damaged: it ends before its list of tables. Save the market again."
        )
    if lost := [what for what in settings.get("tables", ()) if what not in files]:
        raise BookError(
            f"{label}/{lost[0]}.parquet is missing. Save the market again, or take {lost[0]} out of the tables "
            f"that {SETTINGS_FILE} lists."
        )
    if not settings and files and all(map(_was_saved, files.values())):
        raise BookError(f"{label}/{SETTINGS_FILE} is missing or empty, so the market is not whole. Save it again.")


def _was_saved(files: Files) -> bool:
    if len(files.paths) > 1:
        return False
    with as_book_error(files.label), files.open(files.paths[0]) as file:
        intact = is_intact(file, CHECKSUM)
    if intact is False:
        raise BookError(f"{files.label} is damaged: it does not match its checksum. Save the market again.")
    return bool(intact)


def read_saved(files: Files) -> pa.Table | None:
    """A table exactly as `Market.save` wrote it, whose headers and units need no guessing. None for any other file."""
    if not _was_saved(files):
        return None
    with as_book_error(files.label), files.open(files.paths[0]) as file:
        opened = pq.ParquetFile(file, buffer_size=2**18, pre_buffer=False)
        batches = opened.iter_batches(rows_that_fit(opened.metadata), use_threads=False)
        return cells.joined(chain([opened.schema_arrow.empty_table()], map(pa.table, batches)))
