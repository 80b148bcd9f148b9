"""A file's own words, cut to a length that a message can quote."""

from collections.abc import Collection

_LONGEST_CELL, _LONGEST_LIST, _LONGEST_MESSAGE = 60, 300, 600  # characters


def brief(text: str, longest: int = _LONGEST_CELL) -> str:
    """On one line. The middle is left out, since a message starts with its cause and ends with its cure."""
    if len(text) > longest:
        text = f"{text[: longest // 2]} ... {text[-longest // 2 :]}"
    return "".join(char if char.isprintable() else " " for char in text)


def brief_message(text: str) -> str:
    return brief(text, _LONGEST_MESSAGE)


def listed(names: Collection[str], separator: str = ", ") -> str:
    """As many as fit, and a count of the rest."""
    shown: list[str] = []
    for name in map(brief, names):
        if len(separator.join([*shown, name])) > _LONGEST_LIST:
            return f"{separator.join(shown)} and {len(names) - len(shown):,} more"
        shown.append(name)
    return separator.join(shown)
