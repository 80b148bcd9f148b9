"""What a book's symbols and asset classes say of its contracts, where it has no column for it."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from batches import cells
from batches.columns import OptionType
from batches.positions import are_linear
from batches.reading import symbols
from batches.reading.vocabulary import ASSET_CLASSES, plain_words


class Derived(NamedTuple):
    symbols: int | None = None  # places among the headers
    classes: int | None = None
    lacking: tuple[str, ...] = ()  # what only the symbols give

    @staticmethod
    def of(headers: list[str], sample: list[pa.Array], given: Collection[str], type_at: int | None) -> "Derived":
        known = {*given, *["expiry"] * ("maturity" in given)}
        place = next((place for place, column in enumerate(sample) if symbols.are_symbols(column)), None)
        classes = (at for at, header in enumerate(headers) if at != type_at and plain_words(header) in ASSET_CLASSES)
        return Derived(
            place, next(classes, None), () if place is None else tuple(p for p in symbols.PARTS if p not in known)
        )

    def add_to(self, made: dict[str, pa.Array], raw: list[pa.Array]) -> None:
        bare = np.zeros(len(raw[0]) if raw else 0, bool)
        if self.symbols is not None and (self.lacking or ("type" in made and made["type"].null_count)):
            parts = symbols.parts(cells.plain(raw[self.symbols]))
            made |= {name: parts[name] for name in self.lacking}
            bare = cells.filled(parts["underlying"]) & ~cells.filled(parts["type"])
            bare &= ~cells.filled(cells.plain(made["strike"])) if "strike" in made else True
        kinds = np.where(bare, OptionType.STOCK, np.nan)
        if self.classes is not None:
            named = cells.read_choices(raw[self.classes], OptionType)[0]
            kinds = np.where(are_linear(named), named, kinds)
        if "type" in made and (self.symbols is not None or self.classes is not None):
            types = cells.to_text(cells.plain(made["type"]))
            for kind in (OptionType.STOCK, OptionType.FUTURE):
                types = pc.if_else((kinds == kind) & ~cells.filled(types), kind.name.lower(), types)
            made["type"] = types
