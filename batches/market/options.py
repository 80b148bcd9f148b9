"""The options that describe a market."""

from typing import Any, TypedDict


class MarketOptions(TypedDict, total=False):
    """`gpu_lattice.Market` describes them."""

    valuation_date: object
    expiry_time: object
    calendar: str | None
    market: Any
    dividends: Any
    project_dividends: bool
    curve: Any
    surface: Any
    use_forward: bool
    fx: Any
    clock: str
    overnight_weight: float
    holiday_weight: float
    events: Any


TABLE_OPTIONS = ("market", "dividends", "curve", "surface", "events", "fx")
_TEXT, _FLAG, _NUMBER = (str, "text, in quotes"), (bool, "true or false"), (float, "a number")
# The other options, with what each must be in a market folder's settings.
SETTINGS: dict[str, tuple[Any, str]] = {
    "valuation_date": _TEXT,
    "expiry_time": _TEXT,
    "calendar": _TEXT,
    "project_dividends": _FLAG,
    "use_forward": _FLAG,
    "clock": _TEXT,
    "overnight_weight": _NUMBER,
    "holiday_weight": _NUMBER,
}
