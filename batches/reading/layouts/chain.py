"""An option chain with a call and a put on each line."""

import re

import numpy as np

from batches.errors import BookError
from batches.reading import spellings
from batches.reading.layouts.reshaped import Reshaped
from batches.reading.source import Source
from batches.reading.vocabulary import meanings, plain_words
from batches.table import cells

_SIDE = r"(?P<side>calls?|puts?|ce|pe|c|p)"
_MARKED = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"\W*{_SIDE}[\W_]+(?P<rest>.+?)\]?",
        rf"\[?(?P<rest>.+?)[\W_]+{_SIDE}\W*",
        r"(?P<side>calls?|puts?)(?P<rest>.*)",
    )
]
_PRICES = {"bid", "ask", "market_price"}
_LAST_PRICES = ("price", "last", "lastprice", "ltp", "close", "settle", "settlement")
_RENAMED = {"": "symbol", "vol": "Volume"}  # in a chain, Vol is never the volatility


def _side_of(header: str) -> tuple[str | None, str]:
    """The side that a header names, and the rest of it."""
    match = next((found for pattern in _MARKED if (found := pattern.fullmatch(header))), None)
    return (None, header.removesuffix(".1")) if match is None else (match["side"][0].lower(), match["rest"])


def _means(header: str) -> set[str]:
    return {meaning.column for meaning in meanings(header, "book")}


def _is_quote(header: str) -> bool:
    return bool(_means(header) & {*_PRICES, "volatility"}) or plain_words(header) in _LAST_PRICES


def as_chain(source: Source) -> Source | None:
    """A column pairs with its like on the other side: by a mark such as `C_` and `P_`, or as a repeated header."""
    sides, rests = zip(*map(_side_of, source.headers), strict=True) if source.headers else ((), ())
    places: dict[str, list[int]] = {}
    for place, (header, rest) in enumerate(zip(source.headers, rests, strict=True)):
        places.setdefault(plain_words(rest) if header else f"#{place}", []).append(place)
    pairs = {pair[0]: pair for pair in places.values() if len(pair) == 2}
    marked = {first for first, pair in pairs.items() if {sides[place] for place in pair} == {"c", "p"}}
    pairs = {first: pair for first, pair in pairs.items() if first in marked or not any(sides[p] for p in pair)}
    quoted = [pair for first, pair in pairs.items() if _is_quote(rests[first])]
    if not quoted or any(_means(header) == {"type"} for header in source.headers) or "type" in source.headers:
        return None
    calls_first = {first: sides[first] == "c" for first in marked}
    usual = calls_first[min(marked)] if marked else _calls_come_first(source, quoted)
    kept = [place for place in range(len(rests)) if place not in {second for _, second in pairs.values()}]
    both = [pairs[p][:: 1 if calls_first.get(p, usual) else -1] if p in pairs else [p, p] for p in kept]
    headers = [_RENAMED.get(plain_words(rests[p]), rests[p]) if p in pairs else source.headers[p] for p in kept]
    recipes: list[list[int | str]] = [[kind, *(pair[at] for pair in both)] for at, kind in enumerate(("call", "put"))]
    return Reshaped(source, ["type", *headers], recipes, "each line as a call and a put")


def _calls_come_first(source: Source, quoted: list[list[int]]) -> bool:
    """The title may say. Otherwise the prices do, since a call's falls with the strike and a put's rises."""
    titled = [side for row in source.titles for cell in row if (side := plain_words(cell)) in ("calls", "puts")]
    if len(set(titled)) == 2:
        return titled[0] == "calls"
    strikes = [place for place, header in enumerate(source.headers) if "strike" in _means(header)]
    prices = [pair for pair in quoted if "volatility" not in _means(source.headers[pair[0]])]
    if strikes and prices:
        sample = next(source.chunks(200)).table
        texts = (spellings.trimmed(cells.to_text(cells.plain(sample.column(p)))) for p in (strikes[0], *prices[0]))
        strike, first, second = (spellings.any_numbers(text) for text in texts)
        if trend := np.nansum(np.sign(np.diff(strike) * np.diff(second - first))):
            return bool(trend > 0)
    raise BookError(f"{source.label} has two sides, and nothing tells which is the calls'. Head them C_Bid and P_Bid.")
