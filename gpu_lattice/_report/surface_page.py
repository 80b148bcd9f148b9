"""The report on a fitted surface. Its size does not grow with the number of underlyings."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from batches.book.columns import DAYS_A_YEAR
from batches.table.arrays import Floats, Ints
from gpu_lattice._report import charts, markup
from gpu_lattice._report.charts import Bars, Line
from gpu_lattice._report.digest import ROWS_KEPT
from gpu_lattice._risk.part import Part
from gpu_lattice._risk.results import Results

_MOST_SMILES, _MOST_DRAWN, _MOST_LISTED = 60, 6, 25  # the last two are underlyings
_NUMBERS = ("maturity", "forward", "dividend_yield", "inside_spread", "fit_error", "quotes", "quotes_left_out")
_LATER = ("quotes_outvoted", "quotes_out_of_bounds", "spot_basis", "event_move", "volatility_ex_events")
_QUOTED = ("strike", "type", "bid_volatility", "ask_volatility", "miss")


class FittedSurface:
    """One pass keeps a few numbers of each smile, and the worst misses. A second fetches the smiles that are drawn."""

    def __init__(self, run: Results) -> None:
        self._run, parts, misses, self._miss_count = run, [], list[pd.DataFrame](), 0
        for first, part in self._parts():
            parts.append(_smiles_of(part))
            missed = (quotes := _quotes_of(part, first))[quotes["miss"] != 0]
            self._miss_count += len(missed)
            misses = [_furthest(pd.concat([*misses, missed], ignore_index=True))]
        smiles = pd.concat(parts, ignore_index=True)
        if smiles["day"].nunique() > 1:
            smiles["underlying"] += ", " + smiles["day"]
        self._count, self._smiles, self._misses = (
            len(smiles),
            smiles[smiles["fitted"]].sort_values("maturity"),
            misses[0],
        )
        self._drawn = self._smiles.groupby("underlying")["quotes"].sum().nlargest(_MOST_DRAWN).index
        self._fetch(self._smiles.index[self._smiles["underlying"].isin(self._drawn)].to_numpy())

    def _parts(self) -> Iterator[tuple[int, Part]]:
        """Each with the number of its first row."""
        first = 0
        for part in self._run.parts(self._run.names):
            yield first, part
            first += part.size

    def _fetch(self, wanted: Ints) -> None:
        self._curves, quotes = dict[int, tuple[Floats, Floats]](), []
        for first, part in self._parts():
            strikes, volatilities = part.lists("strike"), part.lists("volatility")
            for place in wanted[(wanted >= first) & (wanted < first + part.size)]:
                entries = strikes.entries(np.array([place - first]))
                self._curves[place] = strikes.values[entries], 100 * volatilities.values[entries]
            quotes.append((each := _quotes_of(part, first))[each["smile"].isin(wanted)])
            if first + part.size > wanted.max(initial=0):
                break
        self._quotes = pd.concat(quotes, ignore_index=True)

    def cards(self) -> Iterator[str]:
        smiles = self._smiles
        inside, judged = (counts.sum() for counts in _inside(smiles).values())
        if judged:
            yield markup.card("Inside the spread", f"{inside / judged:.1%}")
        yield markup.card("Expiries fitted", f"{len(smiles):,} of {self._count:,}")
        yield markup.card("Quotes used", f"{smiles['quotes'].sum():,.0f}")
        flagged = int(smiles["arbitrage"].sum())
        yield markup.card("Smiles with arbitrage", f"{flagged:,}", alert=flagged > 0)

    def sections(self) -> Iterator[str]:
        if self._smiles["underlying"].nunique() > 1:
            yield self._by_underlying()
        drawn = {name: self._smiles[self._smiles["underlying"] == name] for name in self._drawn}
        for name, smiles in drawn.items():
            yield markup.section(f"Term structure {name}".strip(), "", markup.panels(self._in_time(smiles)))
        if self._miss_count:
            yield self._worst()
        for name, smiles in drawn.items():
            shown = smiles.iloc[
                np.unique(np.linspace(0, len(smiles) - 1, _MOST_SMILES // len(drawn)).round().astype(int))
            ]
            note = (
                "Volatility in %, by strike. Each bar runs from a quote's bid to its ask: green for puts and blue for "
                "calls, out of the money. Red ones are missed, in the money or not."
            )
            note += f" These are {len(shown)} of {len(smiles)} expiries." * (len(shown) < len(smiles))
            panels = markup.panels(self._smile(place, smile) for place, smile in shown.iterrows())
            yield markup.section(f"Fitted smiles {name}".strip(), note, panels)

    def _by_underlying(self) -> str:
        counts = {"quotes": "quotes", "quotes_left_out": "left out", "quotes_outvoted": "outvoted"}
        counts |= {"quotes_out_of_bounds": "out of bounds"}
        families = self._smiles.assign(expiries=1, **_inside(self._smiles)).groupby("underlying")
        table = families[["expiries", *counts, "inside", "judged"]].sum().rename(columns=counts).reset_index()
        table["inside the spread, %"] = (100 * table.pop("inside") / table.pop("judged")).round(1)
        table.insert(2, "spot basis, %", (100 * families["spot_basis"].first()).round(2).to_numpy())
        note = f"The worst first. Charts follow for the {len(self._drawn)} of {len(table):,} with most quotes."
        return markup.section("By underlying", note, markup.table(table.sort_values(table.columns[-1])[:_MOST_LISTED]))

    def _in_time(self, smiles: pd.DataFrame) -> Iterator[str]:
        years = smiles["maturity"]
        at_forward = [np.interp(forward, *self._curves[place]) for place, forward in smiles["forward"].items()]
        # A root of time spreads out the first days, where events and a stale spot show.
        lines, about = [Line(roots := np.sqrt(years * DAYS_A_YEAR), at_forward, charts.BLUE)], "at the forward in %"
        if smiles["event_move"].gt(0).any():
            without = Line(roots, 100 * smiles["volatility_ex_events"], charts.GREEN, "without")
            lines, about = [lines[0]._replace(label="with events"), without], f"{about}; events of {_moves(smiles)}"
        yield charts.chart("Volatility", f"{about}, by days", lines, squared=True)
        line, basis = Line(roots, carry := 100 * smiles["dividend_yield"], charts.BLUE), smiles["spot_basis"].dropna()
        about = "in %, by days" + (f"; spot basis {basis.iloc[0]:+.2%}" if len(basis) else "")
        yield charts.chart("Borrow", about, [line], in_view=np.append(carry, 0), squared=True)
        if (inside := 100 * smiles["inside_spread"]).notna().any():
            line = Line(roots, inside, charts.BLUE)
            yield charts.chart(
                "Inside the spread", "in %, by days", [line], in_view=np.append(inside, 100), squared=True
            )

    def _worst(self) -> str:
        worst = self._misses.join(self._smiles, on="smile")
        columns = {
            "underlying": worst["underlying"],
            "expiry": worst["maturity"].map(charts.tenor),
            "type": np.where(worst["type"] > 0, "call", "put"),
            "strike": worst["strike"],
            "bid volatility, %": (100 * worst["bid_volatility"]).round(1),
            "ask volatility, %": (100 * worst["ask_volatility"]).round(1),
            "miss in price": worst["miss"],
        }
        note = f"Of {self._miss_count:,}. A miss is how far the price is above the ask, or below the bid."
        return markup.section("Worst misses", note, markup.table(pd.DataFrame(columns)))

    def _smile(self, place: int, smile: pd.Series) -> str:
        quotes, (strikes, volatilities) = self._quotes[self._quotes["smile"] == place], self._curves[place]
        missed, outside = quotes["miss"] != 0, quotes["type"] * (quotes["strike"] - smile["forward"]) >= 0
        quoted = quotes["strike"][outside] if outside.sum() > 1 else quotes["strike"]
        span = max(np.ptp(quoted), 0.02 * smile["forward"])
        view = np.linspace(max(quoted.min() - 0.05 * span, strikes[0]), quoted.max() + 0.05 * span, 120)
        seen = quotes["strike"].between(view[0], view[-1])
        kinds = {charts.GREEN: outside & ~missed & (quotes["type"] < 0), charts.RED: missed}
        kinds = {charts.BLUE: outside & ~missed & (quotes["type"] > 0)} | kinds
        bars = [
            Bars(some["strike"], 100 * some["bid_volatility"], 100 * some["ask_volatility"], colour)
            for colour, rows in kinds.items()
            if len(some := quotes[rows & seen])
        ]
        line = Line(view, fitted := np.interp(view, strikes, volatilities), charts.INK)
        share = "" if np.isnan(smile["inside_spread"]) else f", {smile['inside_spread']:.0%} inside"
        in_view = [0.85 * fitted.min(), 1.1 * fitted.max()]
        about = f"{smile['quotes']:,.0f} quotes{share}"
        return charts.chart(charts.tenor(smile["maturity"]), about, [*bars, line], in_view=in_view)


def _moves(smiles: pd.DataFrame) -> str:
    return ", ".join(f"{move:.1%}" for move in smiles["event_move"][smiles["event_move"] > 0][:3])


def _smiles_of(part: Part) -> pd.DataFrame:
    flagged = [part.flag(f"{kind}_arbitrage") for kind in ("butterfly", "calendar")]
    return pd.DataFrame({name: part.numbers(name) for name in (*_NUMBERS, *_LATER)}).assign(
        underlying=part.text("underlying"),
        day=part.text("valuation_date"),
        arbitrage=np.any(flagged, axis=0),
        fitted=part.lists("strike").lengths > 0,
    )


def _quotes_of(part: Part, first: int) -> pd.DataFrame:
    quotes = pd.DataFrame({name: part.lists(f"quote_{name}").values for name in _QUOTED})
    return quotes.assign(smile=first + part.lists("quote_strike").owners)


def _furthest(misses: pd.DataFrame) -> pd.DataFrame:
    return misses.loc[misses["miss"].abs().nlargest(ROWS_KEPT).index]


def _inside(smiles: pd.DataFrame) -> dict[str, pd.Series]:
    """How many quotes of each smile are inside their spread, and of how many."""
    share = smiles["inside_spread"]
    return {"inside": share * smiles["quotes"], "judged": smiles["quotes"].where(share.notna())}
