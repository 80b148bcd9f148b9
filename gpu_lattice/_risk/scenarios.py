"""The scenarios of a sweep, and what each does to a contract."""

import math
from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal, InvalidOperation
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from batches.book.columns import DAYS_A_YEAR, SAME_TIME, OptionType, Payoff
from batches.book.contracts import Contracts
from batches.book.dividends import Schedules
from batches.errors import BookError
from batches.market.side_table import SideTable
from batches.reading.hints import Hints
from batches.reading.survey import USUAL_MOST
from batches.reading.vocabulary import TABLES
from batches.table import cells
from batches.table.arrays import Floats, Ints, Lists
from gpu_lattice._engine.path_state import PathState, mixed, with_today_past

AXES = ("volatility", "volatility_shift", "rate_shift", "days", "spot_shift")
MOST_SCENARIOS = 100_000


def read_axis(name: str, given: Any) -> Floats:
    """Numbers, or text: `0.1,0.2`, or `0.10:0.60:0.05` for first, last and step."""
    try:
        if isinstance(given, str) and ":" in given:
            first, last, step = map(Decimal, given.split(":"))
            if step <= 0 or last < first:
                raise BookError(f"{name} is {given}. A range is first:last:step, rising, with a step above 0.")
            _require_size(name, count := int((last - first) / step) + 1)
            points: Any = [first + index * step for index in range(count)]
        else:
            points = given.replace(",", " ").split() if isinstance(given, str) else given
        values = np.array(points, float).ravel()
    except BookError:
        raise
    except (ValueError, TypeError, InvalidOperation, OverflowError) as error:
        raise BookError(f"{name} is {given!r}. Give numbers, such as 0.1,0.2 or the range 0.1:0.6:0.05.") from error
    _require_size(name, len(values))
    if isinstance(given, str) and np.median(np.abs(values)) > USUAL_MOST.get(name, np.inf):
        raise BookError(f"{name} is {given}, which looks like percent. Give decimals: 0.1 is 10%.")
    column = TABLES["scenarios"][name]
    if len(bad := values[~(np.isfinite(values) & (values >= column.low) & (values <= column.high))]):
        raise BookError(f"{name} holds {bad[0]:g}. Each must be {column.range}.")
    return values


def _require_size(what: str, count: int) -> None:
    if not 1 <= count <= MOST_SCENARIOS:
        raise BookError(f"{what} has {count:,} points. A grid needs at least 1, and the limit is {MOST_SCENARIOS:,}.")


class Scenarios(NamedTuple):
    names: pa.Array
    axes: dict[str, Floats]  # only those that were given; NaN leaves the input as it is
    by_underlying: dict[str, dict[str, Floats]]  # in place of `axes`, for those that are named

    @staticmethod
    def of(table: Any, axes: Mapping[str, Any], hints: Hints | None = None) -> "Scenarios":
        given = {name: read_axis(name, axes[name]) for name in AXES if axes.get(name) is not None}
        if (table is None) == (not given):
            raise BookError(f"A sweep needs either a table of scenarios, or some of {', '.join(AXES)}.")
        if table is not None:
            return _named(SideTable("scenarios", table, hints))
        _require_size("The product of the axes", count := math.prod(map(len, given.values())))
        grid = np.meshgrid(*given.values(), indexing="ij")
        return Scenarios(
            pa.array(np.arange(count)), {name: points.ravel() for name, points in zip(given, grid, strict=True)}, {}
        )

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def unmoved(self) -> Ints:
        """The scenarios that leave everything as it is."""
        still = [
            np.isnan(values) if name == "volatility" else ~(np.abs(values) > 1e-15)
            for name, values in self.axes.items()
        ]
        return np.flatnonzero(np.all(still, axis=0))

    def moves(self, name: str) -> Floats:
        return np.nan_to_num(self.axes.get(name, np.zeros(self.size)))


