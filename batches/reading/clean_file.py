"""A file with its meaning settled. All of it is surveyed first, so that an ambiguous one is refused before any work."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from batches import cells
from batches.arrays import Floats
from batches.columns import QUOTES, Column, Kind, OptionType
from batches.errors import BookError
from batches.positions import IF_THEY_FIT
from batches.reading.arrow_files import ArrowFiles
from batches.reading.claims import claims
from batches.reading.convert import Reading, constant, filled_with
from batches.reading.derived import Derived
from batches.reading.hints import UNITS, Hints, flag_name
from batches.reading.layouts import laid_out
from batches.reading.layouts.margins import stated_in_title
from batches.reading.locate import open_source
from batches.reading.plausible import numbers_in, require_one_unit
from batches.reading.source import Chunk, Source, as_book_error
from batches.reading.survey import DATE_KINDS, USUAL_MOST, Survey, larger_unit
from batches.reading.vocabulary import TABLES, plain_words
from batches.results import TIME_OPTIONS, numbers_to_arrow
from batches.tables import priced_as_of

_SAMPLE_ROWS, _SURVEY_ROWS = 200, 100_000
_CASH_CURE = "If it is something else, rename it: cash dividends go in dividend_amounts, or in --dividends."
_ZERO_VOLATILITY = "the volatility is 0 on {:,} rows, and they are priced so. Vendors write 0 for a missing volatility."
_UNREAD_SHOWN, _JUDGED_ROWS = 12, 2_000
_ANY_NUMBER = Column("", Kind.NUMBER, "")


class CleanFile:
    """Its tables have the file's own columns, and beside them those that headers, symbols and hints stand for."""

    def __init__(self, path: str, what: str, hints: Hints) -> None:
        self._what, self._columns, self._named = what, TABLES[what], set(hints.headers)
        with as_book_error(path):
            found = open_source(path, what, hints)
            self.source = source = laid_out(found, what, hints)
            first = next(source.chunks(_SAMPLE_ROWS)).table
            sample = [cells.plain(column) for column in first.columns]
            self._claims = claims(source.label, source.headers, sample, what, hints)
            values, self.notes, self.warnings = dict(hints.values), self._header_notes(), list[str]()
            if source is not found and what == "book" and (title := stated_in_title(found)) is not None:
                hints = replace(hints, decimal=hints.decimal or "point", date_order=hints.date_order or "month-first")
                self._claims = {
                    name: claim._replace(unit=claim.unit or "decimal") for name, claim in self._claims.items()
                }
                stated = {name: text for name, text in title.items() if name not in {*values, *hints.elsewhere}}
                self.notes += [f"{name} {text} from the title" for name, text in stated.items()]
                values |= stated
            # A unit belongs to the file's column if there is one, and otherwise to the value that stands in for it.
            units = {name: "decimal" if name in self._claims else unit for name, unit in hints.units.items()}
            self._constants = {
                name: constant(self._columns[name], text, flag_name(what, name), units.get(name))
                for name, text in values.items()
            }
            self._hints, self._derived = hints, self._derive(sample)
            self._require_columns_for(hints, {*self._claims, *values})
            self._settle(self._survey(sample), sample, hints)
            self.notes = source.notes + self.notes
            self.priced_as_of = _priced_as_of(found, first) if what == "book" else {}
            if what == "book":
                self.check_units(partial(numbers_in, name="spot"))

    def _require_columns_for(self, hints: Hints, given: set[str]) -> None:
        given |= {*hints.unused, *["strike"] * ("moneyness" in given)}
        self._in_shares = [name for name in QUOTES if hints.units.get(name, "underlying") == "underlying"]
        if "underlying" not in hints.units.values():
            self._in_shares = []
        elif "spot" not in given:
            raise BookError(
                f"{self.source.label} has premiums in units of the underlying, and no spot to turn them into money."
            )
        elif not given.isdisjoint(QUOTES):
            given |= set(self._in_shares)
        for flag, names in (("unit", hints.units), ("map", hints.maps)):
            if spare := names.keys() - given:
                raise BookError(
                    f"--{flag} names {flag_name(self._what, min(spare))}, but {self.source.label} has no such column."
                )

    def check_units(self, spots_of: Callable[[pa.Table], Floats]) -> None:
        """By its first rows."""
        first = next(self.chunks(_JUDGED_ROWS)).table
        require_one_unit(self.source.label, first, spots_of(first), self._hints.units)

    @property
    def unread(self) -> str:
        """The headers that stand for nothing, which a misspelt optional column would be among."""
        places = {*self._derived[:2], *(claim.place for claim in self._claims.values())}
        headers = [header for place, header in enumerate(self.source.headers) if header and place not in places]
        more = len(headers) - _UNREAD_SHOWN
        return ", ".join(map(repr, headers[:_UNREAD_SHOWN])) + f" and {more} more" * (more > 0)

    def gives(self, name: str) -> bool:
        return name in self._claims

    def _header_notes(self) -> list[str]:
        return [
            f"{self.source.headers[place]!r} as {name}" + (f" in {unit}" if unit else "")
            for name, (place, unit) in self._claims.items()
            if self.source.headers[place] != name or unit
        ]

    def _derive(self, sample: list[pa.Array]) -> Derived:
        if self._what != "book":
            return Derived()
        given, headers = {*self._claims, *self._constants}, self.source.headers
        derived = Derived.of(headers, sample, given, self._claims["type"].place if "type" in self._claims else None)
        if derived.symbols is not None and derived.lacking:
            self.notes.append(f"{', '.join(derived.lacking)} from the symbols in {headers[derived.symbols]!r}")
        if derived.symbols is not None and "quantity" in given and "multiplier" not in given:
            self.warnings.append(
                "it holds listed options, and no multiplier, so each counts as 1. Add --set multiplier=100."
            )
        return derived

    def _is_text(self, column: pa.Array, kind: Kind) -> bool:
        return cells.is_text(column.type) or (kind is Kind.DATE and cells.is_number(column.type))

    def _survey(self, sample: list[pa.Array]) -> dict[int, Survey]:
        surveys = {} if self.source.typed else {place: Survey(Kind.NUMBER, None) for place in range(len(sample))}
        for name, (place, _) in self._claims.items():
            kind = self._columns[name].kind
            surveys.pop(place, None)
            if kind not in (Kind.TEXT, Kind.CHOICE) and (self._is_text(sample[place], kind) or name in USUAL_MOST):
                surveys[place] = Survey(kind, name, self.source.headers[place])
        self.rows = 0
        for table, lines in self.source.chunks(_SURVEY_ROWS, list(surveys) or [0][: len(sample)]):
            self.rows += table.num_rows
            for place, survey in surveys.items():
                if self._is_text(column := cells.plain(table[str(place)]), survey.kind):
                    survey.add_text(column, lines)
                else:
                    survey.add_typed(column)
        return surveys

    def _settle(self, surveys: dict[int, Survey], sample: list[pa.Array], hints: Hints) -> None:
        self._readings: dict[str, Reading] = {}
        convention: str | None
        misscaled = []
        for name, (place, unit) in self._claims.items():
            column, survey = self._columns[name], surveys.get(place)
            if survey is None:
                convention = None if self.source.typed else "text"
                reading = Reading(column, convention, UNITS[unit or "decimal"], codes=hints.maps.get(name))
            else:
                convention = self._convention(survey, surveys, hints, self.source.headers[place])
                counts, from_text = survey.counts[convention], self._is_text(sample[place], column.kind)
                divisor = 1 if column.kind in DATE_KINDS else UNITS[unit or "decimal"]
                reading = Reading(
                    column,
                    convention if from_text else None,
                    divisor,
                    counts["unreadable"] > 0,
                    counts["fractions"] > 0,
                    frozenset(survey.offsets),
                )
                if (
                    name == "volatility"
                    and self._what == "book"
                    and counts["zeros"]
                    and "normal_volatility" not in self._claims
                ):
                    self.warnings.append(_ZERO_VOLATILITY.format(counts["zeros"]))
                if survey.in_money:
                    header = self.source.headers[place]
                    raise BookError(f"{self.source.label}: {header!r} holds money, so it is no {name}. {_CASH_CURE}")
                if unit is None and survey.looks_misscaled(convention, whole_days=self._what == "book"):
                    misscaled.append(survey)
            self._readings[name] = reading
        if misscaled:
            raise self._misscaled(misscaled)
        # Other columns of a text file become numbers where nothing is lost by it.
        self._others: dict[int, tuple[Reading, bool]] = {}
        for place, survey in surveys.items():
            mark = self._decided(survey, surveys, hints) if survey.name is None and not survey.textual else None
            if mark and survey.counts[mark]["values"] and not survey.counts[mark]["unreadable"]:
                self._others[place] = Reading(_ANY_NUMBER, mark), not survey.counts["point"]["marked"]

    def _decided(self, survey: Survey, surveys: dict[int, Survey], hints: Hints) -> str | None:
        """Cells that read both ways go by the user's word; failing that by their column; or else by the others."""
        told = hints.date_order if survey.kind in DATE_KINDS else hints.decimal
        if survey.ambiguous is None or (len(survey.proven) == 1 and told is None):
            return [*survey.proven, *survey.conventions][0]
        alike = [other for other in surveys.values() if other.conventions == survey.conventions and not other.textual]
        proven = {name for other in alike if other.name for name in other.proven} or {
            name for other in alike for name in other.proven
        }
        return told or (proven.pop() if len(proven) == 1 else None)

    def _convention(self, survey: Survey, surveys: dict[int, Survey], hints: Hints, header: str) -> str:
        if convention := self._decided(survey, surveys, hints):
            return convention
        assert survey.ambiguous is not None
        text, line = survey.ambiguous
        where = f"{self.source.label}{'' if line is None else f', line {line}'}: {header} is {text}"
        if survey.kind in DATE_KINDS:
            raise BookError(
                f"{where}, which reads both day-first and month-first. Add --date-order day-first, or month-first."
            )
        raise BookError(f"{where}, and nothing tells decimals from thousands. Add --decimal point, or --decimal comma.")

    def _misscaled(self, surveys: list[Survey]) -> BookError:
        causes, flags = [], []
        for name in (str(survey.name) for survey in surveys):
            unit, header = larger_unit(name), self.source.headers[self._claims[name].place]
            causes.append(f"{header!r} ({name}) looks like {unit}")
            flags.append(f"--unit {flag_name(self._what, name)}={unit}")
        return BookError(
            f"{self.source.label}: by its median, {', and '.join(causes)}. If so, add {' '.join(flags)}. "
            "If not, give the unit decimal." + f" {_CASH_CURE}" * any(survey.may_be_cash for survey in surveys)
        )

    def chunks(self, rows: int) -> Iterator[Chunk]:
        return map(self.clean, self.raw_chunks(rows))

    def whole(self) -> Chunk:
        tables, lines = zip(*self.chunks(_SURVEY_ROWS), strict=True)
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
        made = {name: reading.apply(raw[self._claims[name].place]) for name, reading in self._readings.items()}
        self._derived.add_to(made, raw)
        if "multiplier" in self._constants and "type" in made:  # a contract's is no share's
            shares = cells.read_choices(made["type"], OptionType)[0] == OptionType.STOCK
            own = cells.plain(made.get("multiplier", pa.nulls(len(shares), pa.float64())))
            made["multiplier"] = (
                pc.if_else(shares & ~cells.filled(own), pa.scalar(1).cast(own.type), own) if shares.any() else own
            )
        for name, value in self._constants.items():
            everywhere = name not in made
            made[name] = (
                value.take(np.zeros(chunk.table.num_rows, int))
                if everywhere
                else filled_with(made[name], value, self._columns[name].kind)
            )
        for name in filter(made.__contains__, self._in_shares):
            made[name] = numbers_to_arrow(
                cells.read_numbers(cells.plain(made[name]))[0] * cells.read_numbers(cells.plain(made["spot"]))[0]
            )
        if self._counts_whole_days and "expiry" in made:
            dated = cells.filled(cells.plain(made["valuation_date"])) if "valuation_date" in made else False
            exact = cells.filled(cells.plain(made["expiry"])) & (dated | ("valuation_date" in self._hints.elsewhere))
            made["maturity"] = pc.if_else(exact, None, made["maturity"])

        columns: dict[str, pa.Array] = {}
        own_names = {plain_words(name): name for name in self._columns}
        settled = {*self._claims, *self._constants, *self._named, *self._derived.lacking}
        for place, header in enumerate(self.source.headers):
            own = own_names.get(plain_words(header))
            claimed = next((name for name, claim in self._claims.items() if claim.place == place), None)
            if own is not None and claimed is not None and (own == claimed or own not in IF_THEY_FIT):
                columns[claimed] = made.pop(claimed)
                continue
            # A header that was passed over must not be read under its own name after all.
            header = f"input_{header}" if own in settled else header or f"column_{place + 1}"
            while header in columns:
                header += "_"
            columns[header] = self._other(place, raw[place])
        metadata = self.source.schema.metadata if isinstance(self.source, ArrowFiles) and not self.notes else None
        return Chunk(pa.table(columns | made, metadata=metadata), chunk.lines)

    @property
    def _counts_whole_days(self) -> bool:
        """Vendors count them in their own ways, so exact dates come first."""
        claim = self._claims.get("maturity")
        if self._what != "book" or claim is None or "maturity" in self._named:
            return False
        vendors = plain_words(self.source.headers[claim.place]) != "maturity"
        return vendors and claim.unit in ("days", "business_days") and not self._readings["maturity"].has_times

    def _other(self, place: int, raw: pa.Array) -> pa.Array:
        if place in self._others:
            reading, whole = self._others[place]
            return reading.apply(raw).cast(pa.int64() if whole else pa.float64())
        return raw if self.source.typed else pc.if_else(pc.equal(raw, ""), None, raw)


def _priced_as_of(source: Source, first: pa.Table) -> dict[str, str]:
    """Of results that are read as a book: from their metadata, or in CSV from their first row."""
    if isinstance(source, ArrowFiles):
        return priced_as_of(source.schema.empty_table())
    places = {name: source.headers.index(f"used_{name}") for name in TIME_OPTIONS if f"used_{name}" in source.headers}
    return {name: first.column(place)[0].as_py() for name, place in places.items() if first.num_rows}
