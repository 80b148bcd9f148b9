"""The names that market tables are joined on."""

import unicodedata
from collections.abc import Sequence
from copy import copy
from functools import cached_property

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
        self._errors = np.array([(word or "").startswith(f"{cells.ERROR_CELL}#") for word in self._words], bool)
        self.has_errors = bool(self._errors.any())

    def text(self) -> pa.Array:
        return pa.array(self._words, pa.string()).take(self._places)

    def __getitem__(self, rows: Ints | slice) -> "Names":
        some = copy(self)
        some._places = self._places[rows]
        return some

    @property
    def are_errors(self) -> Mask:
        return spread(self._errors, self._places)

    def find(self, among: "Directory") -> Ints:
        """Each row's place there, or -1."""
        return spread(np.array([among.place_of(name or "") for name in self._words], np.intp), self._places)


class Directory:
    """The distinct names of a table. Letter case and Unicode form count only to tell two entries apart.

    An entry with no name serves all the names that have none.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self.names, self._exact = list(names), {name: place for place, name in enumerate(names)}

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def _alike(self) -> dict[str, int]:
        places: dict[str, int] = {}
        for place, name in enumerate(map(folded, self.names)):
            places[name] = -1 if name in places else place
        return places

    def place_of(self, name: str) -> int:
        return self._exact[name] if name in self._exact else self._alike.get(folded(name), self._exact.get("", -1))


def folded(name: str) -> str:
    return unicodedata.normalize("NFKD", name).casefold()
