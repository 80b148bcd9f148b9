"""The flags that say how a file is to be read, as the options that the Python functions take."""

from collections.abc import Mapping
from typing import Any

from batches.errors import BookError


def reading_options(flags: Mapping[str, Any]) -> dict[str, Any]:
    def pairs(flag: str) -> dict[str, str]:
        split = [text.partition("=") for text in flags.get(flag, ())]
        if malformed := [name for name, equals, _ in split if not equals]:
            raise BookError(f"--{flag} {malformed[0]}: write it as COLUMN=VALUE.")
        return {name.strip(): value.strip() for name, _, value in split}

    def codes(name: str, text: str) -> dict[str, str]:
        split = [pair.rpartition(":") for pair in text.split(",")]
        if not all(colon for _, colon, _ in split):
            raise BookError(f"--map {name}={text}: write it as COLUMN=FROM:TO,FROM:TO.")
        return {code.strip(): word.strip() for code, _, word in split}

    return {
        **{flag: pairs(flag) for flag in ("set", "column", "unit")},
        "map": {name: codes(name, text) for name, text in pairs("map").items()},
        **{flag: flags.get(flag) for flag in ("decimal", "date_order", "sheet")},
    }
