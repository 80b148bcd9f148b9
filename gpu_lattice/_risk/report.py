"""The page for the morning after a run. Its size does not grow with the book."""

from collections.abc import Iterator
from pathlib import PurePosixPath

import numpy as np
import pandas as pd

from batches.reading.files import Files
from batches.status import FAILURES
from gpu_lattice._risk import charts, markup
from gpu_lattice._risk.digest import NEAR, ROWS_KEPT, SUMS, Digest
from gpu_lattice._risk.surface_page import FittedSurface

_MOST_GROUPS, _MOST_SMILES, _MOST_MATURITIES, _MOST_LEVELS = 25, 6, 6, 15
_POSITION = ["row", "id", "underlying", "type", "strike", "maturity", "units"]
_UNITS = (
    "Each is times the units held. Theta is per year; vega and rho are per 1.00. "
    "Delta and gamma are in units of each underlying, so they are not added across underlyings."
)


def render(results: Files) -> str:
    digest = Digest.of(results)
    labels = {
        "valuation_date": "valued on",
        "method": "method",
        "steps": "steps",
        "tolerance": "tolerance",
        "backend": "back end",
        "package_version": "gpu-lattice",
    }
    about = ", ".join(
        f"{label} {digest.about[key]}" for key, label in labels.items() if digest.about.get(key) is not None
    )
    if "inside_spread" in digest.names:
        surface = FittedSurface(digest.source)
        cards, sections = surface.cards(), [*surface.sections(), *_failures(digest)]
    else:
        cards = _cards(digest)
        sections = [*_failures(digest), *_totals(digest), *_positions(digest), *_scenarios(digest), *_smiles(digest)]
    title = f"Run report: {PurePosixPath(results.label).name}"
    return markup.page(title, about[:1].upper() + about[1:], cards, sections)


def _cards(digest: Digest) -> Iterator[str]:
    summary, tables = digest.summary, digest.tables
    if "totals" in tables and tables["totals"]["value"].notna().any():
        yield markup.card("Value of the priced rows", markup.amounts([tables["totals"]["value"].sum()])[0])
    if "scenarios" in tables and (changes := _whole(tables["scenarios"])["change"]).notna().any():
        yield from map(markup.card, ("Worst scenario", "Best scenario"), markup.amounts([changes.min(), changes.max()]))
    yield markup.card("Rows", f"{summary.statuses.total():,}")
    yield markup.card("Failed or inaccurate", f"{summary.failed:,}", alert=summary.failed > 0)
    if "totals" in tables and "boundary" in digest.names:
        yield markup.card("At or near exercise", f"{digest.exercised + digest.near:,}")


def _failures(digest: Digest) -> Iterator[str]:
    summary = digest.summary
    causes = [(status, rows, summary.examples[status, cause]) for (status, cause), rows in summary.causes.most_common()]
    causes.sort(key=lambda cause: cause[0] not in FAILURES)
    counts = ", ".join(f"{count:,} {status}" for status, count in summary.statuses.most_common())
    if causes:
        frame = pd.DataFrame(causes[:ROWS_KEPT], columns=["status", "rows", "first message of its kind"])
        yield markup.section(
            "Rows that need a look", f"{counts}. Rows without a price are in none of the totals.", markup.table(frame)
        )


def _totals(digest: Digest) -> Iterator[str]:
    if (totals := digest.tables.get("totals")) is None:
        return
    columns = ["contracts", *SUMS]
    named = totals.groupby("underlying")[columns].sum(min_count=1).sort_values("value", key=abs, ascending=False)
    shown, rest = named[:_MOST_GROUPS], named[_MOST_GROUPS:].drop(columns=["delta", "gamma"])
    if len(rest):
        shown = pd.concat([shown, rest.sum(min_count=1).to_frame(f"{len(rest):,} others").T])
    yield markup.section(
        "By underlying", _UNITS, markup.table(shown.rename(index={"": "(all)"}).reset_index(names="underlying"))
    )

    additive = columns if len(named) == 1 else [name for name in columns if name not in ("delta", "gamma")]
    dated = totals.groupby("tenor", observed=True, dropna=False)[additive].sum(min_count=1)
    yield markup.section("By maturity", "All underlyings together.", markup.table(dated.reset_index(names="maturity")))
    if len(named) > 1 and totals["value"].notna().any() and totals["tenor"].notna().any():
        both = totals.pivot_table("value", "underlying", "tenor", aggfunc="sum", observed=True).reindex(
            named.index[:_MOST_GROUPS]
        )
        yield markup.section(
            "Value by underlying and maturity", "", markup.table(both.rename(columns=str).reset_index())
        )


