"""What stands above and below a table: a title may state its terms, and a footer is passed over."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from batches.reading import symbols
from batches.reading.layouts.chain import numbers_under
from batches.reading.source import Chunk, Source

_DATE = r"[A-Za-z]{3,9}\.? \d{1,2},? ?\d{4}"
# After the close the quotes are the closing ones, and whole days are left.
_BEFORE_CLOSE = r"(?:(?:9|1[01]):\d\d AM|(?:12|[1-3]):\d\d PM|(?:09|1[0-5]):\d\d(?! [AP]M))"
# By vendor: headers that mark its download, and for each value the line of the title and a pattern.
_TITLES = {
    "Cboe": (
        {"Calls", "Puts"},
        {
            "spot": (0, r"(?:Last:\s*|,(?!.*Last:))([\d.]+)(?:,|$)"),
            "valuation_date": (1, rf"({_DATE})(?:(?:,| at| @)( {_BEFORE_CLOSE}))?"),
        },
    ),
}
_MOST_FOOTER_ROWS = 50


def stated_in_title(source: Source) -> dict[str, str] | None:
    """None if it is no known vendor's. Those write decimal points, month-first dates and no percentages."""
    lines = [",".join(row) for row in source.titles]
    for marks, patterns in _TITLES.values():
        places = {header.title(): place for place, header in enumerate(source.headers)}
        # The vendor has symbols under its marks. Anyone's chain may have prices there.
        if marks <= places.keys() and all(np.isnan(numbers_under(source, places[mark])).all() for mark in marks):
            found = {name: re.search(pattern, "".join(lines[at : at + 1])) for name, (at, pattern) in patterns.items()}
            return {name: "".join(match.groups("")) for name, match in found.items() if match}
    return None


def _footer_rows(rows: list[list[str]]) -> int:
    """How many at the end: from a total or a sentence on, with little else below. A cut-off row starts like any."""
    count = 0
    for taken, row in enumerate(reversed(rows), 1):
        first, *others = [cell.strip() for cell in row if cell and cell.strip()] or [""]
        sparse, total = 1 + len(others) <= len(row) / 2, re.fullmatch(r"(?i)(grand |account )?totals?:?", first)
        worded = (
            len(first.split()) > 1 and re.search(r"[^\W\d]{4}", first) and not symbols.are_symbols(pa.array([first]))
        )
        if total or (sparse and worded and len(first.split()) > 2):
            count = taken
        elif not (sparse and worded):
            break
    return count


class WithoutFooter(Source):
    def __init__(self, lines: Source) -> None:
        super().__init__(lines.files, lines.headers, lines.titles, lines.notes)
        self._lines = lines

    def chunks(self, rows: int, columns: Sequence[int] | None = None) -> Iterator[Chunk]:
        chunks = self._lines.chunks(rows, columns)
        last = next(chunks)
        for following in chunks:
            yield last
            last = following
        table, lines = last
        tail = table.slice(max(table.num_rows - _MOST_FOOTER_ROWS, 0)).to_pylist()
        end = table.num_rows - _footer_rows([list(row.values()) for row in tail])
        if lines is not None and end < len(lines) and (note := f"line {lines[end]} on as a footer") not in self.notes:
            self.notes.append(note)
        yield Chunk(table.slice(0, end), None if lines is None else lines[:end])
