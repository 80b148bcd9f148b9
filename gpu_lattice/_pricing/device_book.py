"""A book whose columns are on a GPU. What all its rows share is read on the host, as a book of one row."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from batches.book.columns import COLUMNS, QUOTES, SAME_TIME, Exercise, OptionType
from batches.book.validate import pricing_columns, read_contracts
from batches.errors import BookError
from batches.launches.launch import Launch
from batches.launches.listed import Fields
from batches.table import cells
from batches.table.forms import is_scalar, to_table
from batches.table.results import SECOND_ORDER
from batches.table.status import Status
from gpu_lattice import _backends
from gpu_lattice._engine.features import Features
from gpu_lattice._engine.job import Job
from gpu_lattice._engine.listed.launch import packed
from gpu_lattice._pricing.run import Run

# The columns that may differ by row, each with a harmless value for the shared row.
_STAND_INS: dict[str, Any] = {
    "type": "put",
    "exercise": "american",
    "maturity": COLUMNS["maturity"].high,
    **dict.fromkeys(("spot", "strike", "volatility", "quantity", "market_price"), 1.0),
    **dict.fromkeys(("rate", "bid"), 0.0),
    "ask": np.finfo(float).max,
    **dict.fromkeys(("dividend_yield", "multiplier")),
}
_ON_THE_HOST = "Pass arrays on the host instead."


def is_on_device(book: Any) -> bool:
    return isinstance(book, Mapping) and any(hasattr(value, "__cuda_array_interface__") for value in book.values())


class DeviceBook:
    def __init__(self, book: Mapping[Any, Any], run: Run, unused: Collection[str]) -> None:
        _refuse_options(run)
        self.backend = _backends.load_device()
        self.cupy, self.job = self.backend.cupy, Job(self.backend, **run.settings)
        named = {str(name).strip().lower().replace(" ", "_"): value for name, value in book.items()}
        if len(named) < len(book):
            raise BookError("The book has two columns of one name. Rename or drop one.")
        read = {name: value for name, value in named.items() if name in COLUMNS and name not in (*unused, "id")}
        with self.backend.at_work():
            self._own = {name: self._array(name, value) for name, value in read.items() if _by_row(name, value)}
            self.size = _rows(self._own)
            filled = {name for name in self._own if name in run.market.supplies or _STAND_INS[name] is None}
            shared = read | {name: None if name in filled else _STAND_INS[name] for name in self._own}
            if run.market.dividends is not None and "maturity" in self._own and self.size:
                # How far the table must reach is the one number that the host needs.
                years = self._own["maturity"]
                shared["maturity"] = float(self.cupy.where(years <= shared["maturity"], years, 0).max().get())
            table = pricing_columns(to_table(shared), run.market, unused)
            self.shared, statuses = read_contracts(table, run.market, 0.0 if "volatility" in unused else None)
            if statuses.codes[0] not in (Status.OK, Status.EXPIRED):
                raise BookError(f"In every row: {statuses.messages[0]}")
            if not Features(self.shared).listed[0]:
                raise BookError(f"Arrays on a GPU can hold only European and American calls and puts. {_ON_THE_HOST}")
            run.market.findings.say()
            self._complete(filled, quoted="market_price" in read)

    def _array(self, name: str, given: Any) -> Any:
        if name not in _STAND_INS:
            raise BookError(f"Beside arrays on a GPU, {name} must be one value for all rows. {_ON_THE_HOST}")
        if not hasattr(given, "__cuda_array_interface__"):
            column, choices = to_table({name: given})[name], COLUMNS[name].choices
            if choices is None or cells.is_number(column.type):
                values, unread = cells.read_numbers(cells.plain(column))
            else:
                values, unread = cells.read_choices(column, choices)
            given = np.where(unread, np.inf, values)
        try:
            array = self.cupy.asarray(given)
        except (ValueError, TypeError) as error:
            raise BookError(f"{name} cannot be read on the GPU: {error}") from error
        if array.ndim > 1 or array.dtype.kind not in "biuf":
            raise BookError(f"{name} is {array.dtype} of shape {array.shape}. It must be real numbers, on one axis.")
        return array.astype(np.float64).reshape(-1)

    def _complete(self, filled: set[str], *, quoted: bool) -> None:
        """Every column at full length, with NaN filled as an empty cell is, and each row's status so far."""
        cupy, one = self.cupy, self.shared
        self.columns = columns = {name: cupy.full(self.size, getattr(one, name)[0], np.float64) for name in _STAND_INS}
        self.curve = cupy.full(self.size, one.curve_number[0], np.float64)
        for name, own in self._own.items():
            columns[name][:] = cupy.where(cupy.isnan(own), columns[name], own) if name in filled else own
        if "rate" in self._own:
            self.curve = cupy.where(cupy.isnan(self._own["rate"]), self.curve, 0.0)
        if not quoted:  # the shared row has the mid of its stand-ins
            columns["market_price"][:] = np.nan
        quote, bid, ask = (columns[name] for name in QUOTES)
        from_sides = cupy.isnan(quote)
        columns["market_price"] = cupy.where(from_sides, (bid + ask) / 2, quote)

        kind, exercise = columns["type"], columns["exercise"]
        valid = (kind == OptionType.CALL.value) | (kind == OptionType.PUT.value)
        valid &= (exercise == Exercise.EUROPEAN.value) | (exercise == Exercise.AMERICAN.value)
        valid &= (columns["spot"] > 0) & (columns["strike"] >= 0)
        for name, values in columns.items():
            in_range = cupy.isfinite(values) & (values >= COLUMNS[name].low) & (values <= COLUMNS[name].high)
            valid &= (in_range | cupy.isnan(values)) if name in ("bid", "ask") or not one.has(name) else in_range
        no_offer = from_sides & (ask == 0) & (bid > 0)
        self.status = cupy.full(self.size, Status.OK.value, np.int8)
        self.mark(columns["maturity"] < 0, Status.EXPIRED)
        self.mark(~valid | (from_sides & (bid > ask) & ~no_offer), Status.INVALID)
        self.mark(no_offer, Status.NO_SOLUTION)

    @property
    def priced(self) -> Any:
        return self.status <= Status.INACCURATE.value

    def mark(self, rows: Any, status: Status) -> None:
        """The first fault found in a row is the one it keeps."""
        self.status[:] = self.cupy.where(rows & self.priced, status.value, self.status)

    def launch(self, kernel: str, results: int, width: int = 1, **changed: Any) -> Launch:
        """Rows that have failed go as ones with no life, which cost nothing."""
        cupy, columns = self.cupy, self.columns | changed
        one = packed(kernel, self.shared, self.job, results, width=width)
        shared, paid = Fields(*one.fields[:, 0]), self.shared.dividends.lists(self.shared.dividends.times).values
        dividends = cupy.searchsorted(cupy.asarray(paid), columns["maturity"] + SAME_TIME) if len(paid) else 0
        own = [columns[name] for name in ("type", "spot", "strike", "maturity", "volatility", "rate", "dividend_yield")]
        terms = Fields._make([*own, columns["exercise"], self.curve, shared.escrowed, shared.first_dividend, dividends])
        idle = Fields._make([0.0] * len(terms))._replace(sign=shared.sign, spot=shared.spot, strike=shared.strike)
        live = self.priced & (columns["maturity"] > 0) & cupy.isfinite(columns["volatility"])
        fields = cupy.empty((len(terms), self.size), np.float64)
        for place, (values, otherwise) in enumerate(zip(terms, idle, strict=True)):
            fields[place] = values
            fields[place] = cupy.where(live, fields[place], otherwise)
        return replace(one, fields=fields)


def _refuse_options(run: Run) -> None:
    refused = {
        f"method {run.settings['method']}": run.settings["method"] != "auto",
        f"backend {run.backend}": run.backend not in ("auto", "cuda"),
        **{f"the output {name}": name in run.settings["outputs"] for name in (*SECOND_ORDER, "exercise_now")},
        "a surface": "surface" in run.market.tables,
    }
    if found := [what for what, given in refused.items() if given]:
        raise BookError(f"Arrays on a GPU cannot be priced with {' or '.join(found)}. {_ON_THE_HOST}")


def _by_row(name: str, value: Any) -> bool:
    if hasattr(value, "__cuda_array_interface__"):
        return True
    if name in ("type", "exercise") and isinstance(value, int | float | np.number):
        return True  # a code, which only this path takes
    return not is_scalar(value) and len(value) != 1


def _rows(columns: dict[str, Any]) -> int:
    lengths = {name: len(values) for name, values in columns.items() if len(values) != 1}
    if len(set(lengths.values())) > 1:
        raise BookError(f"The columns differ in length: {', '.join(f'{k} has {n}' for k, n in lengths.items())}.")
    return next(iter(lengths.values()), 1)
