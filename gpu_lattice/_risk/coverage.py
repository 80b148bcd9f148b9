"""What scenarios lack for each underlying, and what in them is doubtful. Neither may pass without a word."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from batches.reading.brief import brief
from batches.table.arrays import Ints, Mask
from gpu_lattice._risk.scenarios import Scenarios

_MOST_GAPS = 0.05  # of the scenarios
_NAMES_SHOWN = 5


def some_of(words: Sequence[str]) -> str:
    more = len(words) - _NAMES_SHOWN
    return ", ".join(words[:_NAMES_SHOWN]) + f" and {more:,} more" * (more > 0)


class Coverage(NamedTuple):
    """Its arrays have an entry for each of the scenarios' underlyings, and a last one for all others."""

    source: str  # `history`, or `table of scenarios`
    names: Sequence[str]
    size: int  # how many scenarios there are
    absent: Mask  # no scenario moves it
    gaps: Ints  # scenarios without its close, or without any move
    other_gaps: Ints  # volatilities and rates that are missing beside a close
    splits: Mapping[int, str]  # the likely ones, in words

    @staticmethod
    def of(scenarios: Scenarios, source: str, gaps: Ints | None = None) -> "Coverage":
        """A table that has rows for all underlyings says what it means for each, and so lacks nothing."""
        empty = np.full((len(scenarios.underlyings) + 1, scenarios.size), not scenarios.for_all)
        for moves in () if scenarios.for_all else scenarios.axes.values():
            empty &= np.isnan(moves if moves.ndim == 2 else moves[..., 0])
        gaps = empty.sum(axis=1) if gaps is None else gaps
        absent = empty.all(axis=1) | (gaps == scenarios.size)
        return Coverage(source, scenarios.underlyings.names, scenarios.size, absent, gaps, 0 * gaps, {})

    @property
    def thin(self) -> Mask:
        return self.gaps > _MOST_GAPS * self.size

    @property
    def noted(self) -> Mask:
        noted = self.gaps + self.other_gaps > 0
        noted[list(self.splits)] = True
        return noted

    def notes(self, sets: Ints | None = None) -> Iterator[str]:
        """Sentences about these distinct underlyings, or about all."""
        sets = np.arange(len(self.names)) if sets is None else sets
        yield from self.warnings(sets)
        if total := int(self.gaps[sets].sum()):
            rule = "The move over a gap falls on the next close" if self.source == "history" else "A gap is no move"
            yield f"The {self.source} has {total:,} gap{'s' * (total > 1)}: {self._counted(sets, self.gaps)}. {rule}."
        if self.other_gaps[sets].any():
            yield f"Volatilities or rates are missing beside a close: {self._counted(sets, self.other_gaps)}."

    def warnings(self, sets: Ints) -> Iterator[str]:
        """The graver of the `notes`."""
        if splits := [self.splits[place] for place in sets.tolist() if place in self.splits]:
            yield f"A likely split counts as a move: {some_of(splits)}. If it is one, give adjusted closes."
        if len(thin := sets[self.gaps[sets] > _MOST_GAPS * self.size]):
            yield (
                f"The {self.source} lacks over {_MOST_GAPS:.0%} of the {self.size:,} scenarios for "
                f"{self._counted(thin, self.gaps)}, so the risk is understated. "
                + ("Fill them from a like name." if self.source == "history" else "Give 0 where no move is meant.")
            )

    def _counted(self, sets: Ints, counts: Ints) -> str:
        """The names with the most come first."""
        ranked = sets[np.argsort(-counts[sets], kind="stable")][: np.count_nonzero(counts[sets])]
        return some_of([f"{brief(self.names[place]) or 'the series'} ({counts[place]:,})" for place in ranked])
