"""A user's text, made safe to show."""

import re

# Control characters, marks that turn the direction of the text, line separators, and the stray bytes of a file's name.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u206f\ud800-\udfff]")


def printable(text: object) -> str:
    return _UNPRINTABLE.sub(" ", str(text))
