"""What a run notices about its input as a whole. It is said once, at the end, however many parts there were."""

import logging
from dataclasses import dataclass, field

_log = logging.getLogger("gpu_lattice")
_SHOWN = 5


@dataclass
class Findings:
    notes: dict[str, str] = field(default_factory=dict)  # by subject
    joined: set[str] = field(default_factory=set)  # tables, or names in one
    matched: set[str] = field(default_factory=set)

    def note(self, text: str, subject: str | None = None) -> None:
        self.notes.setdefault(subject or text, text)

    def join(self, table: str, *, matched: bool) -> None:
        self.joined.add(table)
        self.matched.update([table] * matched)

    def add(self, other: "Findings") -> None:
        self.notes = other.notes | self.notes
        self.joined |= other.joined
        self.matched |= other.matched

    def say(self) -> None:
        if unmatched := sorted(self.joined - self.matched):
            listed = ", ".join(unmatched[:_SHOWN]) + f" and {len(unmatched) - _SHOWN} more" * (len(unmatched) > _SHOWN)
            _log.warning("The %s matched no row of the book. Check the names that they are joined on.", listed)
        for text in self.notes.values():
            _log.warning("%s", text)
