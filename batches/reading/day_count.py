"""Whether a file's days are business days, as told by its own volatilities and premiums."""

import numpy as np
import pyarrow as pa
from scipy.special import ndtr

from batches.book.columns import DAYS_A_YEAR, OptionType
from batches.reading import spellings
from batches.reading.hints import UNITS
from batches.reading.survey import USUAL_MOST
from batches.reading.vocabulary import meanings
from batches.table import cells
from batches.table.arrays import Floats, or_else

# The two counts are a fifth apart in volatility, so a rough value is enough to tell them apart.
_FITS, _MISSES = 0.07, 0.12
_NEAR_THE_MONEY = 1.5  # standard deviations


def fits_business_days(book: pa.Table, spots: Floats) -> bool:
    """`book` has its maturities in years, from calendar days."""
    if "type" not in book.column_names:
        return False
    sign = cells.read_choices(book["type"], OptionType)[0]
    strike, years, own = (_numbers(book, name) for name in ("strike", "maturity", "volatility"))
    rate, dividend_yield = (np.nan_to_num(_numbers(book, name)) for name in ("rate", "dividend_yield"))
    premium = or_else(_numbers(book, "market_price"), (_numbers(book, "bid") + _numbers(book, "ask")) / 2)
    if not (own > 0).any():
        return False
    own = own / 100 if np.median(own[own > 0]) > USUAL_MOST["volatility"] else own

    def miss(time: Floats) -> float:
        """The median share by which the volatility would have to move, to first order, to give the premium."""
        share, cash, spread = spots * np.exp(-dividend_yield * time), strike * np.exp(-rate * time), own * np.sqrt(time)
        upper = np.log(share / cash) / spread + spread / 2
        value = sign * (share * ndtr(sign * upper) - cash * ndtr(sign * (upper - spread)))
        shares = (premium - value) / (share * spread * np.exp(-(upper**2) / 2) / np.sqrt(2 * np.pi))
        telling = (np.abs(sign) == 1) & (np.abs(upper) < _NEAR_THE_MONEY) & (premium > 0) & np.isfinite(shares)
        return float(np.median(shares[telling])) if telling.any() else np.nan

    with np.errstate(all="ignore"):
        return miss(years) > _MISSES and abs(miss(years * DAYS_A_YEAR / UNITS["business_days"])) < _FITS


def _numbers(book: pa.Table, name: str) -> Floats:
    """A column that the command does not read is still under the file's own header, and may be text."""
    headers = [header for header in book.column_names if any(one.column == name for one in meanings(header, "book"))]
    if not headers:
        return np.full(len(book), np.nan)
    column = cells.plain(book[name if name in headers else headers[0]])
    return spellings.any_numbers(spellings.trimmed(cells.to_text(column)))
