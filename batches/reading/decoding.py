"""From a file's bytes, which may be gzipped, to its text."""

import codecs
import gzip
import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from batches.reading.files import Files

_HEAD_BYTES = 400
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Encoded:
    def __init__(self, files: Files, *, gzipped: bool) -> None:
        self._files, self._gzipped = files, gzipped
        with self._bytes() as raw:
            start = raw.read(_HEAD_BYTES)
        marked = [encoding for mark, encoding in _MARKS.items() if start.startswith(mark)][:1]
        if not marked and start.count(0) > len(start) / 3:
            marked = ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
        self.encodings = marked or ["utf-8", "cp1252"]  # to try in turn
        self.start: str = start.decode(self.encodings[0], "replace")

    @contextmanager
    def _bytes(self) -> Iterator[Any]:
        with self._files.open(self._files.paths[0]) as file:
            yield gzip.GzipFile(fileobj=file) if self._gzipped else file

    @contextmanager
    def open(self, encoding: str) -> Iterator[TextIO]:
        with self._bytes() as raw:
            yield io.TextIOWrapper(raw, encoding)
