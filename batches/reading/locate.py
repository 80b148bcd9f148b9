"""The reader that an input needs."""

from pathlib import PurePosixPath

from batches.errors import BookError
from batches.reading.arrow_files import ArrowFiles
from batches.reading.decoding import Encoded
from batches.reading.files import Files
from batches.reading.hints import Hints
from batches.reading.json_file import JsonFile, is_json
from batches.reading.source import Source
from batches.reading.text_file import TextFile
from batches.reading.workbook import Workbook


def open_source(files: Files, what: str, hints: Hints) -> Source:
    """The format is told by the first bytes, or by a Parquet, Arrow or JSON suffix."""
    with files.open(first := files.paths[0]) as file:
        magic = file.read(8)
    suffix = PurePosixPath(first).suffix.lower()
    if magic.startswith((b"PAR1", b"ARROW1", b"\xff\xff\xff\xff")) or suffix in (".parquet", ".arrow", ".feather"):
        return ArrowFiles(files, parquet=magic.startswith(b"PAR1") or suffix == ".parquet")
    if len(files.paths) > 1:
        raise BookError(
            f"{files.label} means {len(files.paths)} files, and {first} is not Parquet or Arrow. "
            "Give text files singly."
        )
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise BookError(f"{files.label} is an old or encrypted Excel workbook. Save it as xlsx or CSV.")
    if magic.startswith(b"PK\x03\x04"):
        return Workbook(files, what, hints)
    encoded = Encoded(files, gzipped=magic.startswith(b"\x1f\x8b"))
    return (JsonFile if is_json(first, encoded.start) else TextFile)(files, what, hints, encoded)
