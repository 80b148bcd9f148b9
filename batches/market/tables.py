"""Reading the market tables."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from batches.book.columns import COLUMNS, DAYS_A_YEAR
from batches.call.findings import Findings
from batches.errors import BookError
from batches.market.clock import Close
from batches.market.curve import Compounding
from batches.market.dividends import Dividends
from batches.market.fx import Fx
from batches.market.market import Market
from batches.market.names import folded
from batches.market.points import Points
from batches.market.side_table import SideTable
from batches.market.surface import BY_MONEYNESS
from batches.reading.hints import Hints
from batches.reading.vocabulary import TABLES, plain_words
from batches.table import cells
from batches.table.arrays import Floats, Lists, or_else
from batches.table.forms import to_moment

_LEVELS = ("spot", "rate", "dividend_yield", "volatility")


def load_market(
    *,
    valuation_date: object = None,
    expiry_time: object = None,
    calendar: str | None = None,
    market: Any = None,
    dividends: Any = None,
    project_dividends: bool = False,
    curve: Any = None,
    surface: Any = None,
    fx: Any = None,
    hints: Hints | None = None,
) -> Market:
    findings, given = (
        Findings(),
        {"market": (market, _levels), "curve": (curve, _curve), "surface": (surface, _surface)},
    )
    tables = {
        what: read(SideTable(what, source, hints, findings))
        for what, (source, read) in given.items()
        if source is not None
    }
    levels = tables.get("market")
    if curve is not None and levels and "rate" in levels.values:
        findings.note("The market table has rates of its own. The curve only fills their gaps.")
    if project_dividends and dividends is None:
        raise BookError("project_dividends carries on those of a table. Give dividends too.")
    paid = None if dividends is None else _dividends(SideTable("dividends", dividends, hints), project_dividends)
    for what, names in (
        ("dividends", paid and paid.underlyings),
        ("surface", surface is not None and tables["surface"].names),
    ):
        _require_one_spelling(what, names or [], levels.names if levels else [])
    loaded = Market(to_moment(valuation_date), Close.of(expiry_time, calendar), tables, paid, findings, Fx.of(fx))
    if not loaded.dated:
        loaded.on(np.nan)  # so that a fault shows before any work
    return loaded


def _require_one_spelling(what: str, names: list[str], distinct: list[str]) -> None:
    """Two spellings would split one underlying's rows, unless the market table knows them as two."""
    seen: dict[str, str] = {}
    for name in names:
        if (other := seen.setdefault(folded(name), name)) != name and not {name, other} <= set(distinct):
            raise BookError(
                f"The {what} table has both {other} and {name}. Spell them alike; "
                "or if they are two underlyings, give each a row in the market table."
            )


def _keep_quoted(table: SideTable, names: list[str]) -> None:
    """A history has days without a quote."""
    if table.has("valuation_date") and np.isnan(cells.read_days(table.cells("valuation_date"))[0]).any():
        table.pass_over("valuation_date", "a date on every row")
    if table.has("valuation_date") and len(np.unique(table.numbers("valuation_date"))) > 1:
        table.keep(np.flatnonzero(np.any([cells.filled(table.cells(name)) for name in names], axis=0)))


def _points(table: SideTable, key: str | None, values: dict[str, Floats], across: tuple[str, ...] = ()) -> Points:
    """`across` are the values that tell the points of one maturity apart."""
    names, places = table.names(key, may_be_empty=table.what == "curve")
    as_of, nothing = table.optional("valuation_date"), np.zeros(len(places))
    years, expiry = (nothing, nothing) if table.what == "market" else table.maturities()
    when = or_else(years, expiry)
    if len(places) and np.ptp(as_of - or_else(years * DAYS_A_YEAR, expiry)) < 0.2 * np.ptp(as_of):
        as_of = nothing + np.nan  # dates that keep pace with the maturities are the points' own
    if zeros := np.count_nonzero(values.get("volatility", np.nan) == 0):
        table.note(f"the volatility is 0 on {zeros:,} of its points, and is used. Vendors write 0 for a missing one.")
    table.refuse_other_keys(key, places)
    in_time = "maturity" if table.has("maturity") else "expiry"
    table.require_distinct(
        {key or "": places, "valuation_date": as_of, in_time: when} | {name: values[name] for name in across}
    )
    return Points(table.what, key, names, places, as_of, years, expiry, values)


def _levels(table: SideTable) -> Points:
    table.names("underlying")
    if not (given := [name for name in _LEVELS if table.has(name)]):
        raise BookError(f"The market table has none of the columns {', '.join(_LEVELS)}.")
    _keep_quoted(table, given)
    return _points(table, "underlying", {name: table.numbers(name, may_be_empty=True) for name in given})


