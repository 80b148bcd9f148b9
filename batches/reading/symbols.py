"""OCC option symbols, such as `SPY   150109P00202500`."""

import pyarrow as pa
import pyarrow.compute as pc

from batches import cells

_SYMBOL = (
    r"^\s*(?:O:|\.|-)?(?P<root>[A-Z][A-Z0-9./]{0,5}?)\s*"
    r"(?P<year>\d\d)(?P<month>\d\d)(?P<day>\d\d)(?P<type>[CP])(?P<strike>\d{8})\s*$"
)
PARTS = ("underlying", "type", "strike", "expiry")


def are_symbols(sample: pa.Array) -> bool:
    if not cells.is_text(sample.type) or not len(sample := sample.filter(cells.filled(sample))):
        return False
    return cells.to_mask(pc.match_substring_regex(sample, _SYMBOL, ignore_case=True)).mean() > 0.5


def part(symbols: pa.Array, name: str) -> pa.Array:
    """Null where a cell is not a symbol."""
    root, year, month, day, kind, strike = pc.extract_regex(pc.utf8_upper(symbols), _SYMBOL).flatten()
    if name == "expiry":
        days, _ = cells.read_days(
            pc.binary_join_element_wise(pc.binary_join_element_wise("20", year, ""), month, day, "-")
        )
        return pa.array(days, from_pandas=True).cast(pa.int32()).cast(pa.date32())
    if name == "type":
        return pc.if_else(pc.equal(kind, "C"), "call", "put")
    return pc.divide(strike.cast(pa.float64()), 1000.0) if name == "strike" else root
