"""CSV and its relatives: the encoding, the delimiter and the header row are found, and the rows streamed."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from itertools import islice
from typing import TextIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from batches.errors import BookError
from batches.reading import spellings
from batches.reading.decoding import Encoded
from batches.reading.files import Files
from batches.reading.hints import Hints
from batches.reading.source import MOST_TITLE_ROWS, Chunk, Source, header_score, text_chunk
from batches.table import cells
from batches.table.arrays import Ints
from batches.table.formulas import unguarded

LONGEST_LINE = 1_000_000  # characters
_DELIMITERS = ",;\t|"
_SPARE_CELLS = 4  # beyond the header's, to tell trailing delimiters from cells that have slipped


class TextFile(Source):
    def __init__(self, files: Files, what: str, hints: Hints, encoded: Encoded) -> None:
        super().__init__(files)
        self._encoded = encoded
        self._encoding = self._find_encoding()
        self.notes += ["the text as Windows-1252"] * (self._encoding == "cp1252")
        with self._open() as text:
            head = list(islice(text, MOST_TITLE_ROWS + 1))
        # The header is the row, under any delimiter, with the most names that we know.
        layouts = [
            ((header_score(row, what, hints), len(row), -start), delimiter, start, end, row)
            for delimiter in _DELIMITERS
            for start, end, row in _records(head, delimiter)
            if any(row)
        ]
        if not layouts:
            raise BookError(f"{self.label} is empty: it has no header row.")
        if max(layouts)[0][0] == 0:
            layouts = [layout for layout in layouts if layout[2] == min(other[2] for other in layouts)]
        (score, *_), self._delimiter, start, self._skipped, self.headers = max(layouts)
        self.titles = [row for _, _, row in _records(head[:start], self._delimiter) if any(row)]
        self.headers = unguarded(pa.array(self.headers, pa.string())).to_pylist()
        self._width = len(self.headers) + _SPARE_CELLS
        while not self.headers[-1]:
            self.headers.pop()
        if _lacks_first_cell(self.headers, [row for _, _, row in _records(head[self._skipped :], self._delimiter)]):
            self.headers, self._width = ["", *self.headers], self._width + 1
            self.notes.append("the header to start at the second cell, since every row's first is empty")
        if what == "closes" and score == 0 and re.fullmatch(r"[^\w\s]?[\d.,' ]+", head[start].strip()):
            self.headers, self._delimiter, self._skipped = ["close"], ";", start  # a bare list of prices

    def _open(self, encoding: str | None = None) -> AbstractContextManager[TextIO]:
        return self._encoded.open(encoding or self._encoding)

    def _find_encoding(self) -> str:
        for encoding in self._encoded.encodings:
            try:
                self._check_lines(encoding)
                return encoding
            except UnicodeError:
                continue
        raise BookError(
            f"{self.label} cannot be read: it is not Parquet, Arrow, xlsx, or text in UTF-8, UTF-16 or Windows-1252."
        )

    def _check_lines(self, encoding: str) -> None:
        """All of the file, because one odd character may come millions of lines in."""
        unfinished = 0
        with self._open(encoding) as text:
            while block := text.read(LONGEST_LINE):
                if "\0" in block:
                    raise UnicodeError
                if unfinished + (block.find("\n") if "\n" in block else len(block)) > LONGEST_LINE:
                    raise BookError(f"{self.label} has a line of more than {LONGEST_LINE:,} characters, the limit.")
                unfinished = len(block) - 1 - block.rfind("\n") if "\n" in block else unfinished + len(block)

    def chunks(self, rows: int, columns: Sequence[int] | None = None) -> Iterator[Chunk]:
        width, line = len(self.headers), self._skipped + 1
        for frame in self._frames(rows, self._width):
            found = [cells.plain(pa.array(column, pa.string())).fill_null("") for _, column in frame.items()]
            heights = 1 + sum(pc.count_substring(column, "\n").to_numpy() for column in found)
            lines, line = line + np.cumsum(heights) - heights, line + np.sum(heights)
            beyond = [cells.filled(spellings.trimmed(column)) for column in found[width:]]  # a dash there is nothing
            if len(slipped := np.flatnonzero(np.any(beyond, axis=0))):
                raise self._too_many_cells(lines[slipped[0]])
            if np.max(heights, initial=1) > 1:
                self._refuse_swallowed_rows(found, lines)
            self.files.check(self.files.paths[0])
            yield text_chunk(found[:width], lines, self.headers)

    def _frames(self, rows: int, width: int) -> Iterator[pd.DataFrame]:
        with self._open() as text:
            for _ in range(self._skipped):
                text.readline()
            # A first row of full width tells pandas the width, whatever the rows after it have.
            widened = _Joined(self._delimiter * (width - 1) + "\n", text)
            options = {"dtype": str, "na_filter": False, "skip_blank_lines": False, "skipinitialspace": True}
            try:
                with pd.read_csv(
                    widened, sep=self._delimiter, header=None, names=range(width), chunksize=rows, **options
                ) as reader:
                    yield reader.get_chunk(rows + 1)[1:]
                    yield from reader
            except pd.errors.ParserError as error:
                if "Calling read(nbytes)" in str(error):  # all that pandas keeps of a Ctrl-C during a read
                    raise KeyboardInterrupt from None
                if counted := re.search(r"fields in line (\d+)", str(error)):
                    raise self._too_many_cells(self._skipped + int(counted[1]) - 1) from error
                raise BookError(
                    f"{self.label} cannot be read: a quote is opened and never closed, or {error}"
                ) from error

    def _refuse_swallowed_rows(self, columns: list[pa.Array], lines: Ints) -> None:
        """Two stray quotes make one cell of all the rows between them."""
        mark = re.escape(self._delimiter)
        whole_row = f"\\n([^\\n{mark}]*{mark}){{{min(max(len(self.headers) - 1, 3), 100)}}}"
        swallows = np.any([cells.to_mask(pc.match_substring_regex(column, whole_row)) for column in columns], axis=0)
        if swallows.any():
            raise BookError(
                f"{self.label}, line {lines[swallows.argmax()]}: a quote is left open, and takes in the rows below."
            )

    def _too_many_cells(self, line: int) -> BookError:
        return BookError(
            f"{self.label}, line {line}: there are more cells than the header's {len(self.headers)}. "
            f"Put quotes around any cell that holds a {self._delimiter!r}."
        )


class _Joined(io.TextIOBase):
    def __init__(self, first: str, rest: TextIO) -> None:
        self._first, self._rest = first, rest

    def read(self, size: int | None = -1) -> str:
        first, self._first = self._first, ""
        return first or self._rest.read(-1 if size is None else size)


def _lacks_first_cell(headers: list[str], rows: list[list[str]]) -> bool:
    """Whether the rows all start with nothing, and reach one cell past the header."""
    rows = [row for row in rows if sum(map(bool, row)) > 1]  # less any footer
    if not headers[0] or not rows or any(len(row) <= len(headers) for row in rows):
        return False
    first, last = ([row[place] for row in rows] for place in (0, len(headers)))
    no_first, no_last = (spellings.trimmed(pa.array(texts)).null_count == len(rows) for texts in (first, last))
    usual = 2 * sum(map(bool, last)) > len(rows)
    if no_last:  # a file that writes dashes for what is missing would not leave a real column blank
        return all(last) and not any(first)
    return no_first and (usual or len(set(map(len, rows))) == 1)  # a row that has only slipped is longer than the rest


def _records(lines: list[str], delimiter: str) -> Iterator[tuple[int, int, list[str]]]:
    """Each row with the lines that it spans, for as long as they parse."""
    reader, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for row in reader:
            yield start, reader.line_num, [cell.strip() for cell in row]
            start = reader.line_num
    except csv.Error:
        return
