"""One mechanism for every wide table: each line becomes several rows."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from batches.reading import spellings
from batches.reading.source import Chunk, Source
from batches.table import cells

Recipe = Sequence[int | str]  # for each new column, the place to take it from or the text to fill it with


class Reshaped(Source):
    """A row for each line and recipe, as text. With `gaps`, a row whose last cell is empty is left out."""

    def __init__(
        self, lines: Source, headers: list[str], recipes: Sequence[Recipe], note: str, *, gaps: bool = False
    ) -> None:
        super().__init__(lines.files, headers, lines.titles, lines.notes)
        self._lines, self._recipes, self._gaps = lines, recipes, gaps
        self.notes.append(note)

    def chunks(self, rows: int, columns: Sequence[int] | None = None) -> Iterator[Chunk]:
        count, names = len(self._recipes), [str(place) for place in range(len(self.headers))]
        for table, lines in self._lines.chunks(max(rows // count, 1)):
            texts, size = [cells.as_text(cells.plain(column)).fill_null("") for column in table.columns], table.num_rows
            parts = [
                pa.table([pa.repeat(item, size) if isinstance(item, str) else texts[item] for item in recipe], names)
                for recipe in self._recipes
            ]
            in_turn = np.arange(count * size).reshape(count, -1).T.ravel()
            if self._gaps:
                values = spellings.trimmed(pa.concat_tables(parts)[names[-1]].combine_chunks())
                in_turn = in_turn[cells.to_mask(values.is_valid())[in_turn]]
            yield Chunk(pa.concat_tables(parts).take(in_turn), None if lines is None else lines[in_turn % max(size, 1)])
