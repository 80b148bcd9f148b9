"""What a book's symbols and asset classes say of its contracts, where it has no column for it."""

import re
from collections.abc import Collection, Mapping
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
    tickers: int | None = None  # of the shares, where the symbols are descriptions of the options alone
    sized: bool = False  # whether the symbols give the multiplier

    @staticmethod
    def of(headers: list[str], sample: list[pa.Array], given: Collection[str], places: Mapping[str, int]) -> "Derived":
        """`places` are those of the columns that the file has under a header."""
        known = {*given, *["expiry"] * ("maturity" in given)}
        place = next((place for place, column in enumerate(sample) if symbols.are_symbols(column)), None)
        named = [at for at, header in enumerate(headers) if re.match(r"symbol|ticker", plain_words(header))]
        tickers = next((at for at in named if not symbols.are_symbols(sample[at])), None)
        if place is None and tickers is not None:
            place = next((at for at, one in enumerate(sample) if symbols.are_symbols(one, sample[tickers])), None)
        sized = (
            place is not None and "multiplier" not in places and cells.filled(symbols.multipliers(sample[place])).any()
        )
        # Where the type has a column of its own, a ticker beside an option's symbol is only its underlying.
        tickers = None if place is None or "type" in given else tickers
        classes = (
            at
            for at, header in enumerate(headers)
            if at != places.get("type")
            and plain_words(header) in ASSET_CLASSES
            and any(map(np.any, _classes(sample[at])))
        )
        lacking = () if place is None else tuple(part for part in symbols.PARTS if part not in known)
        return Derived(place, next(classes, None), lacking, tickers, bool(sized))

    def sizes_all(self, sample: list[pa.Array]) -> bool:
        """Whether every option's symbol gives its multiplier."""
        if self.symbols is None or not self.sized:
            return False
        names = sample[self.symbols]
        return bool(cells.filled(symbols.multipliers(names))[symbols.are_options(names)].all())

    def add_to(self, made: dict[str, pa.Array], raw: list[pa.Array]) -> None:
        if self.symbols is None and self.classes is None:
            return

        def has(name: str) -> Mask:
            return cells.filled(cells.plain(made[name])) if name in made else np.zeros(len(raw[0]), bool)

        stock, future, on_future = np.zeros((3, len(raw[0])), bool)
        if self.symbols is not None and (self.lacking or not has("type").all()):
            names = cells.plain(raw[self.symbols])
            if self.tickers is not None:
                names = symbols.with_tickers(names, cells.plain(raw[self.tickers]))
            parts = symbols.parts(names)
            if self.tickers is not None and "underlying" in made:
                made["underlying"] = pc.coalesce(cells.to_text(cells.plain(made["underlying"])), parts["underlying"])
            made |= {name: parts[name] for name in self.lacking}
            stock = cells.filled(parts["underlying"]) & ~cells.filled(parts["type"])
        if self.symbols is not None and self.sized:
            made["multiplier"] = symbols.multipliers(cells.plain(raw[self.symbols]))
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
