"""What a book's symbols and asset classes say of its contracts, where it has no column for it."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from batches.book.columns import OptionType
from batches.reading import symbols
from batches.reading.vocabulary import ASSET_CLASSES, OPTIONS_ON_FUTURES, plain_words
from batches.table import cells
from batches.table.arrays import Mask


class Derived(NamedTuple):
    symbols: int | None = None  # places among the headers
    classes: int | None = None
    lacking: tuple[str, ...] = ()  # what only the symbols give

    @staticmethod
    def of(headers: list[str], sample: list[pa.Array], given: Collection[str], type_at: int | None) -> "Derived":
        known = {*given, *["expiry"] * ("maturity" in given)}
        place = next((place for place, column in enumerate(sample) if symbols.are_symbols(column)), None)
        classes = (
            at
            for at, header in enumerate(headers)
            if at != type_at and plain_words(header) in ASSET_CLASSES and any(map(np.any, _classes(sample[at])))
        )
        return Derived(
            place, next(classes, None), () if place is None else tuple(p for p in symbols.PARTS if p not in known)
        )

    def add_to(self, made: dict[str, pa.Array], raw: list[pa.Array]) -> None:
        if self.symbols is None and self.classes is None:
            return

        def has(name: str) -> Mask:
            return cells.filled(cells.plain(made[name])) if name in made else np.zeros(len(raw[0]), bool)

        stock, future, on_future = np.zeros((3, len(raw[0])), bool)
        if self.symbols is not None and (self.lacking or not has("type").all()):
            parts = symbols.parts(cells.plain(raw[self.symbols]))
            made |= {name: parts[name] for name in self.lacking}
            stock = cells.filled(parts["underlying"]) & ~cells.filled(parts["type"])
        if self.classes is not None:
            shares, future, on_future = _classes(raw[self.classes])
            stock, on_future = stock | shares, on_future | (future & has("type") & has("strike"))
            if "underlying_type" not in made:
                made["underlying_type"] = pc.if_else(on_future, "future", None)
        if "type" in made:
            # An option whose type is missing is no share.
            open_to = ~has("type") & ~(cells.read_numbers(cells.plain(made.get("strike", pa.nulls(len(stock)))))[0] > 0)
            types = pc.if_else(open_to & stock & ~has("expiry"), "stock", cells.to_text(cells.plain(made["type"])))
            made["type"] = pc.if_else(open_to & future, "future", types)


def _classes(column: pa.Array) -> tuple[Mask, Mask, Mask]:
    """Which cells say stock, which future, and which an option on a future."""
    named, (words, places) = cells.read_choices(column, OptionType)[0], cells.distinct(column)
    on_future = np.array([plain_words(word or "") in OPTIONS_ON_FUTURES for word in words], bool)[places]
    return named == OptionType.STOCK, named == OptionType.FUTURE, on_future
