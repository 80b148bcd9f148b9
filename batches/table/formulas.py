"""The apostrophe that keeps a spreadsheet from running a cell of a CSV file as a formula."""

import pyarrow as pa
import pyarrow.compute as pc

# Text that already looks guarded gets another apostrophe, so that it too reads back as itself.
_FORMULA = r"'*\s*[=+\-@\t\r]"
_ONLY_NUMBERS = r"^\s*[+-]?[\d.,]+([eE][+-]?\d+)?%?(;[+-]?[\d.]*([eE][+-]?\d+)?)*$"


def guarded(text: pa.Array) -> pa.Array:
    risky = pc.and_not(pc.match_substring_regex(text, f"^{_FORMULA}"), pc.match_substring_regex(text, _ONLY_NUMBERS))
    return pc.if_else(risky, pc.binary_join_element_wise("'", text, ""), text) if pc.any(risky).as_py() else text


def unguarded(text: pa.Array) -> pa.Array:
    if not pc.any(pc.starts_with(text, "'")).as_py():
        return text
    return pc.replace_substring_regex(text, f"^'({_FORMULA})", r"\1", max_replacements=1)
