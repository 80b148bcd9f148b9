"""Results that are read back, however they were saved again: which header is which, and what its cells say."""

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from batches.book.columns import COLUMNS, Kind, OptionType
from batches.errors import BookError
from batches.reading import spellings
from batches.reading.claims import Claim
from batches.reading.conventions import Conventions
from batches.reading.convert import Reading, constant, filled_with
from batches.reading.files import as_book_error
from batches.reading.hints import DECIMAL_MARKS, UNITS, Hints
from batches.reading.layouts.margins import WithoutFooter
from batches.reading.source import Chunk, Source
from batches.reading.survey import DATE_KINDS, Items
from batches.reading.vocabulary import TABLES, plain_words
from batches.table import cells
from batches.table.arrays import Lists, or_else
from batches.table.forms import one_moment
from batches.table.read_back import OF_A_FIT, OF_A_SWEEP
from batches.table.results import OUTPUTS, TIME_COLUMNS, as_written, time_places

_log = logging.getLogger("gpu_lattice")
_KNOWN = TABLES["results"]
_ROWS_SURVEYED = 100_000
_LISTS_OF_A_FIT = ("strike", "volatility")
_AFTER_THE_BOOK = (*OUTPUTS, "position_value", "imminent_event_move")  # a book's own column of such a name is no result
# A column that is not asked for may still show how the file writes its numbers, or its dates.
_WITNESSES = {Kind.NUMBER: ("price", "position_value"), Kind.DATE: ("expiry", "used_valuation_date")}


class _Narrowed(Source):
    """Passes for typed, so that only the columns that are claimed are surveyed."""

    def __init__(self, source: Source) -> None:
        self._source, self.headers, self.typed = source, source.headers, True
        self.rows_at_once = min(source.rows_at_once, _ROWS_SURVEYED)

    @property
    def label(self) -> str:
        return self._source.label

    def chunks(self, rows: int, columns: Sequence[int] | None = None) -> Iterator[Chunk]:
        return self._source.chunks(rows, columns)


class _StatusFirst(Source):
    """A footer is told by its first filled cell. With the status there, a position named Total is not taken for one."""

    def __init__(self, source: Source, status: int) -> None:
        super().__init__(source.files, source.headers)
        self._source, self._status = source, str(status)

    def chunks(self, rows: int, columns: Sequence[int] | None = None) -> Iterator[Chunk]:
        for table, lines in self._source.chunks(rows):
            yield Chunk(table.select(sorted(table.column_names, key=self._status.__ne__)), lines)