def _named(table: SideTable) -> Scenarios:
    names = cells.to_text(table.cells("scenario"))
    _require_size("The scenarios table", len(names))
    table.refuse(~cells.filled(names), "scenario", "It needs a name.")
    key, encoded = "underlying" if table.has("underlying") else None, names.dictionary_encode()
    (underlyings, places), which = table.names(key, may_be_empty=True), encoded.indices.to_numpy()
    table.require_distinct({"scenario": which, "underlying": places})
    table.refuse_other_keys(key, np.zeros(len(places), int))
    # A misspelt move would otherwise be no move.
    numeric = [field.name for field in table.table.schema if cells.is_number(field.type)]
    if unknown := [name for name in numeric if name not in (*AXES, "scenario", "underlying")]:
        raise BookError(f"The scenarios table has a column {unknown[0]}. Its moves can be: {', '.join(AXES)}.")
    if not (axes := {name: table.numbers(name, may_be_empty=True) for name in AXES if table.has(name)}):
        raise BookError(f"The scenarios table has none of the columns {', '.join(AXES)}.")

    def moves_of(*chosen: str) -> dict[str, Floats]:
        """Each scenario's row for the last of these names that has one."""
        rows = np.full(len(encoded.dictionary), -1)
        for name in filter(underlyings.__contains__, chosen):
            own = np.flatnonzero(places == underlyings.index(name))
            rows[which[own]] = own
        return {name: np.append(values, np.nan)[rows] for name, values in axes.items()}

    return Scenarios(encoded.dictionary, moves_of(""), {name: moves_of("", name) for name in underlyings if name})


def moved(c: Contracts, axes: dict[str, Floats]) -> Contracts:
    """`axes` have a value for each contract."""
    move = {name: np.nan_to_num(values) for name, values in axes.items()}
    volatility = (
        np.where(np.isnan(axes["volatility"]), c.volatility, axes["volatility"])
        if "volatility" in axes
        else c.volatility
    )
    c = c.replace(
        volatility=volatility + move.get("volatility_shift", 0),
        rate=c.rate + move.get("rate_shift", 0),
        spot=c.spot * (1 + move.get("spot_shift", 0)),
    )
    return _aged(c, move["days"] / DAYS_A_YEAR) if "days" in axes else c


def _aged(c: Contracts, years: Floats) -> Contracts:
    """The spot stays where it is meanwhile: it is what any fixing or barrier that has passed saw."""

    def left(times: Floats) -> Floats:
        return np.where(np.abs(times) < SAME_TIME, 0, times)

    def earlier(times: Lists) -> Lists:
        return times.holding(left(times.values - years[times.owners]))

    years = years * (c.type != OptionType.STOCK)
    changes: dict[str, Any] = {
        "maturity": left(c.maturity - years),
        "next_open": np.where(years > 0, 1 / DAYS_A_YEAR, c.next_open),
    }
    if c.has("dividends"):
        times = earlier(c.dividend_times)
        changes["dividends"] = Schedules.of(times.keep(times.values > 0), c.dividend_amounts.keep(times.values > 0))
    if c.has("smiles"):
        changes["smiles"] = replace(c.smiles, elapsed=c.smiles.elapsed + years)
    if c.has("exercise_times"):
        times = earlier(c.exercise_times)
        changes["exercise_times"] = times.keep(times.values >= 0)
    for name in ("monitoring_times", "fixing_times"):
        if c.has(name):
            times = earlier(getattr(c, name))
            changes[name] = times.holding(np.maximum(times.values, 0))
    if not c.has("payoff"):
        return c.replace(**changes)
    state = PathState.of(c)
    running = (c.payoff == Payoff.ASIAN) & state.continuous & (years > 0)
    average = c.spot * np.exp(mixed(state.past, 0 * years, years / (state.weight + years), state.power))
    c = c.replace(
        **changes,
        past_average=np.where(running, average, c.past_average),
        past_weight=np.where(running, state.weight + years, c.past_weight),
    )
    past, fixed = with_today_past(c), (years > 0) & ~state.continuous
    return c.replace(
        fixing_weights=past.fixing_weights.where(fixed, c.fixing_weights),
        **{
            name: np.where(fixed, getattr(past, name), getattr(c, name))
            for name in ("past_average", "past_weight", "past_extreme")
        },
    )
