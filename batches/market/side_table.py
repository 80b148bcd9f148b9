"""A table that goes with the book. A fault in one refuses the whole run, since it would reach many rows."""

import os
import shlex
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from batches.book.columns import Kind
from batches.call.findings import Findings
from batches.errors import BookError
from batches.market.folder import read_saved
from batches.market.names import underlying_names
from batches.reading import open_table, spellings
from batches.reading.brief import brief, listed
from batches.reading.files import Files
from batches.reading.hints import Hints, flag_name
from batches.reading.vocabulary import TABLES, plain_words
from batches.table import cells
from batches.table.arrays import Floats, Ints, Lists, Mask, or_else
from batches.table.forms import to_table

_KEYS = "underlying currency ccy curve curvename curveid curvetype country desk book account sector portfolio"
_NEAR_PAR = 0.1  # how far from its face value the dearest bond of a curve may be


class SideTable:
    """A table that goes with the book, given as a path or in memory."""

    table: pa.Table

    def __init__(self, what: str, source: Any, hints: Hints | None = None, findings: Findings | None = None) -> None:
        self._findings = findings or Findings()
        self.what, self.label = what, f"The {what} table"
        self._lines: Ints | None = None
        if isinstance(source, str | os.PathLike | Files):
            self.label += f" {(files := Files.of(source)).label}"
            self.table = saved if (saved := read_saved(files)) is not None else self._read(files, hints or Hints())
        else:
            self.table = self._without_unread_lists(to_table(source))
        self._rows = np.arange(self.table.num_rows)

    def _read(self, files: Files, hints: Hints) -> pa.Table:
        file, lines = open_table(files, self.what, hints), list[Ints]()

        def tables() -> Iterator[pa.Table]:
            for chunk in file.chunks(file.source.rows_at_once):
                lines.extend([] if chunk.lines is None else [chunk.lines])
                yield self._without_unread_lists(chunk.table)

        table = cells.joined(tables())
        self._lines = np.concatenate(lines) if lines else None
        return table

    def _without_unread_lists(self, table: pa.Table) -> pa.Table:
        """A fit keeps its quotes beside its smiles, and they may be the larger."""
        nested = (field.name for field in table.schema if pa.types.is_nested(field.type) and self.what == "surface")
        return table.drop_columns([name for name in nested if name not in TABLES[self.what]])

    def keep(self, rows: Ints) -> None:
        if len(rows) == self.table.num_rows and (np.diff(rows) == 1).all():
            return
        self.table, self._rows = cells.take_rows(self.table, rows), self._rows[rows]

    def note(self, text: str) -> None:
        self._findings.note(f"{self.label}: {text}")

    def pass_over(self, name: str, wanted: str) -> None:
        """Tables had columns under such names before those meant anything here."""
        self.note(f"{name} does not hold {wanted}, so it is not read.")
        self.table = self.table.drop_columns(name)

    def has(self, name: str) -> bool:
        return name in self.table.column_names

    def cells(self, name: str) -> pa.Array:
        if not self.has(name):
            cure = f"Rename one, or add --column {flag_name(self.what, name)}=HEADER."
            cure = self._cure_for_no_rate(cure) if (self.what, name) == ("curve", "rate") else cure
            raise BookError(f"{self.label} has no column {name}. It has: {listed(self.table.column_names)}. {cure}")
        return cells.plain(self.table[name])

    def _cure_for_no_rate(self, usual: str) -> str:
        """Bond prices would pass for rates in percent, so a column that looks like them is named."""
        for header in (name for name in self.table.column_names if name not in TABLES["curve"]):
            values = spellings.any_numbers(spellings.trimmed(cells.to_text(cells.plain(self.table[header]))))
            values = values[~np.isnan(values)]
            for par, unit in ((1, ""), (100, " --unit curve.discount_factor=percent")):
                if len(values) and values.min() > 0 and abs(values.max() / par - 1) < _NEAR_PAR:
                    flag = shlex.quote(f"curve.discount_factor={brief(header)}")
                    return (
                        f"If {brief(header)!r} holds prices of zero-coupon bonds, add --column {flag}{unit}. "
                        "If it holds rates, rename it to rate."
                    )
        return f"{usual} For prices of zero-coupon bonds, add --column curve.discount_factor=HEADER."

    def refuse(self, rows: Any, name: str, cure: str) -> None:
        if len(bad := np.flatnonzero(rows)):
            row, value = self._rows[bad[0]], self.table[name][bad[0]].as_py()
            shown = "empty" if value is None else brief(repr(value))
            place = f"row {row + 1}" if self._lines is None else f"line {self._lines[row]}"
            raise BookError(f"{self.label}, {place}: {name} is {shown}. {cure}")

    def numbers(self, name: str, *, may_be_empty: bool = False) -> Floats:
        column = TABLES[self.what][name]
        values, unreadable = (_read_dates if column.kind is Kind.DATE else cells.read_numbers)(self.cells(name))
        self.refuse(
            unreadable | np.isinf(values) | (np.isnan(values) & (not may_be_empty)),
            name,
            f"It needs a {column.kind.value}.",
        )
        self.refuse((values < column.low) | (values > column.high), name, f"It must be {column.range}.")
        return values

    def lists(self, name: str) -> Lists:
        lists, unreadable = cells.read_lists(self.cells(name))
        self.refuse(unreadable | lists.any(lists.values < 0), name, "It needs numbers of at least 0.")
        return lists

    def optional(self, name: str) -> Floats:
        return self.numbers(name, may_be_empty=True) if self.has(name) else np.full(self.table.num_rows, np.nan)

    def maturities(self) -> tuple[Floats, Floats]:
        """Years, from numbers or tenors; and days since 1970 where there is a date in their place."""
        years, days = np.full(self.table.num_rows, np.nan), self.optional("expiry")
        if self.has("valuation_date") and not (self.has("maturity") or self.has("expiry")):
            raise BookError(
                f"{self.label} has dates, and no column maturity. If they are its maturities, add --column "
                f"{self.what}.expiry=HEADER. If it is one series, add --set {self.what}.maturity=YEARS."
            )
        if self.has("maturity") or not self.has("expiry"):
            given = self.cells("maturity")
            years, days = cells.read_numbers(given)[0], or_else(_read_dates(given)[0], days)
            years = or_else(years, spellings.tenors(given)) if cells.is_text(given.type) else years
        name = "maturity" if self.has("maturity") else "expiry"
        self.refuse(~np.isfinite(or_else(years, days)), name, "It needs years, a tenor such as 3M, or a date.")
        self.refuse(years < 0, name, "It must be at least 0.")
        return years, np.where(np.isnan(years), days, np.nan)

    def names(self, key: str | None, *, may_be_empty: bool = False) -> tuple[list[str], Ints]:
        """The distinct ones, and each row's place among them."""
        if key is None:
            return [""], np.zeros(self.table.num_rows, int)
        names = underlying_names(self.cells(key)).fill_null("")
        self.refuse(~cells.filled(names) & (not may_be_empty), key, "It needs a name.")
        encoded = names.dictionary_encode()
        return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()

    def refuse_other_keys(self, key: str | None, places: Ints) -> None:
        """A column that tells the rows of one name apart must not be passed over."""
        for name in self.table.column_names:
            if name != key and plain_words(name) in _KEYS.split():
                others = cells.distinct(self.table[name])[1]
                if len(np.unique(places + 1j * others)) > len(np.unique(places)) or self.what == "scenarios":
                    usable = " or ".join(column for column in ("underlying", "currency") if column in TABLES[self.what])
                    raise BookError(
                        f"{self.label} tells its rows apart by {name}, and can be keyed only by {usable}. "
                        f"Keep the rows of one {name}, or name the column with --column {self.what}.underlying=HEADER."
                    )

    def require_distinct(self, keys: Mapping[str, Any]) -> None:
        order = np.lexsort(columns := np.nan_to_num(np.array([*keys.values()], float)))
        if len(twice := order[1:][~np.diff(columns[:, order]).any(axis=0)]):
            key = listed([f"{name} {self.table[name][twice.min()].as_py()}" for name in keys if self.has(name)])
            raise BookError(f"{self.label} has {key} more than once. Keep one.")


def _read_dates(column: pa.Array) -> tuple[Floats, Mask]:
    """Each is a calendar day in its own zone."""
    moments, unreadable = cells.read_moments(column)
    return np.floor(moments.local), unreadable
