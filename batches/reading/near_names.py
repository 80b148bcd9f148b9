"""Headers that are nearly a column's name, and so may have been meant for it."""

import re
from collections.abc import Iterable

from batches.reading.vocabulary import plain_words
from batches.table.results import BOUNDARY_COLUMNS, OUTPUTS

_LETTERS_PER_SLIP, _MOST_SLIPS = 5, 2
# A book that lacks one of these is priced without a word, so a looser likeness is worth a note.
_LIKE = {
    "dividend_yield": r"div(idend)?.*(yield|yld|rate)|yield.*div",
    "multiplier": r"multiplier|^lotsize$",
    "quantity": r"^(?!bid|ask|last|total).*(quantity|qty)",
    "compounding": r"compound",
}


def nearly(header: str, names: Iterable[str]) -> str | None:
    """The one of `names` that the header may have been meant for."""
    if header in (*OUTPUTS, *BOUNDARY_COLUMNS) or header.startswith(("used_", "input_")):
        return None
    word = plain_words(header[:100])
    for name in names:
        own = plain_words(name)
        if _within(word, own, min(len(own) // _LETTERS_PER_SLIP, _MOST_SLIPS)) or _swapped(word, own):
            return name
        if name in _LIKE and re.search(_LIKE[name], word):
            return name
    return None


def _swapped(word: str, own: str) -> bool:
    return any(word == own[:at] + own[at + 1] + own[at] + own[at + 2 :] for at in range(len(own) - 1))


def _within(word: str, own: str, slips: int) -> bool:
    """Whether so many letters, added, dropped or changed, make one word of the other."""
    while word and own and word[0] == own[0]:
        word, own = word[1:], own[1:]
    if word == own or not slips:
        return word == own
    return any(_within(*rest, slips - 1) for rest in ((word[1:], own), (word, own[1:]), (word[1:], own[1:])))
