"""A column's cells as clean values, once it is known how to read them."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from batches.book.columns import Column, Kind
from batches.errors import BookError
from batches.reading import spellings
from batches.reading.hints import DATE_ORDERS, UNITS
from batches.reading.survey import DATE_KINDS, LIST_KINDS, USUAL_MOST, Items, Survey, larger_unit
from batches.table import cells
from batches.table.arrays import Floats, Lists


class Reading(NamedTuple):
    """How a column is read."""

    column: Column
    convention: str | None = None  # None for cells that have the right type already
    divisor: float = 1
    has_junk: bool = False  # if so it stays text, so that each bad cell is quoted in its own row's message
    has_times: bool = False
    offsets: frozenset[float | None] = frozenset()  # of its moments' zones
    codes: Mapping[str, str] | None = None
    inverse: bool = False

    def apply(self, raw: pa.Array) -> pa.Array:
        kind = self.column.kind
        if self.inverse:
            return _inverted(self._replace(inverse=False).apply(raw))
        if self.codes:
            return self._words(translated(raw, self.codes))
        if kind in (Kind.TEXT, Kind.CHOICE):
            return self._words(cells.plain(raw)) if self.convention else raw
        if self.convention is None:
            return raw if self.divisor == 1 else self._rescaled(cells.plain(raw))
        items = Items.of(cells.plain(raw), kind)
        if kind in DATE_KINDS:
            values = self._dated(spellings.moments(items.bare, self.convention))
        else:
            values = pa.array(
                items.read(self.convention) / np.where(items.percent, 100, self.divisor), from_pandas=True
            )
        if self.has_junk:
            # Quotes keep a number in the other convention from being read after all.
            junk = pc.if_else(
                pc.match_substring_regex(items.text, r"^[\d.eE+-]+$"),
                pc.binary_join_element_wise('"', items.text, '"', ""),
                items.text,
            )
            values = pc.coalesce(values.cast(pa.string()), junk)
        if items.lengths is None:
            return values
        offsets = np.append(0, np.cumsum(items.lengths)).astype(np.int32)
        lists = pa.ListArray.from_arrays(offsets, values, mask=pa.array(items.lengths == 0))
        return pc.binary_join(lists, ";") if self.has_junk else lists

    def _dated(self, moments: cells.Moments) -> pa.Array:
        """Zones are kept, since a day's close and an ex-date are told on the cell's own clock."""
        zones = self.offsets - {None}
        if not (self.has_times or zones):
            return pa.array(moments.days, from_pandas=True).cast(pa.int32()).cast(pa.date32())
        if len(self.offsets) <= 1 or (self.column.name == "expiry" and None not in self.offsets):
            zone = None if not zones else "UTC" if len(zones) > 1 or 0 in zones else cells.zone_text(next(iter(zones)))
            return _timestamps(moments.days, zone)
        distinct, places = np.unique(moments.offsets, return_inverse=True)  # no one type holds several zones
        suffixes = pa.array(list(map(cells.zone_text, distinct)), pa.string()).take(places)
        return pc.binary_join_element_wise(_timestamps(moments.local).cast(pa.string()), suffixes, "")

    def _rescaled(self, raw: pa.Array) -> pa.Array:
        if not cells.is_list(raw.type):
            return pc.divide(cells.to_text(raw).cast(pa.float64()), float(self.divisor))
        lists, _ = cells.read_lists(raw)
        return Lists(lists.lengths, lists.values / self.divisor).to_arrow()

    def _words(self, text: pa.Array) -> pa.Array:
        if self.column.choices is None:
            text = pc.utf8_trim_whitespace(text)
            return pc.if_else(pc.equal(text, ""), None, text)
        values, _ = cells.read_choices(text := spellings.trimmed(text), self.column.choices)
        known = pc.index_in(pa.array(values), pa.array([float(choice) for choice in self.column.choices]))
        return pc.coalesce(pa.array(self.column.words).take(known), text)


def _inverted(values: pa.Array) -> pa.Array:
    """A cell that is no number above 0 stays as it is, to be quoted by whoever refuses it."""
    numbers, unreadable = cells.read_numbers(cells.plain(values))
    if unreadable.any():
        return values
    return pa.array(np.divide(1, numbers, out=numbers.copy(), where=numbers > 0), from_pandas=True)


def _timestamps(days: Floats, zone: str | None = None) -> pa.Array:
    milliseconds = pa.array(np.rint(days * cells.SECONDS_A_DAY * 1e3), from_pandas=True)
    return milliseconds.cast(pa.int64()).cast(pa.timestamp("ms", zone))


def translated(raw: pa.Array, codes: Mapping[str, str]) -> pa.Array:
    """A code matches in any letter case, and as a number however it is written."""

    def key(code: str) -> str | float:
        return float(code) if re.fullmatch(r"[+-]?\d+(\.\d*)?", code.strip()) else code.strip().lower()

    (texts, places), words = cells.distinct(raw), {key(code): word for code, word in codes.items()}
    return pa.array([text and words.get(key(text), text) for text in texts], pa.string()).take(places)


def constant(column: Column, text: str, flag: str, unit: str | None) -> pa.Array:
    """A value given on the command line, as an array of one. It is written with a decimal point."""
    raw = pa.array([text])
    if column.kind in (Kind.TEXT, Kind.CHOICE):
        value = Reading(column, "text").apply(raw)
        if value.null_count == 0 and (column.choices is None or value[0].as_py() in column.words):
            return value
        raise BookError(
            f"--set {flag}={text}: use {'one of ' + ', '.join(column.words) if column.choices else 'some text'}."
        )
    items = Items.of(raw, column.kind)
    readings = np.array(
        [items.read(convention) for convention in (DATE_ORDERS if column.kind in DATE_KINDS else ["point"])]
    )
    values, shown = readings[0], readings[0] / np.where(items.percent, 100, UNITS[unit or "decimal"])
    if not len(values) or not (readings == values).all() or ("," in text and column.kind not in DATE_KINDS):
        raise BookError(
            f"--set {flag}={text}: it needs a {column.kind.value}, written like 2026-03-20, 0.25 or 0.25;0.5."
        )
    if unit is None and not items.percent.any() and np.abs(values).max() > USUAL_MOST.get(column.name, np.inf):
        likely = larger_unit(column.name)
        raise BookError(f"--set {flag}={text} looks like {likely}. Add --unit {flag}={likely}, or else {flag}=decimal.")
    if not ((shown >= column.low) & (shown <= column.high)).all():
        raise BookError(f"--set {flag}={text}: it must be {column.range}.")
    convention = DATE_ORDERS[0] if column.kind in DATE_KINDS else "point"
    (survey := Survey(column.kind, column.name)).add_text(raw, None)
    has_times, offsets = bool((values % 1).any()), frozenset(survey.offsets)
    return Reading(column, convention, UNITS[unit or "decimal"], has_times=has_times, offsets=offsets).apply(raw)


def filled_with(column: pa.Array, value: pa.Array, kind: Kind) -> pa.Array:
    """`value` in every empty cell."""
    column = cells.plain(column)
    empty = (
        pc.list_value_length(column).fill_null(0).to_numpy() == 0
        if cells.is_list(column.type)
        else ~cells.filled(column)
    )
    if column.type != value.type:
        if pa.types.is_null(column.type):
            column = pa.nulls(len(column), value.type)
        elif kind is Kind.NUMBER and cells.is_number(column.type):
            column = pa.array(cells.read_numbers(column)[0])
        elif kind in LIST_KINDS or not pa.types.is_timestamp(column.type):
            column, value = cells.as_text(column), cells.as_text(value)
        else:
            value = value.cast(column.type, safe=False)
    return pa.concat_arrays([column, value]).take(np.where(empty, len(column), np.arange(len(column))))
