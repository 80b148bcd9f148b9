"""Every column of a book, declared once. Validation, messages and the manual's table follow from this."""

from dataclasses import dataclass
from enum import Enum, IntEnum
from math import inf, nan


class Kind(Enum):
    NUMBER = "number"
    CHOICE = "choice"
    TEXT = "text"
    DATE = "date"
    NUMBERS = "list of numbers"
    DATES = "list of dates"


class OptionType(IntEnum):
    CALL = 1
    PUT = -1
    STOCK = 2
    FUTURE = 3
    C = CE = CALLS = COMPRA = CALL
    P = PE = PUTS = VENTA = PUT
    STOCKS = STK = SHARE = SHARES = EQUITY = ETF = COMMON_STOCK = STOCK
    FUTURES = FUT = FUTURE


class UnderlyingType(IntEnum):
    SHARE = 0
    FUTURE = 1
    STOCK = STK = EQUITY = ETF = INDEX = SHARE
    FUTURES = FUT = FUTURE


class Side(IntEnum):
    LONG = 1
    SHORT = -1
    L = B = BUY = BOUGHT = BOT = BUY_TO_OPEN = BUY_TO_CLOSE = BUY_TO_COVER = BTO = LONG
    S = SELL = SOLD = SLD = SELL_TO_OPEN = SELL_TO_CLOSE = SELL_SHORT = SHORT_SELL = STO = SHORT


class Exercise(IntEnum):
    EUROPEAN = 0
    AMERICAN = 1
    BERMUDAN = 2
    E = EU = EURO = EUROPEA = EUROPEO = EUROPEAN
    A = AMER = AMERICANA = AMERICANO = AMERICAN
    B = BERMUDA = BERMUDEÑA = BERMUDAN


class Payoff(IntEnum):
    VANILLA = 0
    FORWARD = 1
    CASH_OR_NOTHING = 2
    ASSET_OR_NOTHING = 3
    ASIAN = 4
    LOOKBACK = 5


class DividendModel(IntEnum):
    SPOT = 0
    ESCROWED = 1


class VolatilityModel(IntEnum):
    CONSTANT = 0
    TERM = 1
    LOCAL = 2


class Knock(IntEnum):
    NONE = 0
    IN = 1
    OUT = 2


class Average(IntEnum):
    ARITHMETIC = 0
    GEOMETRIC = 1
    HARMONIC = 2


class StrikeType(IntEnum):
    FIXED = 0
    FLOATING = 1


@dataclass(frozen=True)
class Column:
    name: str
    kind: Kind
    meaning: str
    default: float = nan
    low: float = -inf
    high: float = inf
    choices: type[IntEnum] | None = None

    @property
    def words(self) -> list[str]:
        return [choice.name.lower() for choice in self.choices or ()]

    @property
    def range(self) -> str:
        if self.high < inf:
            return f"from {self.low:g} to {self.high:g}" if self.low > -inf else f"at most {self.high:g}"
        return f"at least {self.low:g}" if self.low > -inf else "a finite number"


def _number(name: str, meaning: str, default: float = nan, low: float = -inf, high: float = inf) -> Column:
    return Column(name, Kind.NUMBER, meaning, default, low, high)


def _choice(name: str, choices: type[IntEnum], meaning: str, default: float = nan) -> Column:
    return Column(name, Kind.CHOICE, meaning, default, choices=choices)


def _schedule(event: str, meaning: str) -> tuple[Column, Column]:
    return (
        Column(f"{event}_times", Kind.NUMBERS, meaning),
        Column(f"{event}_dates", Kind.DATES, f"Dates in place of `{event}_times`."),
    )


DAYS_A_YEAR = 365
SAME_TIME = 1e-9  # years; a date this close to maturity is maturity, written with other rounding
QUOTES = ("market_price", "bid", "ask")
LONGEST_LIST = 10_000

