"""Strikes and premiums that are plainly in another unit than the spot."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa

from batches.book.columns import QUOTES, OptionType
from batches.errors import BookError
from batches.table import cells
from batches.table.arrays import Floats, or_else

_THOUSANDTHS = (200, 5_000)  # times the spot


def numbers_in(book: pa.Table, name: str) -> Floats:
    return cells.read_numbers(cells.plain(book[name]))[0] if name in book.column_names else np.full(len(book), np.nan)


def require_one_unit(label: str, book: pa.Table, spots: Floats, stated: Collection[str]) -> None:
    """Columns whose unit is `stated` are taken at the user's word."""
    strikes = numbers_in(book, "strike")
    with np.errstate(all="ignore"):
        ratios = (strikes / spots)[(strikes > 0) & (spots > 0)]
    if "strike" not in stated and len(ratios) and _THOUSANDTHS[0] < (ratio := np.median(ratios)) < _THOUSANDTHS[1]:
        raise BookError(
            f"{label}: the strikes are {ratio:,.0f} times the spot, by their median. "
            "If they are in thousandths, add --unit strike=thousandths. If not, give the unit decimal."
        )
    if "type" not in book.column_names or not set(QUOTES).isdisjoint(stated):
        return
    sign = cells.read_choices(book["type"], OptionType)[0]
    quotes = or_else(numbers_in(book, "market_price"), numbers_in(book, "ask"))
    payoffs = np.where(np.abs(sign) == 1, sign * (spots - strikes), 0)
    telling = (payoffs > 0.02 * spots) & (quotes > 0)
    in_shares = (quotes < 0.2 * payoffs) & (quotes * spots > 0.8 * payoffs) & (quotes < np.fmax(1, strikes / spots))
    if (
        telling.any()
        and in_shares[telling].mean() > 0.9
        and np.nanmax(quotes * (quotes > 0) / np.fmax(1, strikes / spots)) < 1
    ):
        raise BookError(
            f"{label}: the premiums are far below what exercise pays, and would fit as units of the underlying. "
            "If they are, add --unit market_price=underlying. If not, give the unit decimal."
        )
