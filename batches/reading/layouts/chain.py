"""Cboe's option chain download: a call and a put on each line, with the spot and the date in the title."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from batches.reading.source import Chunk, Source
from batches.reading.vocabulary import plain_words


def is_chain(source: Source) -> bool:
    words = list(map(plain_words, source.headers))
    return words.count("calls") == words.count("puts") == 1 and words.index("calls") < words.index("puts")


class CboeChain(Source):
    """One row for the call and one for the put."""

    def __init__(self, lines: Source) -> None:
        super().__init__(lines.label, lines.filesystem, lines.files, titles=lines.titles, notes=lines.notes)
        self._lines, words = lines, list(map(plain_words, lines.headers))
        puts = words.index("puts")
        # Each column as its places on the call's side and on the put's.
        self._places = [
            (place, puts if word == "calls" else words.index(word, puts) if word in words[puts:] else place)
            for place, word in enumerate(words[:puts])
        ]
        renamed = {"calls": "symbol", "vol": "Volume"}
        self.headers = ["type", *(renamed.get(words[place], lines.headers[place]) for place, _ in self._places)]

    @property
    def title_values(self) -> dict[str, str]:
        first, second = (",".join(row) for row in [*self.titles, [], []][:2])
        found = {
            "spot": re.search(r"Last:\s*([\d.]+)", first) or re.search(r",([\d.]+)(?:,|$)", first),
            "valuation_date": re.search(r"([A-Za-z]{3,9}\.? \d{1,2},? ?\d{4})", second),
        }
        return {name: match[1] for name, match in found.items() if match}

    def chunks(self, rows: int, columns: Sequence[int] | None = None) -> Iterator[Chunk]:
        for table, lines in self._lines.chunks(max(rows // 2, 1)):
            sides = [
                pa.table(
                    [pa.repeat(kind, table.num_rows), *(table.column(places[side]) for places in self._places)],
                    [str(place) for place in range(len(self.headers))],
                )
                for side, kind in enumerate(("call", "put"))
            ]
            in_turn = np.arange(2 * table.num_rows).reshape(2, -1).T.ravel()
            yield Chunk(pa.concat_tables(sides).take(in_turn), None if lines is None else lines.repeat(2))
