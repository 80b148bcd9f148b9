"""A curve or a surface with its maturities, or its strikes, across the top."""

import numpy as np
import pyarrow as pa

from batches.reading import spellings
from batches.reading.hints import DATE_ORDERS, Hints
from batches.reading.layouts.reshaped import Reshaped
from batches.reading.source import Source
from batches.reading.vocabulary import meanings

_VALUES = {"curve": "rate", "surface": "volatility"}


def as_grid(source: Source, what: str, hints: Hints) -> Source | None:
    known = {meaning.column for header in source.headers for meaning in meanings(header, what)} | hints.headers.keys()
    if what not in _VALUES or not known.isdisjoint((_VALUES[what], "discount_factor")):
        return None
    text = pa.array(source.headers, pa.string())
    dates = np.any([~np.isnan(spellings.days(text, order)) for order in DATE_ORDERS], axis=0)
    tenors, numbers = ~np.isnan(spellings.tenors(text)), ~np.isnan(spellings.any_numbers(text))
    by_time = not known.isdisjoint(("maturity", "expiry"))
    if by_time:
        name, across = "strike", numbers & (what == "surface")
    else:
        name, across = ("expiry", dates) if dates.any() else ("maturity", tenors | numbers)
    if not across.any():
        return None
    kept = [place for place, wide in enumerate(across) if not wide]
    recipes: list[list[int | str]] = [[*kept, source.headers[place], int(place)] for place in np.flatnonzero(across)]
    headers = [*(source.headers[place] for place in kept), name, _VALUES[what]]
    return Reshaped(source, headers, recipes, f"the headers as {name}", gaps=True)
