"""From the shapes that people give a table to one row for each contract or point."""

from batches.reading.hints import Hints
from batches.reading.layouts.chain import as_chain
from batches.reading.layouts.grid import as_grid
from batches.reading.layouts.margins import WithoutFooter
from batches.reading.layouts.sections import WithoutSections
from batches.reading.layouts.stacked import with_whole_header
from batches.reading.source import Source
from batches.reading.vocabulary import meanings


def laid_out(source: Source, what: str, hints: Hints) -> Source:
    if source.has_margins and not source.typed:
        source = WithoutFooter(with_whole_header(source, what))
        if what == "book" and (quantity_at := _quantity_at(source.headers, hints)) is not None:
            source = WithoutSections(source, quantity_at)
    return (as_chain(source, hints) if what == "book" else as_grid(source, what, hints)) or source


def _quantity_at(headers: list[str], hints: Hints) -> int | None:
    """Only a list of positions has sections. In results, a row with few cells is one that failed."""
    if {"status", "message"} <= set(headers):
        return None
    if (named := hints.headers.get("quantity")) and named in headers:
        return headers.index(named)
    offers = [
        (meaning.rank, place)
        for place, header in enumerate(headers)
        for meaning in meanings(header, "book")
        if meaning.column == "quantity"
    ]
    return min(offers)[1] if offers else None
