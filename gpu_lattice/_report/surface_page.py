"""The report on a fitted surface. Its size does not grow with the number of underlyings."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from batches.table.arrays import Floats
from gpu_lattice._report import charts, markup
from gpu_lattice._report.charts import Bars, Line
from gpu_lattice._report.digest import ROWS_KEPT
from gpu_lattice._risk.results import Part, Results

_MOST_SMILES, _MOST_DRAWN, _MOST_LISTED = 60, 6, 25  # the last two are underlyings
_SHORTEST_CARRY = 0.04  # years
_NUMBERS = ("maturity", "forward", "dividend_yield", "inside_spread", "fit_error", "quotes", "quotes_left_out")
_QUOTED = ("strike", "type", "bid_volatility", "ask_volatility", "miss")


class FittedSurface:
    def __init__(self, run: Results) -> None:
        part = Part(pa.concat_tables(part.table for part in run.parts(run.places)), run.about)
        self._strikes, self._volatilities = part.lists("strike"), part.lists("volatility")
        smiles = pd.DataFrame({name: part.numbers(name) for name in (*_NUMBERS, "quotes_outvoted")})
        days = part.text("valuation_date")
        smiles["underlying"] = part.text("underlying") + (", " + days if days.nunique() > 1 else "")
        flagged = [part.text(f"{kind}_arbitrage").str.lower() == "true" for kind in ("butterfly", "calendar")]
        smiles["arbitrage"] = np.any(flagged, axis=0)
        self._count, self._smiles = len(smiles), smiles[self._strikes.lengths > 0].sort_values("maturity")
        self._quotes = pd.DataFrame({name: part.lists(f"quote_{name}").values for name in _QUOTED})
        self._quotes["smile"] = part.lists("quote_strike").owners

    def cards(self) -> Iterator[str]:
        smiles = self._smiles
        if not np.isnan(share := _share_inside(smiles)):
            yield markup.card("Inside the spread", f"{share:.1%}")
        yield markup.card("Expiries fitted", f"{len(smiles):,} of {self._count:,}")
        yield markup.card("Quotes used", f"{smiles['quotes'].sum():,.0f}")
        flagged = int(smiles["arbitrage"].sum())
        yield markup.card("Smiles with arbitrage", f"{flagged:,}", alert=flagged > 0)

    def sections(self) -> Iterator[str]:
        families = dict(list(self._smiles.groupby("underlying")))
        if len(families) > 1:
            yield self._by_underlying(families)
        drawn = sorted(families, key=lambda name: -families[name]["quotes"].sum())[:_MOST_DRAWN]
        for name in drawn:
            yield markup.section(f"Term structure {name}".strip(), "", markup.panels(self._in_time(families[name])))
        if len(misses := self._quotes[self._quotes["miss"] != 0]):
            yield self._worst(misses)
        for name in drawn:
            smiles = families[name]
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

    def _curve(self, place: int) -> tuple[Floats, Floats]:
        entries = self._strikes.entries(np.array([place]))
        return self._strikes.values[entries], 100 * self._volatilities.values[entries]

    def _by_underlying(self, families: dict[str, pd.DataFrame]) -> str:
        rows = [
            (name, len(smiles), *smiles[["quotes", "quotes_left_out", "quotes_outvoted"]].sum(), _share_inside(smiles))
            for name, smiles in families.items()
        ]
        table = pd.DataFrame(rows, columns=["underlying", "expiries", "quotes", "left out", "outvoted", "inside"])
        table = table.assign(**{"inside the spread, %": (100 * table.pop("inside")).round(1)})
        note = (
            f"The worst first. Charts follow for the {min(len(rows), _MOST_DRAWN)} of {len(rows):,} with most quotes."
        )
        return markup.section("By underlying", note, markup.table(table.sort_values(table.columns[-1])[:_MOST_LISTED]))

    def _in_time(self, smiles: pd.DataFrame) -> Iterator[str]:
        years = smiles["maturity"]
        at_forward = [np.interp(forward, *self._curve(place)) for place, forward in smiles["forward"].items()]
        yield charts.chart("Volatility", "at the forward in %, by years", [Line(years, at_forward, charts.BLUE)])
        # Over a few days, a cent on the forward is a huge yield.
        later = smiles[years >= min(_SHORTEST_CARRY, years.max())]
        line = Line(later["maturity"], carry := 100 * later["dividend_yield"], charts.BLUE)
        about = f"in %, from {charts.tenor(later['maturity'].min())} on"
        yield charts.chart("Carry", about, [line], in_view=np.append(carry, 0))
        if (inside := 100 * smiles["inside_spread"]).notna().any():
            line = Line(years, inside, charts.BLUE)
            yield charts.chart("Inside the spread", "in %, by years", [line], in_view=np.append(inside, 100))

    def _worst(self, misses: pd.DataFrame) -> str:
        worst = misses.loc[misses["miss"].abs().nlargest(ROWS_KEPT).index].join(self._smiles, on="smile")
        columns = {
            "underlying": worst["underlying"],
            "expiry": worst["maturity"].map(charts.tenor),
            "type": np.where(worst["type"] > 0, "call", "put"),
            "strike": worst["strike"],
            "bid volatility, %": (100 * worst["bid_volatility"]).round(1),
            "ask volatility, %": (100 * worst["ask_volatility"]).round(1),
            "miss in price": worst["miss"],
        }
        note = f"Of {len(misses):,}. A miss is how far the price is above the ask, or below the bid."
        return markup.section("Worst misses", note, markup.table(pd.DataFrame(columns)))

    def _smile(self, place: int, smile: pd.Series) -> str:
        quotes, (strikes, volatilities) = self._quotes[self._quotes["smile"] == place], self._curve(place)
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


def _share_inside(smiles: pd.DataFrame) -> float:
    known = smiles.dropna(subset="inside_spread")
    return np.average(known["inside_spread"], weights=known["quotes"]) if len(known) else np.nan
