"""The names that market tables are joined on."""

import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from copy import copy
from functools import cached_property, lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from batches.table import cells
from batches.table.arrays import Ints, Mask, groups, spread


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

    def groups(self) -> Iterator[tuple[str, Ints]]:
        """Each name that is not empty, with its rows."""
        return ((word, rows) for place, rows in groups(self._places.astype(np.intp)) if (word := self._words[place]))

    def among(self, words: Collection[str]) -> Mask:
        """In any letter case. `words` are in capitals."""
        return spread(np.array([(word or "").upper() in words for word in self._words], bool), self._places)

    def lookalikes(self, among: "Directory") -> Iterator[tuple[str, str]]:
        """Each name with an entry that it does not find, although they differ only in punctuation or letter case."""
        for word in filter(None, self._words):
            for place in among.with_letters.get(_letters(word), ()):
                if among.names[place] != word and place != among.place_of(word):
                    yield word, among.names[place]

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

    @cached_property
    def with_letters(self) -> dict[str, list[int]]:
        places = defaultdict(list)
        for place, name in enumerate(self.names):
            places[_letters(name)].append(place)
        return dict(places)

    def place_of(self, name: str) -> int:
        return self._exact[name] if name in self._exact else self._alike.get(folded(name), self._exact.get("", -1))


@lru_cache(maxsize=2**14)
def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, folded(name)))


def folded(name: str) -> str:
    return unicodedata.normalize("NFKD", name).casefold()
