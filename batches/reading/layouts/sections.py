"""A statement whose positions come in sections, each with a title and perhaps a total."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from batches.reading import symbols
from batches.reading.brief import brief
from batches.reading.source import Chunk, Source
from batches.reading.vocabulary import side_named
from batches.table import cells

_HOLDINGS = re.compile(r"(?i)\b(stocks|equit(y|ies)|options|futures|bonds|funds|etfs|cash|other|account|positions)\b")
_TOTAL = re.compile(r"(?i)(sub-? ?)?totals?( .*|:)?|.* (sub-? ?)?totals?:?")


class WithoutSections(Source):
    def __init__(self, lines: Source, quantity_at: int) -> None:
        super().__init__(lines.files, lines.headers, lines.titles, lines.notes)
        self._lines, self._quantity_at, self._noted = lines, quantity_at, False

    def chunks(self, rows: int, columns: Sequence[int] | None = None) -> Iterator[Chunk]:
        for table, lines in self._lines.chunks(rows, columns):
            assert lines is not None
            # Whatever has a quantity is a position, which also spares nearly every row a closer look.
            quantities = cells.plain(table.column(self._quantity_at))
            doubted = np.flatnonzero(~cells.filled(quantities) | (self._quantity_at == 0))
            filled = [cells.filled(cells.plain(column.take(doubted))) for column in table.columns]
            doubted = doubted[np.sum(filled, axis=0) <= max(table.num_columns / 2, 1)]
            found = [[cell.strip() for cell in row.values() if cell.strip()] for row in table.take(doubted).to_pylist()]
            skipped = {int(place): row[0] for place, row in zip(doubted, found, strict=True) if _is_no_position(row)}
            if skipped and not self._noted:
                first, self._noted = min(skipped), True
                self.notes.append(f"{brief(skipped[first])!r} on line {lines[first]} and its like as section titles")
            kept = ~np.isin(np.arange(len(lines)), list(skipped))
            yield Chunk(table.filter(kept), lines[kept]) if skipped else Chunk(table, lines)


def _is_no_position(row: list[str]) -> bool:
    """A lone ticker, id or type may be a row that was cut off, so it stays, to be reported."""
    if not row or side_named(row[0]):
        return False
    first, *others = row
    if others:
        return bool(_TOTAL.fullmatch(first))
    # A title such as "Short options" may be all that gives the positions below it their sign.
    if re.search(r"(?i)\b(short|written|sold)\b", first) or symbols.are_symbols(pa.array([first])):
        return False
    worded = re.search(r"[^\W\d_]{6}|[A-Z][a-z]{3}|[^\W\d_] [^\W\d_]", first) and not re.search(r"[\d_]", first)
    return bool(_HOLDINGS.search(first) or _TOTAL.fullmatch(first) or worded)
