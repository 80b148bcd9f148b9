"""From a path, a glob or a URI to the files that it means, and the reader that they need."""

import glob
import re
from pathlib import Path, PurePosixPath

import pyarrow as pa
from pyarrow.fs import FileSelector, FileSystem, FileType, LocalFileSystem

from batches.errors import BookError
from batches.reading.arrow_files import ArrowFiles
from batches.reading.hints import Hints
from batches.reading.source import Source
from batches.reading.text_file import TextFile
from batches.reading.workbook import Workbook

RUN_MARKER, SUCCESS = "_gpu-lattice", "_SUCCESS"  # in a folder of results


def resolve(path: str) -> tuple[FileSystem, str]:
    if not re.match(r"^[a-zA-Z][\w+.-]+://", path):
        return LocalFileSystem(), Path(path).expanduser().resolve().as_posix()
    try:
        filesystem, inner = FileSystem.from_uri(path)
    except (pa.ArrowException, OSError, ImportError) as error:
        raise BookError(f"{path} cannot be opened: {error}") from error
    return filesystem, Path(inner).resolve().as_posix() if isinstance(filesystem, LocalFileSystem) else inner.rstrip(
        "/"
    )


def files_of(path: str) -> tuple[FileSystem, str, list[str]]:
    """The files in name order, and the folder that their partitions are named from."""
    filesystem, inner = resolve(path)
    kind, root = filesystem.get_file_info(inner).type, inner
    if kind == FileType.File:
        return filesystem, str(PurePosixPath(inner).parent), [inner]
    if kind == FileType.Directory:
        found = [entry.path for entry in filesystem.get_file_info(FileSelector(inner, recursive=True)) if entry.is_file]
    elif isinstance(filesystem, LocalFileSystem) and (wild := re.search(r"[^/]*[*?\[]", inner)):
        root = inner[: wild.start()].rstrip("/")
        found = [name for name in glob.glob(inner, recursive=True) if Path(name).is_file()]  # noqa: PTH207
    else:
        raise BookError(f"{path}: there is no such file.")
    names = [PurePosixPath(name).name for name in found]
    if any(name.startswith(RUN_MARKER) for name in names) and SUCCESS not in names:
        raise BookError(f"{path} holds an unfinished run. Finish it with --resume first.")
    if not (files := [name for name in found if not re.search(r"/[._]", name[len(root) :])]):
        raise BookError(f"{path}: there is no such file, or the folder is empty.")
    return filesystem, root, sorted(files, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))


def open_source(path: str, what: str, hints: Hints) -> Source:
    """The format is told by the first bytes, and not by the name."""
    filesystem, root, files = files_of(path)
    with filesystem.open_input_file(files[0]) as file:
        magic = file.read(8)
    suffix, source = PurePosixPath(files[0]).suffix.lower(), Source(path, filesystem, files)
    if magic.startswith((b"PAR1", b"ARROW1", b"\xff\xff\xff\xff")) or suffix in (".parquet", ".arrow", ".feather"):
        return ArrowFiles(source, root, parquet=magic.startswith(b"PAR1") or suffix == ".parquet")
    if len(files) > 1:
        raise BookError(
            f"{path} means {len(files)} files, and {files[0]} is not Parquet or Arrow. Give text files singly."
        )
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise BookError(f"{path} is an old or encrypted Excel workbook. Save it as xlsx or CSV.")
    if magic.startswith(b"PK\x03\x04"):
        return Workbook(source, what, hints)
    return TextFile(source, what, hints, gzipped=magic.startswith(b"\x1f\x8b"))
