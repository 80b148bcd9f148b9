"""What stands above and below a table: a title may state its terms, and a footer is passed over."""

import re
from collections.abc import Iterator, Sequence

import pyarrow as pa

from batches.reading import symbols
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
        if marks <= {header.title() for header in source.headers}:
            found = {name: re.search(pattern, "".join(lines[at : at + 1])) for name, (at, pattern) in patterns.items()}
            return {name: "".join(match.groups("")) for name, match in found.items() if match}
    return None


def _is_footer(row: list[str]) -> bool:
    """A sentence on its own, or a total. A row that was cut off starts like any other."""
    first, *others = [cell.strip() for cell in row if cell and cell.strip()] or [""]
    sentence = len(first.split()) > 2 and 1 + len(others) <= len(row) / 2 and re.search("[^\\W\\d]{4}", first)
    total = re.fullmatch(r"(?i)(grand |account )?totals?:?", first)
    return bool(total or (sentence and not symbols.are_symbols(pa.array([first]))))


class WithoutFooter(Source):
    def __init__(self, lines: Source) -> None:
        super().__init__(lines.label, lines.filesystem, lines.files, lines.headers, lines.titles, lines.notes)
        self._lines = lines

    def chunks(self, rows: int, columns: Sequence[int] | None = None) -> Iterator[Chunk]:
        chunks = self._lines.chunks(rows, columns)
        last = next(chunks)
        for following in chunks:
            yield last
            last = following
        table, lines = last
        end = table.num_rows
        for row in reversed(table.slice(max(end - _MOST_FOOTER_ROWS, 0)).to_pylist()):
            if not _is_footer(list(row.values())):
                break
            end -= 1
        if lines is not None and end < len(lines) and (note := f"line {lines[end]} on as a footer") not in self.notes:
            self.notes.append(note)
        yield Chunk(table.slice(0, end), None if lines is None else lines[:end])