def _positions(digest: Digest) -> Iterator[str]:
    if (largest := digest.tables.get("largest")) is None:
        return
    yield markup.section(
        "Largest positions",
        "By the size of their value.",
        markup.table(largest[[*_POSITION, "value", "delta", "vega"]]),
    )
    if "boundary" in digest.names:
        note = f"{digest.exercised:,} should be exercised by tomorrow, and {digest.near:,} more are within {NEAR:.0%}."
        body = ""
        if (rows := digest.tables.get("boundary")) is not None:
            state = ["exercise now" if distance <= 0 else f"{distance:.1%} away" for distance in rows["distance"]]
            note, body = (
                f"{note} The largest:",
                markup.table(rows[[*_POSITION, "value", "spot", "boundary"]].assign(state=state)),
            )
        yield markup.section("At or near the exercise boundary", note, body)


def _spread_out(values: pd.Series, most: int) -> pd.Series:
    """Whether each value is among `most` distinct ones, evenly chosen."""
    levels = np.unique(values)
    return values.isin(levels[np.linspace(0, len(levels) - 1, most).round().astype(int)])


def _whole(moves: pd.DataFrame) -> pd.DataFrame:
    """A scenario that lacks rows which others have gets no change: the rest of a hedged book would mislead."""
    return moves.assign(change=moves["change"].where(moves["rows left out"] == moves["rows left out"].min()))


def _scenarios(digest: Digest) -> Iterator[str]:
    if (moves := digest.tables.get("scenarios")) is None:
        return
    if moves["change"].isna().all():
        yield markup.section("Scenarios", "These results hold no change from a base price.")
        return
    moves, axes = _whole(moves), moves.columns[1:-2]
    if len(partial := moves[moves["change"].isna()]):
        note = f"In {len(partial):,} of them rows failed that others price. They are blank below, and not ranked."
        yield markup.section("Incomplete scenarios", note, markup.table(partial[:10]))
    varied = sorted((name for name in axes if moves[name].nunique() > 1), key=lambda name: -moves[name].nunique())
    if varied and moves[axes].notna().all(axis=None) and len(moves) == np.prod(moves[axes].nunique()):
        shown = moves[np.all([_spread_out(moves[name], _MOST_LEVELS) for name in varied[:2]], axis=0)]
        down = varied[1] if varied[1:] else np.zeros(len(shown))
        grid = shown.groupby([down, varied[0]])["change"].agg(lambda changes: changes.min(skipna=False)).unstack()
        note = "Change in the book's value" + (
            f", at its worst over {' and '.join(varied[2:])}." if varied[2:] else "."
        )
        yield markup.section("Scenarios", note, markup.heat_map(grid))
    worst = moves.dropna(subset="change").nsmallest(10, "change").replace({"rows left out": {0: np.nan}})
    yield markup.section("Worst scenarios", f"Of {len(moves):,}.", markup.table(worst))


def _smiles(digest: Digest) -> Iterator[str]:
    fitted = "fits" in digest.tables
    if (points := digest.tables.get("fits" if fitted else "smiles")) is None:
        return
    if fitted:
        fits = points.drop_duplicates(["underlying", "maturity", "fit_error"]).nlargest(_MOST_GROUPS, "fit_error")
        fits = fits if points["strike"].isna().all() else fits.drop(columns=["strike", "volatility"])
        yield markup.section("Fits", "Those with the largest error.", markup.table(fits))
    else:
        points = points.assign(volatility=points["implied_volatility"] / points["contracts"])
    if (points := points.dropna(subset=["strike", "maturity"]).sort_values("strike")).empty:
        return
    panels = []
    for underlying in points["underlying"].value_counts().index[:_MOST_SMILES]:
        own = points[points["underlying"] == underlying]
        smiles = own[_spread_out(own["maturity"], _MOST_MATURITIES)].groupby("maturity")
        lines = [
            charts.Line(smile["strike"], 100 * smile["volatility"], colour, charts.tenor(maturity))
            for (maturity, smile), colour in zip(smiles, charts.IN_ORDER, strict=False)
        ]
        panels.append(charts.chart(underlying, "volatility in %, by strike", lines))
    note = f"Up to {_MOST_SMILES} underlyings and {_MOST_MATURITIES} maturities."
    yield markup.section("Fitted smiles" if fitted else "Implied smiles", note, markup.panels(panels))