def _dividends(table: SideTable, project: bool) -> Dividends:
    if table.has("time") == table.has("date"):
        raise BookError("The dividends table needs a column time, in years, or a column date, and not both.")
    when, (names, places) = "time" if table.has("time") else "date", table.names("underlying")
    moments, amounts = table.numbers(when), table.numbers("amount")
    table.refuse_other_keys("underlying", places)
    # Two payments on one day add up, unless one only repeats the other. A row's own number is no difference.
    others = set(table.table.column_names) - {"underlying", when, "amount"}
    numbering = r"(?i)(.*[ _])?(id|index|row|no)|column_1"
    differences = {
        f"its {name}": cells.distinct(table.table[name])[1] for name in others if not re.fullmatch(numbering, name)
    }
    table.require_distinct({"underlying": places, when: moments, "its amount": amounts} | differences)
    order, stopped = np.argsort(moments), np.zeros(len(names), bool)
    stopped[places[order]] = amounts[order] == 0
    order = order[amounts[order] > 0]
    by_name = (Lists.of_pairs(len(names), places[order], values[order]) for values in (moments, amounts))
    return Dividends(names, next(by_name), next(by_name), stopped, dated=when == "date", project=project)


def _curve(table: SideTable) -> Points:
    name = "discount_factor" if table.has("discount_factor") and not table.has("rate") else "rate"
    if name == "discount_factor" and table.has("valuation_date") and not (table.has("maturity") or table.has("expiry")):
        table.table = table.table.rename_columns({"valuation_date": "expiry"})  # no history is kept of one of those
    if table.has("compounding") and cells.read_choices(table.cells("compounding"), Compounding)[1].all():
        table.pass_over("compounding", ", ".join(kind.name.lower() for kind in Compounding))
    if table.has("currency") and len(codes := table.names("currency", may_be_empty=True)[0]) == 1 and len(codes[0]) > 3:
        table.pass_over("currency", "a code such as USD")
    _keep_quoted(table, [name])
    values = {name: table.numbers(name), "compounding": np.zeros(table.table.num_rows)}
    if name == "discount_factor":
        table.refuse((values[name] <= 0) | (values[name] > 2), name, "It must be above 0, and at most 2.")
    elif table.has("compounding"):
        kinds, unknown = cells.read_choices(table.cells("compounding"), Compounding)
        table.refuse(unknown, "compounding", f"Use one of: {', '.join(kind.name.lower() for kind in Compounding)}.")
        values["compounding"] = np.nan_to_num(kinds)
    keys = (key for key in ("underlying", "currency") if table.has(key) and cells.filled(table.cells(key)).any())
    return _points(table, next(keys, None), values)


def _surface(table: SideTable) -> Points:
    """A row holds one point, or a whole smile as two lists. `calibrate` leaves them empty where it found none.

    Without strikes, as from a flat fit, each smile is flat.
    """
    _keep_quoted(table, ["volatility"])
    across = "moneyness" if table.has("moneyness") and not table.has("strike") else "strike"
    if flat := not table.has(across):
        if any("delta" in plain_words(name) for name in table.table.column_names):
            raise BookError(f"{table.label} is quoted by delta. Give it by strike, or by moneyness.")
        anywhere = pa.array(np.zeros(table.table.num_rows), mask=~cells.filled(table.cells("volatility")))
        table.table = table.table.append_column("strike", anywhere)
    smiles = {name: cells.read_lists(table.cells(name)) for name in (across, "volatility")}
    for name, (lists, unreadable) in smiles.items():
        table.refuse(unreadable | (lists.total(lists.values < 0) > 0), name, "It needs numbers of at least 0.")
    strikes, volatilities = (lists for lists, _ in smiles.values())
    table.refuse(strikes.lengths != volatilities.lengths, "volatility", f"It needs one value for each {across}.")
    if not len(strikes.values):
        raise BookError("The surface table has no points.")
    # A list would be copied for every point.
    unread = [field.name for field in table.table.schema if pa.types.is_nested(field.type)]
    table.table = table.table.drop_columns(list({*smiles, *unread} - (TABLES["surface"].keys() - smiles)))
    table.keep(strikes.owners)
    table.refuse(table.maturities()[0] == 0, "maturity", "It must be above 0.")
    table.table = table.table.append_column(across, pa.array(strikes.values))
    values = {across: strikes.values, "volatility": volatilities.values}
    key = "underlying" if table.has("underlying") else None
    points = _points(table, key, values | {"forward": _forwards(table, across)}, () if flat else (across,))
    return replace(points, values=points.values | _carry(table, points))


def _forwards(table: SideTable, across: str) -> Floats:
    """NaN for smiles that are read by strike, as are all of a table that does not say otherwise."""
    kinds = table.cells("interpolation") if table.has("interpolation") else pa.nulls(table.table.num_rows)
    follows = cells.to_mask(pc.equal(cells.to_text(kinds), BY_MONEYNESS)) & (across == "strike")
    if not follows.any():
        return np.full(len(follows), np.nan)
    table.refuse(
        follows & np.isnan(forwards := table.numbers("forward", may_be_empty=True)), "forward", "It needs one."
    )
    return np.where(follows, forwards, np.nan)


def _carry(table: SideTable, points: Points) -> dict[str, Floats]:
    if not table.has("dividend_yield"):
        return {}
    yields, unreadable = cells.read_numbers(table.cells("dividend_yield"))
    smiles = [points.places, points.as_of, points.years, points.expiry]
    several = pd.Series(yields).groupby(smiles, dropna=False).nunique().max() > 1
    if several or unreadable.any() or (np.abs(yields) > COLUMNS["dividend_yield"].high).any():
        table.pass_over("dividend_yield", "one yield for each maturity")
        return {}
    return {"dividend_yield": yields}
