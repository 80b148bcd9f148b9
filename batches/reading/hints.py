"""What the user says about a file, where the file does not say it."""

from dataclasses import dataclass, field, replace
from typing import Any

from batches.book.columns import DAYS_A_YEAR, QUOTES, Kind
from batches.errors import BookError
from batches.reading.vocabulary import TABLES

UNITS = {"percent": 100, "decimal": 1, "days": DAYS_A_YEAR, "years": 1, "thousandths": 1000}
UNITS |= {"business_days": 252, "underlying": 1, "relative": 1, "direct": 1, "inverse": 1}
_ONLY_FOR = {"underlying": QUOTES, "relative": ("surface.strike",)}
_ONLY_FOR |= dict.fromkeys(("direct", "inverse"), ("fx.fx_rate",))
DECIMAL_MARKS = ("point", "comma")
DATE_ORDERS = ("day-first", "month-first")


def flag_name(what: str, column: str) -> str:
    """A column of another table than the main one is written `market.rate`."""
    return column if what in ("book", "closes") else f"{what}.{column}"


def how_to_choose(what: str) -> str:
    """Among several tables in one file. `--sheet` is for the main one only."""
    return "Choose one with --sheet NAME." if what in ("book", "closes") else "Save the one that you mean by itself."


@dataclass(frozen=True)
class Hints:
    values: dict[str, str] = field(default_factory=dict)
    headers: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    maps: dict[str, dict[str, str]] = field(default_factory=dict)  # from a file's own codes to our words
    elsewhere: frozenset[str] = frozenset()  # columns that an option gives, which no doubtful header should
    unused: frozenset[str] = frozenset()  # columns that this command does not read

    def __post_init__(self) -> None:
        known = {flag_name(what, name): column for what, table in TABLES.items() for name, column in table.items()}
        for flag, given in (("set", self.values), ("column", self.headers), ("unit", self.units), ("map", self.maps)):
            if unknown := given.keys() - known:
                raise BookError(f"--{flag} names {min(unknown)}, which is not a column. See docs/columns.md.")
        for name, unit in self.units.items():
            if unit not in UNITS or known[name].kind not in (Kind.NUMBER, Kind.NUMBERS):
                raise BookError(f"--unit {name}={unit}: a column of numbers can be in {', '.join(UNITS)}.")
            if name not in _ONLY_FOR.get(unit, [name]):
                raise BookError(f"--unit {name}={unit}: that unit is for {', '.join(_ONLY_FOR[unit])}.")
        for name, codes in self.maps.items():
            if known[name].kind not in (Kind.TEXT, Kind.CHOICE):
                raise BookError(f"--map {name}: only a column of words has codes to translate.")
            if (choices := known[name].choices) and (
                bad := [w for w in codes.values() if w.upper() not in choices.__members__]
            ):
                raise BookError(f"--map {name} gives {bad[0]!r}. Use one of: {', '.join(known[name].words)}.")
        for flag, value, allowed in (
            ("decimal", self.decimal, DECIMAL_MARKS),
            ("date-order", self.date_order, DATE_ORDERS),
        ):
            if value not in (None, *allowed):
                raise BookError(f"--{flag} is {value!r}. Use {' or '.join(allowed)}.")

    def about(self, what: str) -> "Hints":
        def own(given: dict[str, Any]) -> dict[str, Any]:
            return {name: given[flag_name(what, name)] for name in TABLES[what] if flag_name(what, name) in given}

        main = what in ("book", "closes")
        narrowed = replace(self) if main else Hints(decimal=self.decimal, date_order=self.date_order, sheet=self.sheet)
        # Past the check, which knows the columns by their flags' names.
        narrowed.__dict__.update(
            values=own(self.values), headers=own(self.headers), units=own(self.units), maps=own(self.maps)
        )
        return narrowed
