"""An xlsx workbook, as the text of one sheet."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from batches.errors import BookError
from batches.reading.hints import Hints
from batches.reading.source import MOST_TITLE_ROWS, Chunk, Source, header_score, text_chunk

LARGEST_WORKBOOK = 200_000_000  # bytes, unzipped
_MOST_COLUMNS = 500


class Workbook(Source):
    def __init__(self, found: Source, what: str, hints: Hints) -> None:
        super().__init__(found.label, found.filesystem, found.files)
        with self.filesystem.open_input_file(self.files[0]) as file:
            if (
                file.size() > LARGEST_WORKBOOK
                or sum(part.file_size for part in zipfile.ZipFile(file).infolist()) > LARGEST_WORKBOOK
            ):
                raise BookError(
                    f"{self.label} unzips to more than {LARGEST_WORKBOOK:,} bytes, the limit. Save it as CSV."
                )
            content = file.read_at(file.size(), 0)
        try:
            with warnings.catch_warnings(action="ignore"):  # about styles and extensions
                rows = self._sheet(content, what, hints)
        except BookError:
            raise
        except Exception as error:  # openpyxl passes on whatever its parsers raise
            raise BookError(f"{self.label} cannot be read as an xlsx workbook: {error}") from error

        head = rows[:MOST_TITLE_ROWS]
        if not any(map(any, head)):
            raise BookError(f"{self.label} is empty: it has no header row.")
        start = max(range(len(head)), key=lambda row: (header_score(head[row], what, hints), any(head[row]), -row))
        self.titles, body = [row for row in head[:start] if any(row)], rows[start:]
        used = [place for place in range(max(map(len, body))) if any(place < len(row) and row[place] for row in body)]
        self.headers, *table = ([row[place].strip() if place < len(row) else "" for place in used] for row in body)
        columns = [pa.array([row[place] for row in table], pa.string()) for place in range(len(used))]
        self._whole = text_chunk(columns, start + 2 + np.arange(len(table)), self.headers)

    def _sheet(self, content: bytes, what: str, hints: Hints) -> list[list[str]]:
        from openpyxl import load_workbook  # slow to import

        values, formulas = (
            load_workbook(io.BytesIO(content), read_only=True, data_only=cached) for cached in (True, False)
        )

        def rows(name: str) -> Iterator[list[str]]:
            for sheet in (values[name], formulas[name]):
                sheet.reset_dimensions()  # some writers state them wrongly
            for row, written in zip(values[name].iter_rows(), formulas[name].iter_rows(values_only=True), strict=True):
                # A formula that was never calculated shows as itself, and must not pass for an empty cell.
                pairs = islice(zip(row, written, strict=True), _MOST_COLUMNS)
                yield [
                    _text(formula if cell.value is None and cell.data_type != "str" else cell.value, cell.number_format)
                    for cell, formula in pairs
                ]

        names = [sheet.title for sheet in values.worksheets]
        if hints.sheet is not None:
            if hints.sheet not in names:
                raise BookError(f"{self.label} has no sheet {hints.sheet!r}. It has: {', '.join(names)}.")
            return list(rows(hints.sheet))
        scores = {
            name: max((header_score(row, what, hints) for row in islice(rows(name), MOST_TITLE_ROWS)), default=0)
            for name in names
        }
        best = max(scores.values())
        if len(likely := [name for name in names if scores[name] > 0.6 * best]) > 1:
            raise BookError(
                f"{self.label} has such a table on the sheets {', '.join(likely)}. Choose one with --sheet NAME."
            )
        return list(rows((likely or names)[0]))

    def chunks(self, rows: int, columns: Sequence[int] | None = None) -> Iterator[Chunk]:
        table, lines = self._whole
        for start in range(0, table.num_rows or 1, rows):
            yield Chunk(table.slice(start, rows), None if lines is None else lines[start : start + rows])


def _text(value: Any, style: str | None) -> str:
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    if isinstance(value, date):
        return value.isoformat()
    if type(value) not in (int, float):
        return "" if value is None else str(value)
    # A cell shown in percent says so itself, and a header's "(%)" must not divide it again.
    percent = "%" in re.sub(r'"[^"]*"|\\.', "", style or "")
    text = f"{Decimal(str(value)).scaleb(2):f}" if percent else str(value)
    # With a fourth decimal, a number's point cannot be mistaken for a thousands separator.
    return text + "0" * (text[-4:-3] == "." and text[-3:].isdigit()) + "%" * percent
