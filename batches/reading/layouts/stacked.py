"""A header that takes several rows, as pandas and spreadsheets write one."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from batches.reading import spellings
from batches.reading.hints import DATE_ORDERS
from batches.reading.source import Chunk, Source
from batches.reading.vocabulary import meanings, plain_words, side_named

_MOST_ROWS_BELOW, _ROWS_SEEN = 3, 50
_NAMES_OF_TIME = ("date", "dates", "datetime", "timestamp", "time")


class Restacked(Source):
    """The same rows under other headers, less the first few, which were part of the header."""

    def __init__(self, lines: Source, headers: list[str], last_line: int) -> None:
        super().__init__(lines.files, headers, lines.titles, lines.notes)
        self._lines, self._last_line = lines, last_line

    def chunks(self, rows: int, columns: Sequence[int] | None = None) -> Iterator[Chunk]:
        for table, lines in self._lines.chunks(rows, columns):
            assert lines is not None
            start = int(np.searchsorted(lines, self._last_line, "right"))
            yield Chunk(table.slice(start), lines[start:])


def with_whole_header(source: Source, what: str) -> Source:
    table, lines = next(source.chunks(_ROWS_SEEN))
    rows = [[cell.strip() for cell in row.values()] for row in table.to_pylist()]
    headers, count = list(source.headers), _rows_of_header(source.headers[0], rows, what)
    above = [*(source.titles[-1] if source.titles else []), *[""] * len(headers)][: len(headers)]
    # A header that is merged over two rows has its text in the upper one.
    has_sides = any(map(side_named, above))
    for place, text in enumerate(above if sum(map(bool, above)) > 1 else []):
        if not headers[place] and (place or has_sides) and not side_named(text) and any(row[place] for row in rows):
            headers[place] = text
    if not count:
        return source if headers == source.headers else Restacked(source, headers, 0)
    assert lines is not None
    levels = rows[:count]
    if not any(levels[-1][1:]):  # the first column's own name has a row to itself
        headers[0] = levels.pop()[0]
        headers[0] = "Date" if plain_words(headers[0]) in _NAMES_OF_TIME else headers[0]
    source.notes.append(f"the rows down to line {lines[count - 1]} as the header")
    return Restacked(source, _told_apart(headers, levels or [above]), int(lines[count - 1]))


def _rows_of_header(corner: str, rows: list[list[str]], what: str) -> int:
    """How many of the first rows go on with the header."""
    for count, (first, *others) in enumerate(rows[:_MOST_ROWS_BELOW], 1):
        if _are_values([first])[0]:
            break
        if others and not any(others):
            # Right under a header, a lone word such as Cash is likelier the title of a section.
            names_a_column = len(first) > 2 and meanings(first, what) and (count > 1 or not corner)
            is_name = plain_words(first) in _NAMES_OF_TIME or names_a_column
            return count if is_name and not _holds_values(rows[: count - 1], what) else 0
    # In any other table, a row of words might be a faulty row or a row of units, and must not go unseen.
    if what == "closes" and len(rows) > 1 and any(rows[0][1:]) and not any(_are_values(rows[0])):
        return int(any(_are_values(rows[1])))
    return 0


def _holds_values(rows: list[list[str]], what: str) -> bool:
    """Above a row of closes, a number is a ticker, as it is on Asian exchanges."""
    return what != "closes" and any(any(_are_values(row)) for row in rows)


def _are_values(row: list[str]) -> list[bool]:
    text = pa.array(row, pa.string())
    readings = [spellings.any_numbers(text), *(spellings.days(text, order) for order in DATE_ORDERS)]
    return [not np.isnan(values).all() for values in np.transpose(readings)]


def _told_apart(headers: list[str], levels: list[list[str]]) -> list[str]:
    """A header that repeats, as `Close` does over several tickers, takes in what the other rows say."""
    for row in (headers, *levels):
        for place in range(2, len(row)):  # a merged cell has its text on the left
            row[place] = row[place] or row[place - 1] * any(other[place] for other in (headers, *levels))
    uses = Counter(headers)
    return [
        " ".join(filter(None, [header, *(level[place] for level in levels)])) if uses[header] > 1 else header
        for place, header in enumerate(headers)
    ]
