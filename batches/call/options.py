"""Checks on the options of a call."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

from batches.errors import BookError


def one_of(option: str, value: object, allowed: Sequence[str]) -> None:
    if value not in allowed:
        raise BookError(f"{option} is {value!r}. Use one of: {', '.join(allowed)}.")


def whole_number(option: str, value: Any, most: int, least: int = 1) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise BookError(f"{option} is {value!r}. It must be a whole number from {least} to {most:,}.")
    return int(value)


def names_in(given: str | Iterable[str]) -> list[str]:
    """A list, or names separated by commas."""
    return [name.strip() for name in given.split(",") if name.strip()] if isinstance(given, str) else list(given)