COLUMNS = {
    column.name: column
    for column in (
        _choice("type", OptionType, "Required. A stock and a future need only the columns that they use."),
        _choice("exercise", Exercise, "Required."),
        _number("spot", "Required. Today's price of the underlying."),
        _number("strike", "Required, except for a floating strike."),
        _number("volatility", "Required. A decimal per year: 0.2 is 20%.", low=0, high=100),
        _choice(
            "volatility_model",
            VolatilityModel,
            "The surface's value at the strike and maturity; its forward volatility along that strike; or all of it.",
            VolatilityModel.CONSTANT,
        ),
        _number("rate", "Required, unless a curve is given. Continuous, as a decimal.", low=-10, high=10),
        _number("maturity", "Years to expiry. Required, unless `expiry` is given.", high=1000),
        Column("expiry", Kind.DATE, "A date or timestamp, counted Actual/365 from the valuation date."),
        Column("valuation_date", Kind.DATE, "The row's own valuation date, in place of the option."),
        _number("dividend_yield", "The foreign rate for a currency. For a future, see `underlying_type`.", 0, -10, 10),
        _choice("underlying_type", UnderlyingType, "A future has no drift, whatever the rate.", UnderlyingType.SHARE),
        Column("id", Kind.TEXT, "Kept as it is."),
        Column("underlying", Kind.TEXT, "The name that market tables are joined on."),
        _number("quantity", "Contracts held. With it, the result has `position_value`."),
        _choice(
            "side", Side, "Also `buy`, `sell`. A short position is negative whatever the sign of `quantity`.", Side.LONG
        ),
        Column("currency", Kind.TEXT, "Chooses the curve, and keeps the sums of a sweep apart."),
        _number("multiplier", "Units per contract.", 1, low=0),
        _number("market_price", "The quote that `implied` and `calibrate` invert."),
        _number("bid", "With `ask`, gives `market_price` as their mid."),
        _number("ask", "See `bid`."),
        *_schedule("exercise", "A Bermudan's dates. Maturity is always one."),
        *_schedule("dividend", "When cash dividends go ex, after today. Those after maturity are passed over."),
        Column("dividend_amounts", Kind.NUMBERS, "One amount for each dividend time.", low=0),
        _choice(
            "dividend_model",
            DividendModel,
            "The share drops by the amount; or the volatility applies to spot less the dividends' present value.",
            DividendModel.SPOT,
        ),
        _choice("payoff", Payoff, "An American digital pays when the strike is touched.", Payoff.VANILLA),
        _number("cash", "What a `cash_or_nothing` pays.", low=0),
        _choice("knock", Knock, "What a barrier does.", Knock.NONE),
        _number("lower_barrier", "Hit when the spot is at or below it."),
        _number("upper_barrier", "Hit when the spot is at or above it."),
        _number("rebate", "Paid at the hit by a knock-out; at expiry by a knock-in that was never hit.", 0, low=0),
        *_schedule("monitoring", "When the barriers are watched; continuously if empty."),
        _choice("average", Average, "An Asian's kind of mean.", Average.ARITHMETIC),
        _choice("strike_type", StrikeType, "Whether the average or extreme is the strike.", StrikeType.FIXED),
        *_schedule("fixing", "Fixings still to come, where 0 is today's spot; continuous if empty."),
        Column("fixing_weights", Kind.NUMBERS, "One weight for each fixing; all 1 if empty.", low=0),
        _number("past_average", "The average so far.", low=0),
        _number("past_weight", "Its weight: fixings, or years if continuous.", low=0),
        _number("past_extreme", "A lookback's minimum (floating call, fixed put) or maximum so far.", low=0),
        _number("drift_intercept", "a in dS = (a + bS) dt + (c + volatility S) dW; 0 if empty."),
        _number("drift_slope", "b in that process; `rate - dividend_yield` if empty."),
        _number("normal_volatility", "c in that process.", 0, low=0),
        _number("reversion_speed", "With `reversion_level`, another way to give the drift.", low=0),
        _number("reversion_level", "The level that the price reverts to."),
    )
}
