"""What the pages of summed results share: their rows' groups, currencies and messages."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from batches.market.fx import Fx
from batches.table.arrays import Floats
from gpu_lattice._jobs.summary import Summary
from gpu_lattice._report import markup
from gpu_lattice._risk.grouping import in_money
from gpu_lattice._risk.part import Part
from gpu_lattice._risk.results import Results

_MOST_MESSAGES = 10
_CURRENCIES = ("currency", "reporting_currency")


class SummedPage:
    """The user's groups are the columns before `first`, the first that the run wrote."""

    def __init__(self, run: Results, fx: Fx | None, first: str) -> None:
        self.summary, self._run, self._fx = Summary(), run, fx
        self._by = [name for name in run.own[: run.own.index(first)] if name != "reporting_currency"]
        self._by = [name for name in self._by if name != "currency" or run.has("reporting_currency")]
        self._messages: dict[tuple[str, str], None] = {}

    def _parts(self, *names: str) -> Iterator[tuple[Part, pd.DataFrame, Floats]]:
        """Each with its rows' `group` and `currency`, and the exchange rate into that."""
        for part in self._run.parts([*self._by, *_CURRENCIES, "status", "message", *names]):
            self.summary.add(Summary.of_statuses(part.statuses()))
            first, *others = [part.text(name).replace("", "(none)") for name in self._by] or [part.text("")]
            group = first.str.cat(others, sep=", ") if others else first
            converted = self._run.has("reporting_currency")
            currency, rates = (
                (part.text("reporting_currency"), np.ones(part.size))
                if converted
                else in_money(part.currencies, self._fx)
            )
            told = pd.DataFrame({"group": group, "message": part.text("message")})
            told = told[told["message"] != ""].drop_duplicates()
            self._messages |= dict.fromkeys(zip(told["group"], told["message"], strict=True))
            yield part, pd.DataFrame({"group": group, "currency": np.asarray(currency, object)}), rates

    def _what_the_run_said(self) -> Iterator[str]:
        """A likely split leaves its groups ok, so the verdict alone would pass over it."""
        if messages := sorted(self._messages, key=lambda said: -len(said[1])):
            notes = (markup.note(f"{group}: {words}" if group else words) for group, words in messages[:_MOST_MESSAGES])
            about = f"The longest {_MOST_MESSAGES} of {len(messages):,} messages." * (len(messages) > _MOST_MESSAGES)
            yield markup.section("What the run said", about, "".join(notes))
