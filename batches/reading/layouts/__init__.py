"""From the shapes that people give a table to one row for each contract or point."""

from batches.reading.hints import Hints
from batches.reading.layouts.chain import as_chain
from batches.reading.layouts.grid import as_grid
from batches.reading.layouts.margins import WithoutFooter
from batches.reading.source import Source


def laid_out(source: Source, what: str, hints: Hints) -> Source:
    source = source if source.typed else WithoutFooter(source)
    return (as_chain(source) if what == "book" else as_grid(source, what, hints)) or source
