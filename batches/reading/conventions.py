"""How each column of a file is to be read: its decimal mark or date order, and its unit. Doubt is refused."""

import shlex

import pyarrow as pa

from batches.book.columns import Column, Kind
from batches.errors import BookError
from batches.reading.brief import brief
from batches.reading.claims import Claim
from batches.reading.convert import Reading
from batches.reading.hints import UNITS, Hints, flag_name
from batches.reading.source import Source
from batches.reading.survey import DATE_KINDS, USUAL_MOST, Survey, larger_unit
from batches.reading.vocabulary import TABLES, plain_words
from batches.table import cells

_CASH_CURE = "If it is something else, rename it: cash dividends go in dividend_amounts, or in --dividends."
_ANY_NUMBER = Column("", Kind.NUMBER, "")


def _is_text(column: pa.Array, kind: Kind) -> bool:
    return cells.is_text(column.type) or (kind is Kind.DATE and cells.is_number(column.type))


class Conventions:
    """They come from one pass through the whole file."""

    def __init__(
        self, source: Source, what: str, claims: dict[str, Claim], sample: list[pa.Array], hints: Hints
    ) -> None:
        self._source, self._what, self._claims, self._hints = source, what, claims, hints
        self.rows, self._misscaled = 0, list[Survey]()
        self.zeros: dict[str, int] = {}
        self._surveys = self._survey(sample)
        self.readings = {name: self._reading(name, sample[claim.place]) for name, claim in claims.items()}
        if "fx_rate" in claims and claims["fx_rate"].unit == "inverse":
            self.readings["fx_rate"] = self.readings["fx_rate"]._replace(inverse=True)
        if self._misscaled:
            raise self._refusal_of_scale()
        # Other columns of a text file become numbers where nothing is lost by it; whole ones if the flag says so.
        self.others: dict[int, tuple[Reading, bool]] = {}
        for place, survey in self._surveys.items():
            mark = self._decided(survey) if survey.name is None and not survey.textual else None
            if mark and survey.counts[mark]["values"] and not survey.counts[mark]["unreadable"]:
                self.others[place] = Reading(_ANY_NUMBER, mark), not survey.counts["point"]["marked"]

    def _survey(self, sample: list[pa.Array]) -> dict[int, Survey]:
        surveys = {} if self._source.typed else {place: Survey(Kind.NUMBER, None) for place in range(len(sample))}
        for name, (place, _) in self._claims.items():
            kind = TABLES[self._what][name].kind
            surveys.pop(place, None)
            if kind not in (Kind.TEXT, Kind.CHOICE) and (_is_text(sample[place], kind) or name in USUAL_MOST):
                surveys[place] = Survey(kind, name, self._source.headers[place])
        for table, lines in self._source.chunks(self._source.rows_at_once, list(surveys) or [0][: len(sample)]):
            self.rows += table.num_rows
            for place, survey in surveys.items():
                if _is_text(column := cells.plain(table[str(place)]), survey.kind):
                    survey.add_text(column, lines)
                else:
                    survey.add_typed(column)
        return surveys

    def _reading(self, name: str, sample: pa.Array) -> Reading:
        column, (place, unit) = TABLES[self._what][name], self._claims[name]
        divisor, header = 1 if column.kind in DATE_KINDS else UNITS[unit or "decimal"], self._source.headers[place]
        if (survey := self._surveys.get(place)) is None:
            return Reading(column, None if self._source.typed else "text", divisor, codes=self._hints.maps.get(name))
        if (convention := self._decided(survey)) is None:
            raise self._refusal_of_doubt(survey, header)
        if survey.in_money:
            raise BookError(f"{self._source.label}: {header!r} holds money, so it is no {name}. {_CASH_CURE}")
        if unit is None and survey.looks_misscaled(convention, whole_days=self._what == "book"):
            self._misscaled.append(survey)
        counts = survey.counts[convention]
        self.zeros[name] = counts["zeros"]
        found = counts["unreadable"] > 0, counts["fractions"] > 0, frozenset(survey.offsets)
        return Reading(column, convention if _is_text(sample, column.kind) else None, divisor, *found)

    def _decided(self, survey: Survey) -> str | None:
        """Cells that read both ways go by the user's word; failing that by their column; or else by the others."""
        told = self._hints.date_order if survey.kind in DATE_KINDS else self._hints.decimal
        if survey.ambiguous is None or (len(survey.proven) == 1 and told is None):
            return [*survey.proven, *survey.conventions][0]
        alike = [one for one in self._surveys.values() if one.conventions == survey.conventions and not one.textual]
        proven = {name for other in alike if other.name for name in other.proven} or {
            name for other in alike for name in other.proven
        }
        return told or (proven.pop() if len(proven) == 1 else None)

    def _refusal_of_doubt(self, survey: Survey, header: str) -> BookError:
        assert survey.ambiguous is not None
        text, line = survey.ambiguous
        where = f"{self._source.label}{'' if line is None else f', line {line}'}: {brief(header)} is {brief(text)}"
        if survey.kind in DATE_KINDS:
            return BookError(
                f"{where}, which reads both day-first and month-first. Add --date-order day-first, or month-first."
            )
        return BookError(
            f"{where}, and nothing tells decimals from thousands. Add --decimal point, or --decimal comma."
        )

    def _refusal_of_scale(self) -> BookError:
        causes, flags = [], []
        for name in (str(survey.name) for survey in self._misscaled):
            unit, header = larger_unit(name), self._source.headers[self._claims[name].place]
            causes.append(f"{header!r} ({name}) looks like {unit}")
            flags.append(f"--unit {flag_name(self._what, name)}={unit}")
        cause = f"{self._source.label}: by its median, {', and '.join(causes)}."
        condition = "If so"
        rates = [self._source.headers[self._claims["rate"].place] for one in self._misscaled if one.name == "rate"]
        if self._what == "curve" and rates and "rate" not in plain_words(rates[0]):
            header = shlex.quote(rates[0])
            cause += f" If it holds prices of zero-coupon bonds, use --column curve.discount_factor={header} instead."
            condition = "If it holds rates in percent"
        return BookError(
            f"{cause} {condition}, add {' '.join(flags)}. "
            "If not, give the unit decimal." + f" {_CASH_CURE}" * any(one.may_be_cash for one in self._misscaled)
        )
