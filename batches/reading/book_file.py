"""What a book needs beyond any other table: titles, symbols, units that depend on the spot, and counts of days."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from batches.book.columns import QUOTES, OptionType
from batches.errors import BookError
from batches.reading.arrow_files import ArrowFiles
from batches.reading.brief import brief, listed
from batches.reading.clean_file import CleanFile
from batches.reading.day_count import fits_business_days
from batches.reading.derived import Derived
from batches.reading.files import Files
from batches.reading.hints import Hints
from batches.reading.layouts.margins import stated_in_title
from batches.reading.plausible import numbers_in, require_one_unit
from batches.reading.results_file import options_of_time
from batches.reading.vocabulary import plain_words
from batches.table import cells
from batches.table.arrays import Floats
from batches.table.forms import stored_as_of
from batches.table.results import numbers_to_arrow

_log = logging.getLogger("gpu_lattice")
_JUDGED_ROWS = 2_000
_NO_MULTIPLIER = "it holds listed options, and no multiplier, so each counts as 1. Add --set multiplier=100."
_ZERO_VOLATILITY = "the volatility is 0 on {:,} of its rows, and is used. Vendors write 0 for a missing volatility."
_SPOTS_CURRENCY = (
    "the premiums are multiplied by the spot, so the results are in the spot's currency, but they are labelled {}. "
    "If that is the underlying, --fx would convert them again: add --column currency= --set currency=USD, "
    "or whichever currency the spot is in."
)
_BUSINESS_DAYS = (
    "its maturities are read as calendar days, but its own volatilities fit its premiums only as business days. "
    "If they are, add --unit maturity=business_days."
)


class BookFile(CleanFile):
    def __init__(self, files: Files, hints: Hints) -> None:
        super().__init__(files, "book", hints)
        self._doubted_days = False
        if (zeros := self._conventions.zeros.get("volatility")) and not self.gives("normal_volatility"):
            self.warnings.append(_ZERO_VOLATILITY.format(zeros))
        self.check_units(partial(numbers_in, name="spot"))

    def check_units(self, spots_of: Callable[[pa.Table], Floats]) -> None:
        """By its first rows."""
        first = next(self.chunks(_JUDGED_ROWS)).table
        require_one_unit(self.source.label, first, spots_of(first), self._hints.units)
        in_days = self.gives("maturity") and self._claims["maturity"].unit == "days"
        if in_days and not self._doubted_days and fits_business_days(first, spots_of(first)):
            self._doubted_days = True
            _log.warning("%s: %s", self.source.label, _BUSINESS_DAYS)

    def _look_further(self, sample: list[pa.Array]) -> None:
        self._take_title()
        given, headers = {*self._claims, *self._hints.values}, self.source.headers
        places = {name: claim.place for name, claim in self._claims.items()}
        self._derived = found = Derived.of(headers, sample, given, places)
        self._read_places |= {found.symbols, found.classes, found.tickers}
        taken = [*found.lacking, *["multiplier"] * found.sized]
        self._settled |= set(taken)
        if found.symbols is not None:
            self.notes += [f"{', '.join(taken)} from the symbols in {brief(headers[found.symbols])!r}"] * bool(taken)
            self.warnings += [_NO_MULTIPLIER] * (
                "quantity" in given and "multiplier" not in given and not found.sizes_all(sample)
            )
        # One quote in units of the underlying speaks for the others.
        units = self._hints.units
        self._in_shares = [name for name in QUOTES if units.get(name, "underlying") == "underlying"] * (
            "underlying" in units.values()
        )
        if self._in_shares and "spot" not in given:
            raise BookError(
                f"{self.source.label} has premiums in units of the underlying, and no spot. Add --set spot=VALUE."
            )
        if self._in_shares and self.gives("currency"):
            self._doubt_currency(sample[self._claims["currency"].place])
        if self._in_shares and not given.isdisjoint(QUOTES):
            self._hints = replace(self._hints, unused=self._hints.unused.union(set(self._in_shares) - given))
        stored = stored_as_of(self.source.schema.empty_table()) if isinstance(self.source, ArrowFiles) else {}
        self.priced_as_of = options_of_time(self._as_saved, self._hints, stored)

    def _doubt_currency(self, labels: pa.Array) -> None:
        """A file that quotes in coins tends to give the coin as its currency, which the results are not in."""
        codes = {code.strip().upper() for code in cells.distinct(labels)[0] if code}
        if doubted := sorted(code for code in codes if not code.startswith("USD")):
            self.warnings.append(_SPOTS_CURRENCY.format(listed(doubted)))

    def _take_title(self) -> None:
        if self.source is self._as_saved or (title := stated_in_title(self._as_saved)) is None:
            return
        hints = self._hints
        stated = {name: text for name, text in title.items() if name not in {*hints.values, *hints.elsewhere}}
        self.notes += [f"{name} {text} from the title" for name, text in stated.items()]
        decimal, date_order = hints.decimal or "point", hints.date_order or "month-first"
        self._hints = replace(hints, values=hints.values | stated, decimal=decimal, date_order=date_order)
        self._claims = {name: claim._replace(unit=claim.unit or "decimal") for name, claim in self._claims.items()}

    def _complete(self, made: dict[str, pa.Array], raw: list[pa.Array], rows: int) -> None:
        self._derived.add_to(made, raw)
        if "multiplier" in self._hints.values and "type" in made:  # a contract's is no share's
            shares = cells.read_choices(made["type"], OptionType)[0] == OptionType.STOCK
            own = cells.plain(made.get("multiplier", pa.nulls(rows, pa.float64())))
            own = pa.nulls(rows, pa.float64()) if pa.types.is_null(own.type) else own
            made["multiplier"] = pc.if_else(shares & ~cells.filled(own), pa.scalar(1).cast(own.type), own)
        super()._complete(made, raw, rows)
        for name in filter(made.__contains__, self._in_shares):
            quotes, spots = (cells.read_numbers(cells.plain(made[column]))[0] for column in (name, "spot"))
            made[name] = numbers_to_arrow(quotes * spots)
        if self._counts_whole_days and "expiry" in made:
            dated = cells.filled(cells.plain(made["valuation_date"])) if "valuation_date" in made else False
            exact = cells.filled(cells.plain(made["expiry"])) & (dated | ("valuation_date" in self._hints.elsewhere))
            made["maturity"] = pc.if_else(exact, None, made["maturity"])

    @property
    def _counts_whole_days(self) -> bool:
        """Vendors count them in their own ways, so exact dates come first."""
        if (claim := self._claims.get("maturity")) is None or "maturity" in self._hints.headers:
            return False
        vendors, fractions = (
            plain_words(self.source.headers[claim.place]) != "maturity",
            self._conventions.readings["maturity"].has_times,
        )
        return vendors and claim.unit in ("days", "business_days") and not fractions
