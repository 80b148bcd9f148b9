"""Exchange rates, without which currencies are never added."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from batches.errors import BookError
from batches.market.names import underlying_names
from batches.market.side_table import SideTable
from batches.reading.brief import listed
from batches.table import cells
from batches.table.arrays import Floats


def currencies_of(table: pa.Table) -> pa.Array:
    """In capitals, and empty where a row has none."""
    given = table["currency"] if "currency" in table.column_names else pa.nulls(table.num_rows)
    return pc.utf8_upper(underlying_names(given)).fill_null("")


@dataclass(frozen=True)
class Fx:
    rates: dict[str, float]  # the reporting currency that one unit buys

    @staticmethod
    def read(table: SideTable) -> "Fx":
        table.names("currency")
        names, rates = currencies_of(table.table), table.numbers("fx_rate")
        table.refuse(rates <= 0, "fx_rate", "It must be above 0.")
        table.require_distinct({"currency": cells.distinct(names)[1]})
        return Fx(dict(zip(names.to_pylist(), rates.tolist(), strict=True)))

    @property
    def reporting(self) -> str:
        """The one currency whose rate is 1, if the table has it."""
        names = [name for name, rate in self.rates.items() if rate == 1]
        return names[0] if len(names) == 1 else ""

    def at(self, currencies: pa.Array) -> Floats:
        names, places = cells.distinct(currencies)
        present = {names[place] for place in np.unique(places)}
        if "" in present:
            raise BookError("fx needs a currency on every row. Add the column, or price with --set currency=CODE.")
        if missing := sorted(map(str, present.difference(self.rates))):
            raise BookError(f"The fx table has no rate for {listed(missing)}. The reporting currency's own is 1.")
        return np.array([self.rates.get(name or "", np.nan) for name in names])[places]
