"""The rows of a market table, and which of them hold on a given day."""

from dataclasses import dataclass

import numpy as np

from batches.book.columns import DAYS_A_YEAR
from batches.call.findings import Findings
from batches.errors import BookError
from batches.table.arrays import Floats, Ints, or_else


@dataclass(frozen=True)
class Points:
    what: str
    key: str | None  # the book's column that they are joined on
    names: list[str]
    places: Ints  # of each row, among the names
    as_of: Floats  # days since 1970; NaN if the table does not say
    years: Floats  # to maturity; NaN where `expiry` gives it
    expiry: Floats
    values: dict[str, Floats]

    @property
    def is_history(self) -> bool:
        return len(np.unique(self.places + 1j * self.as_of)) > len(self.names) and not np.isnan(self.as_of).all()

    @property
    def needs_day(self) -> bool:
        return self.is_history or bool((np.isnan(self.years) & np.isnan(self.as_of)).any())

    def on(self, day: float, findings: Findings) -> tuple[Ints, Floats]:
        """The rows that count, with their maturities. Of a history those are the day's, or else the latest before."""
        rows = np.arange(len(self.places))
        if self.is_history:
            latest = np.full(len(self.names), -np.inf)
            np.maximum.at(latest, self.places, np.where(self.as_of <= day, self.as_of, -np.inf))
            if not len(rows := rows[self.as_of == latest[self.places]]) and not np.isnan(day):
                raise BookError(f"The {self.what} table starts on {_date(self.as_of.min())}, after {_date(day)}.")
        if len(other := self.as_of[rows][np.abs(self.as_of[rows] - day) > 0]):
            text = f"The {self.what} table has no row for {_date(day)}, so that of {_date(other.min())} is used."
            findings.note(text, subject=f"date of {self.what}")
        start = self.as_of[rows] if np.isnan(day) else day
        return rows, or_else(self.years[rows], (self.expiry[rows] - start) / DAYS_A_YEAR)


def _date(day: float) -> str:
    return str(np.datetime64(int(day), "D"))
