"""An option chain with a call and a put on each line."""

import re

import numpy as np

from batches.errors import BookError
from batches.reading import spellings
from batches.reading.hints import Hints
from batches.reading.layouts.reshaped import Reshaped
from batches.reading.source import Source
from batches.reading.vocabulary import LAST_PRICES, meanings, plain_words, side_named
from batches.table import cells
from batches.table.arrays import Floats

_SIDE = r"(?P<side>calls?|puts?|ce|pe|c|p)"
_MARKED = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"\W*{_SIDE}[\W_]+(?P<rest>.+?)\]?",
        rf"\[?(?P<rest>.+?)[\W_]+{_SIDE}\W*",
        r"(?P<side>calls?|puts?)(?P<rest>.*)",
        rf"{_SIDE}(?P<rest>)",
    )
]
_PRICES = {"bid", "ask", "market_price"}
_ROWS_SEEN = 200
_RENAMED = {"": "symbol", "vol": "Volume"}  # in a chain, Vol is never the volatility


def _side_of(header: str) -> tuple[str | None, str]:
    """The side that a header names, and the rest of it."""
    if side := side_named(header):
        return side[0], ""
    match = next((found for pattern in _MARKED if (found := pattern.fullmatch(header))), None)
    return (None, header.removesuffix(".1")) if match is None else (match["side"][0].lower(), match["rest"])


def _means(header: str, hints: Hints) -> set[str]:
    named = {name for name, given in hints.headers.items() if given and plain_words(given) == plain_words(header)}
    return named or {meaning.column for meaning in meanings(header, "book")}


def _is_price(header: str, hints: Hints) -> bool:
    return bool(_means(header, hints) & _PRICES) or plain_words(header) in LAST_PRICES


def numbers_under(source: Source, place: int) -> Floats:
    """In the first rows."""
    column = next(source.chunks(_ROWS_SEEN)).table.column(place)
    return spellings.any_numbers(spellings.trimmed(cells.to_text(cells.plain(column))))


def as_chain(source: Source, hints: Hints) -> Source | None:
    """A column pairs with its like on the other side: by a mark such as `C_` and `P_`, or as a repeated header."""
    split = list(map(_side_of, source.headers))
    sides, rests = [side for side, _ in split], [rest for _, rest in split]
    places: dict[str, list[int]] = {}
    for place, (header, rest) in enumerate(zip(source.headers, rests, strict=True)):
        places.setdefault(plain_words(rest) if header else f"#{place}", []).append(place)
    pairs = {pair[0]: pair for pair in places.values() if len(pair) == 2}
    marked = {first for first, pair in pairs.items() if {sides[place] for place in pair} == {"c", "p"}}
    pairs = {first: pair for first, pair in pairs.items() if first in marked or not any(sides[p] for p in pair)}
    if any(_means(header, hints) == {"type"} for header in source.headers) or "type" in source.headers:
        return None
    prices = [pair for first, pair in pairs.items() if _is_price(rests[first], hints)]
    # Under a bare Call and Put stand either the options' symbols or their prices.
    for first in [first for first in marked if not rests[first]]:
        if not all(np.isnan(numbers_under(source, place)).all() for place in pairs[first]):
            rests[first] = "last" if prices else "premium"
            prices.append(pairs[first])
    if not prices and not any("volatility" in _means(rests[first], hints) for first in pairs):
        return None
    calls_first = {first: sides[first] == "c" for first in marked}
    usual = calls_first[min(marked)] if marked else _calls_come_first(source, prices, hints)
    kept = [place for place in range(len(rests)) if place not in {second for _, second in pairs.values()}]
    both = [pairs[p][:: 1 if calls_first.get(p, usual) else -1] if p in pairs else [p, p] for p in kept]
    headers = [_RENAMED.get(plain_words(rests[p]), rests[p]) if p in pairs else source.headers[p] for p in kept]
    recipes: list[list[int | str]] = [[kind, *(pair[at] for pair in both)] for at, kind in enumerate(("call", "put"))]
    chain = Reshaped(source, ["type", *headers], recipes, "each line as a call and a put")
    if len(prices) == 1:  # with no bid and ask, a last price is the quote
        chain.likely = {rests[prices[0][0]]: "market_price"}
    return chain


def _calls_come_first(source: Source, prices: list[list[int]], hints: Hints) -> bool:
    """The title may say. Otherwise the prices do, since a call's falls with the strike and a put's rises."""
    titled = [side for row in source.titles for cell in row if (side := side_named(cell))]
    if len(set(titled)) == 2:
        return titled[0] == "call"
    strikes = [place for place, header in enumerate(source.headers) if "strike" in _means(header, hints)]
    if prices and not strikes:
        raise BookError(f"{source.label} has two sides, and no column strike. Add --column strike=HEADER.")
    if prices:
        strike, first, second = (numbers_under(source, place) for place in (strikes[0], *prices[0]))
        if trend := np.nansum(np.sign(np.diff(strike) * np.diff(second - first))):
            return bool(trend > 0)
    raise BookError(f"{source.label} has two sides, and nothing tells which is the calls'. Head them C_Bid and P_Bid.")