class ResultsFile:
    """A run has put its columns under our names and in our units, so no other name or unit is guessed."""

    def __init__(self, source: Source, hints: Hints, about: Mapping[str, Any]) -> None:
        """`about` is the run's metadata, if that has survived."""
        self.source, self._hints = source, _about_results(hints)
        names = _as_we_spell_them(source.headers)
        first = names.index(name) if (name := about.get("first_result")) in names else 0
        self.own = names[first:]
        if not first and as_written(names) and "price" in names:
            first = names.index("price")
        self.places = {header: place for place, header in enumerate(source.headers) if header not in _KNOWN}
        self.places |= {
            name: place
            for place, name in enumerate(names)
            if name not in TIME_COLUMNS and (name not in _AFTER_THE_BOOK or place >= first)
        }
        self.places |= time_places(names)
        self._take_named_headers()
        if not source.typed and "status" in self.places:
            self.source = WithoutFooter(_StatusFirst(source, self.places["status"]))
        if spare := {*self._hints.units, *self._hints.maps} - {*self.places, *self._hints.values}:
            raise BookError(f"--unit or --map names {min(spare)}, but {source.label} has no such column.")
        self._constants = {
            name: constant(_KNOWN[name], text, name, "decimal" if name in self.places else self._hints.units.get(name))
            for name, text in self._hints.values.items()
        }
        self.names = [*self.places, *(name for name in self._constants if name not in self.places)]
        self._settled: dict[frozenset[str], dict[str, Reading]] = {}

    def _take_named_headers(self) -> None:
        headers, label = self.source.headers, self.source.label
        for name, header in self._hints.headers.items():
            found = [place for place, text in enumerate(headers) if text == header]
            found = found or [place for place, text in enumerate(headers) if plain_words(text) == plain_words(header)]
            if not header:
                self.places.pop(name, None)
            elif len(found) == 1:
                self.places[name] = found[0]
            elif not found and name in self.places:  # of two runs, only one may have been given other headers
                _log.warning("%s has no header %r, so its own column %s is read.", label, header, name)
            else:
                raise BookError(
                    f"--column {name}={header}: {label} has {len(found)} such headers. It has: {', '.join(headers)}."
                )

    def kind(self, name: str) -> Kind:
        if name in _LISTS_OF_A_FIT and "fit_error" in self.own:
            return Kind.NUMBERS
        return _KNOWN[name].kind if self._is_ours(name) else Kind.TEXT

    def _is_ours(self, name: str) -> bool:
        """A book's own `days` or `forward` may hold anything."""
        if name in OF_A_SWEEP or name in OF_A_FIT:
            return name in self.own and ("scenario" if name in OF_A_SWEEP else "fit_error") in self.own
        return name in _KNOWN and (name != "implied_volatility" or name in self.own)

    def chunks(self, names: Collection[str], rows: int) -> Iterator[Chunk]:
        """At least one, with those of `names` that there are. A cell that cannot be read stays text."""
        places = {name: self.places[name] for name in names if name in self.places}
        with as_book_error(self.source.label):
            for table, lines in self.source.chunks(min(rows, self.source.rows_at_once), sorted({*places.values()})):
                made = {name: self._read(name, cells.plain(table[str(at)]), places) for name, at in places.items()}
                self._fill(made, names, table.num_rows)
                yield Chunk(pa.table(made), lines)

    def _read(self, name: str, raw: pa.Array, beside: Collection[str]) -> pa.Array:
        if not self._is_ours(name):
            return raw
        kind, codes = self.kind(name), self._hints.maps.get(name)
        divisor = UNITS[self._hints.units.get(name, "decimal")]
        if kind in (Kind.TEXT, Kind.CHOICE):
            return Reading(_KNOWN[name], None if self.source.typed else "text", codes=codes).apply(raw)
        if not _is_spelt(raw, kind):
            return Reading(_KNOWN[name], None, divisor).apply(raw)
        if kind is Kind.NUMBERS:
            return self._lists(raw, divisor, beside)
        # ISO dates read one way only, and so need no pass through the file.
        if kind is Kind.DATE and cells.is_text(raw.type) and not cells.read_moments(pc.unique(raw))[1].any():
            return raw
        if (reading := self._readings(beside)[name]).convention is None:
            # A DataFrame's column of mixed types may be numbers in its first rows, and text only here.
            raise BookError(f"{self.source.label}: {name} holds both numbers and text. Give the column one type.")
        return reading.apply(raw)

    def _readings(self, names: Collection[str]) -> dict[str, Reading]:
        if (key := frozenset(names)) not in self._settled:
            kinds = {self.kind(name) for name in names}
            asked = [*names, *(name for kind, some in _WITNESSES.items() if kind in kinds for name in some)]
            claims = {
                name: Claim(self.places[name], self._hints.units.get(name, "decimal"))
                for name in asked
                if name in self.places and self.kind(name) in (Kind.NUMBER, *DATE_KINDS)
            }
            source, sample = _Narrowed(self.source), [pa.nulls(0)] * len(self.source.headers)
            places = sorted({claim.place for claim in claims.values()})
            head = next(source.chunks(source.rows_at_once if self.source.typed else 1, places)).table
            for place in places:
                sample[place] = cells.plain(head[str(place)])
            self._settled[key] = Conventions(source, "results", claims, sample, self._hints).readings
        return self._settled[key]

    def _lists(self, raw: pa.Array, divisor: float, beside: Collection[str]) -> pa.Array:
        """To a spreadsheet a list is text, so it keeps its points when the rest of the file gets commas."""
        items = Items.of(raw, Kind.NUMBERS)
        assert items.lengths is not None
        values, odd = cells.read_numbers(items.text)
        if odd.any():
            blank = pc.match_substring_regex(spellings.trimmed(items.text), "(?i)^[+-]?inf$").fill_null(True)
            if (odd := odd & ~cells.to_mask(blank)).any():
                marks = {self._hints.decimal} if self._hints.decimal else self._marks(beside)
                point, comma = map(items.read, DECIMAL_MARKS)
                spelt = or_else(comma, point) if "comma" in marks else or_else(point, comma)
                values = or_else(values, spelt / np.where(items.percent, 100 / divisor, 1))
        lists = Lists(items.lengths, values / divisor)
        if not (bad := lists.any(odd & np.isnan(values))).any():
            return lists.to_arrow()
        return pc.if_else(bad, raw, cells.as_text(lists.to_arrow()))

    def _marks(self, names: Collection[str]) -> set[str | None]:
        return {reading.convention for reading in self._readings(names).values()}

    def _fill(self, made: dict[str, pa.Array], names: Collection[str], rows: int) -> None:
        for name in filter(self._constants.__contains__, names):
            value = self._constants[name].take(np.zeros(rows, int))
            own = made.get(name, pa.nulls(rows, value.type))
            made[name] = filled_with(own, self._constants[name], self.kind(name))
            if name == "multiplier" and "type" in made:  # a contract's multiplier is no share's
                shares = cells.read_choices(made["type"], OptionType)[0] == OptionType.STOCK
                made[name] = pc.if_else(shares & ~cells.filled(own), pa.scalar(1).cast(made[name].type), made[name])


