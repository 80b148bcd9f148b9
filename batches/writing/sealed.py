"""Parquet files that carry a checksum of all their bytes. It lies in the footer, and is blank while it is summed."""

import io
import zlib

import pyarrow as pa

from batches.writing import write_parquet

_BLANK = b"--------"
_BLOCK = 2**22  # bytes
_TAIL = 8  # bytes after the footer: its length, and PAR1


def sealed(table: pa.Table, key: str, salt: bytes = b"") -> bytes:
    """`key` names the checksum in the footer. A `salt` binds the file to something else, such as its run."""
    write_parquet([table], file := io.BytesIO(), {key: _BLANK.decode()})
    content = file.getvalue()
    at = _place_in(content, key)
    checksum = b"%08x" % zlib.crc32(content, zlib.crc32(salt))
    return b"".join((memoryview(content)[:at], checksum, memoryview(content)[at + len(_BLANK) :]))


def is_intact(file: pa.NativeFile, key: str, salt: bytes = b"") -> bool | None:
    """None for a file that has no such checksum."""
    size = file.size()
    if size < 2 * _TAIL or (tail := file.read_at(_TAIL, size - _TAIL))[4:] != b"PAR1":
        return None
    body = max(size - _TAIL - int.from_bytes(tail[:4], "little"), 0)
    if key.encode() not in (footer := file.read_at(size - body, body)):
        return None
    checksum, at = zlib.crc32(salt), _place_in(footer, key)
    for start in range(0, body, _BLOCK):
        checksum = zlib.crc32(file.read_at(min(_BLOCK, body - start), start), checksum)
    checksum = zlib.crc32(footer[:at] + _BLANK + footer[at + len(_BLANK) :], checksum)
    return bool(footer[at : at + len(_BLANK)] == b"%08x" % checksum)


def _place_in(content: bytes, key: str) -> int:
    return content.rindex(key.encode()) + len(key) + 2  # past the value's tag and its length
