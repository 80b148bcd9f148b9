"""The names that market tables are joined on."""

import unicodedata
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from batches.table import cells
from batches.table.arrays import Ints, Mask, spread


def underlying_names(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    return pc.utf8_trim_whitespace(cells.to_text(cells.plain(column)))


class Names:
    """A book's column of them. Text is handled once for each distinct name."""

    def __init__(self, column: pa.Array | pa.ChunkedArray) -> None:
        words, self._places = cells.distinct(column)
        self._words = [word and word.strip() for word in words]

    def text(self) -> pa.Array:
        return pa.array(self._words, pa.string()).take(self._places)

    @property
    def are_errors(self) -> Mask:
        return spread(
            np.array([(word or "").startswith(f"{cells.ERROR_CELL}#") for word in self._words], bool), self._places
        )

    def find(self, among: Sequence[str]) -> Ints:
        """-1 for a name that is not there. Letter case and Unicode form count only to tell two entries apart.

        An entry with no name serves all the others.
        """
        places, alike = {name: place for place, name in enumerate(among)}, _by_folded_name(tuple(among))
        other = places.get("", -1)
        found = [places[name] if name in places else alike.get(folded(name or ""), other) for name in self._words]
        return spread(np.array(found, np.intp), self._places)


@lru_cache(maxsize=8)
def _by_folded_name(names: tuple[str, ...]) -> dict[str, int]:
    places: dict[str, int] = {}
    for place, name in enumerate(map(folded, names)):
        places[name] = -1 if name in places else place
    return places


def folded(name: str) -> str:
    return unicodedata.normalize("NFKD", name).casefold()
