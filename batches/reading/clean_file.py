"""A file with its meaning settled. All of it is surveyed first, so that an ambiguous one is refused before any work."""

import shlex
from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from batches.book.positions import IF_THEY_FIT
from batches.errors import BookError
from batches.reading.arrow_files import ArrowFiles
from batches.reading.brief import brief
from batches.reading.claims import claims
from batches.reading.conventions import Conventions
from batches.reading.convert import constant, filled_with
from batches.reading.files import Files, as_book_error
from batches.reading.hints import Hints, flag_name
from batches.reading.layouts import laid_out
from batches.reading.locate import open_source
from batches.reading.near_names import nearly
from batches.reading.source import Chunk
from batches.reading.vocabulary import TABLES, meanings, plain_words
from batches.table import cells

_SAMPLE_ROWS, _UNREAD_SHOWN = 200, 3


class CleanFile:
    """Its tables have the file's own columns, and beside them those that headers and hints stand for."""

    def __init__(self, files: Files, what: str, hints: Hints) -> None:
        self._what, self._columns, self._hints = what, TABLES[what], hints
        with as_book_error(files.label):
            self._as_saved = open_source(files, what, hints)
            self.source = source = laid_out(self._as_saved, what, hints)
            sample = [cells.plain(column) for column in next(source.chunks(_SAMPLE_ROWS)).table.columns]
            self._claims = claims(source, sample, what, hints)
            self.notes, self.warnings = self._header_notes(), list[str]()
            self._read_places: set[int | None] = {claim.place for claim in self._claims.values()}
            self._settled = {*self._claims, *hints.headers}
            self._look_further(sample)
            self._constants = self._read_constants()
            self._conventions = Conventions(source, what, self._claims, sample, self._hints)
        self.rows, self.notes = self._conventions.rows, source.notes + self.notes

    def _look_further(self, sample: list[pa.Array]) -> None:
        """For a kind of table that has more to say than its headers do."""

    def _read_constants(self) -> dict[str, pa.Array]:
        hints, flag = self._hints, partial(flag_name, self._what)
        given = {*self._claims, *hints.values, *hints.unused, *["strike"] * ("moneyness" in self._claims)}
        for option, names in (("unit", hints.units), ("map", hints.maps)):
            if spare := names.keys() - given:
                raise BookError(f"--{option} names {flag(min(spare))}, but {self.source.label} has no such column.")
        # A unit belongs to the file's column if there is one, and otherwise to the value that stands in for it.
        units = {name: "decimal" if name in self._claims else unit for name, unit in hints.units.items()}
        return {
            name: constant(self._columns[name], text, flag(name), units.get(name))
            for name, text in hints.values.items()
        }

    @property
    def unread(self) -> str:
        """The headers that may have been meant for a column that the file lacks, each with its cure."""
        lacking, found = [name for name in self._columns if name not in self._settled], []
        for place, header in enumerate(self.source.headers):
            passed_over = place not in self._read_places and not meanings(header, self._what)
            if passed_over and (name := nearly(header, lacking)) and name not in self._hints.unused:
                flag = shlex.quote(f"{flag_name(self._what, name)}={brief(header)}")
                found.append(f"{brief(header)!r}. If it is {name}, add --column {flag}")
        return ". Nor ".join(found[:_UNREAD_SHOWN])

    def gives(self, name: str) -> bool:
        return name in self._claims

    def _header_notes(self) -> list[str]:
        return [
            f"{brief(self.source.headers[place])!r} as {name}" + (f" in {unit}" if unit else "")
            for name, (place, unit) in self._claims.items()
            if self.source.headers[place] != name or unit not in (None, "decimal")
        ]

    def chunks(self, rows: int) -> Iterator[Chunk]:
        return map(self.clean, self.raw_chunks(rows))

    def whole(self) -> Chunk:
        tables, lines = zip(*self.chunks(self.source.rows_at_once), strict=True)
        return Chunk(pa.concat_tables(tables), None if lines[0] is None else np.concatenate(lines))

    def raw_chunks(self, rows: int) -> Iterator[Chunk]:
        with as_book_error(self.source.label):
            yield from self.source.chunks(rows)

    def read_part(self, start: int, rows: int) -> Chunk:
        """Raw rows of a Parquet or Arrow book, for a worker that reads its own."""
        assert isinstance(self.source, ArrowFiles)
        with as_book_error(self.source.label):
            return next(self.source.chunks(rows, start=start))

    def clean(self, chunk: Chunk) -> Chunk:
        raw = [column.combine_chunks() for column in chunk.table.columns]
        readings = self._conventions.readings
        made = {name: readings[name].apply(raw[claim.place]) for name, claim in self._claims.items()}
        self._complete(made, raw, chunk.table.num_rows)

        columns: dict[str, pa.Array] = {}
        own_names = {plain_words(name): name for name in self._columns}
        settled = self._settled.union(self._constants)
        for place, header in enumerate(self.source.headers):
            own = own_names.get(plain_words(header))
            claimed = next((name for name, claim in self._claims.items() if claim.place == place), None)
            # In a history any other column may be a name's closes, so the header that was taken must not stay.
            replaced = self._what == "history" or (own is not None and (own == claimed or own not in IF_THEY_FIT))
            if claimed is not None and replaced:
                columns[claimed] = made.pop(claimed)
                continue
            # A header that was passed over must not be read under its own name after all.
            header = f"input_{header}" if own in settled else header or f"column_{place + 1}"
            while header in columns:
                header += "_"
            columns[header] = self._other(place, raw[place])
        metadata = self.source.schema.metadata if isinstance(self.source, ArrowFiles) and not self.notes else None
        return Chunk(pa.table(columns | made, metadata=metadata), chunk.lines)

    def _complete(self, made: dict[str, pa.Array], raw: list[pa.Array], rows: int) -> None:
        for name, value in self._constants.items():
            kind = self._columns[name].kind
            made[name] = filled_with(made[name], value, kind) if name in made else value.take(np.zeros(rows, int))

    def _other(self, place: int, raw: pa.Array) -> pa.Array:
        if place in self._conventions.others:
            reading, whole = self._conventions.others[place]
            return reading.apply(raw).cast(pa.int64() if whole else pa.float64())
        return raw if self.source.typed else pc.if_else(pc.equal(raw, ""), None, raw)