def options_of_time(source: Source, hints: Hints, stored: Mapping[str, str]) -> dict[str, str]:
    """What results bring along when they come back as a book. `stored` are those of their metadata."""
    if not (places := time_places(_as_we_spell_them(source.headers))):
        return dict(stored)
    # A date that the user gives replaces the file's, which then need not be readable.
    asked = [name for name in places if name.removeprefix("used_") not in hints.elsewhere]
    seen: dict[str, set[str]] = {name: set() for name in asked}
    file = ResultsFile(source, Hints(decimal=hints.decimal, date_order=hints.date_order), {})
    for table, _ in file.chunks(asked, _ROWS_SURVEYED) if asked else ():
        for name, values in seen.items():
            values.update(filter(None, cells.distinct(table[name])[0]))
    return one_moment(stored, seen)


def _is_spelt(raw: pa.Array, kind: Kind) -> bool:
    """A spreadsheet may keep a date as a number."""
    return cells.is_text(raw.type) or (kind is Kind.DATE and cells.is_number(raw.type))


def _as_we_spell_them(headers: list[str]) -> list[str]:
    """A book's `Spot` is its spot. Its `Delta` is no result, unless every header was written anew."""
    start = next((headers.index(name) for name in ("price", "status") if name in headers), 0) * ("status" in headers)
    of_books, of_all = ({plain_words(name): name for name in known} for known in (COLUMNS, _KNOWN))
    names = [
        (of_books if place < start else of_all).get(plain_words(header), header) for place, header in enumerate(headers)
    ]
    return [header if name in headers else name for header, name in zip(headers, names, strict=True)]


def _about_results(hints: Hints) -> Hints:
    """The columns of results are the book's, and those that the run added."""
    book, results = hints.about("book"), hints.about("results")
    for name in ("values", "headers", "units", "maps"):
        getattr(book, name).update(getattr(results, name))
    return book
