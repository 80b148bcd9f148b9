"""The cells of an xlsx file as text.

Arrow's string kernels take the XML apart, because openpyxl is twenty times as slow, and the compiled readers hide
error cells and percent formats.
"""

import html
import re
import zipfile
from collections.abc import Callable
from datetime import datetime, timedelta
from decimal import Decimal
from functools import cached_property
from posixpath import join, normpath
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from batches.table import cells
from batches.table.arrays import Ints, Mask

_BUILT_IN = dict.fromkeys((9, 10), "0%") | dict.fromkeys((*range(14, 23), *range(27, 37), *range(50, 59)), "y")
_PLACED = r'^r="(?P<column>[A-Z]+)(?P<row>\d+)"(?P<attributes>[^>]*)>'


class Cells(NamedTuple):
    """Those that hold something. Rows count from 1, and columns from 0."""

    rows: Ints
    columns: Ints
    texts: pa.Array
    merged: list[tuple[int, int, int, int]]  # first and last row, first and last column


class Xlsx:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive, book = archive, ElementTree.fromstring(archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        parts = {
            link.attrib["Id"]: (link.attrib["Type"], normpath(join("xl", link.attrib["Target"]))) for link in links
        }
        self._parts = {kind.rpartition("/")[2]: path.lstrip("/") for kind, path in parts.values()}
        self.sheets: dict[str, str] = {}
        for sheet in book.iterfind(".//{*}sheet"):
            kind, path = parts[next(value for name, value in sheet.attrib.items() if name.endswith("}id"))]
            self.sheets |= {sheet.attrib["name"]: path.lstrip("/")} if kind.endswith("/worksheet") else {}
        from_1904 = any(found.get("date1904") in ("1", "true") for found in book.iterfind("{*}workbookPr"))
        self._epoch = datetime(1904, 1, 1) if from_1904 else datetime(1899, 12, 30)

    def _xml(self, path: str, size: int = -1) -> str:
        with self._archive.open(path) as part:
            xml = part.read(size).decode("utf-8", "strict" if size < 0 else "ignore")
        prefix = re.search(r"<(\w+:)(?:worksheet|sst)\b", xml[:1000])
        return xml.replace(f"<{prefix[1]}", "<").replace(f"</{prefix[1]}", "</") if prefix else xml

    @cached_property
    def _strings(self) -> pa.Array:
        xml = self._xml(self._parts["sharedStrings"]).replace("<si/>", "<si>")
        return _without_tags(_split(xml, "<si>"))

    @cached_property
    def _formats(self) -> list[str]:
        """Of each style, without what it only prints."""
        styles = ElementTree.fromstring(self._archive.read(self._parts["styles"]))
        own = {int(found.attrib["numFmtId"]): found.get("formatCode", "") for found in styles.iterfind("{*}numFmts/*")}
        codes = [(_BUILT_IN | own).get(int(style.get("numFmtId", 0)), "") for style in styles.iterfind("{*}cellXfs/*")]
        return [re.sub(r'"[^"]*"|[\\_*].|\[[^]]*]|general', "", code.lower()) for code in codes]

    def read(self, name: str, size: int = -1) -> Cells:
        """From the first `size` bytes of the sheet."""
        body, _, rest = self._xml(self.sheets[name], size).partition("</sheetData>")
        body = body if rest else body[: body.rfind("</row>") + 1]
        pieces = _split(body.replace("<c>", "<c >").replace("<c/>", "<c />"), "<c ")
        if (found := pc.extract_regex(pieces, _PLACED)).null_count:
            found = pc.extract_regex(pieces := _placed(body, pieces), _PLACED)
        (letters, columns), (attributes, kinds) = map(
            cells.distinct, (found.field("column"), found.field("attributes"))
        )
        texts = self._texts(pieces, [dict(re.findall(r'(\w+)="([^"]*)"', text or "")) for text in attributes], kinds)
        kept = cells.filled(texts)
        rows, columns = found.field("row").cast(pa.int64()).to_numpy(), np.array([*map(_column, letters)], int)[columns]
        ranges = re.findall(r'<mergeCell ref="([A-Z]+)(\d+):([A-Z]+)(\d+)"', rest)
        merged = [(int(top), int(bottom), _column(left), _column(right)) for left, top, right, bottom in ranges]
        return Cells(rows[kept], columns[kept], texts.filter(kept), merged)

    def _texts(self, pieces: pa.Array, attributes: list[dict[str, str]], kinds: Ints) -> pa.Array:
        def of_type(name: str) -> Mask:
            return np.array([found.get("t", "n") == name for found in attributes], bool)[kinds]

        def shown(pattern: str) -> Mask:
            styles = (int(found.get("s", 0)) for found in attributes)
            return np.array([style and re.search(pattern, self._formats[style]) for style in styles], bool)[kinds]

        texts = pc.extract_regex(pieces, r"<v(?: [^>]*)?>(?P<value>[^<]+)").flatten()[0]
        stored = cells.to_mask(texts.is_valid())
        number, percent, dated = of_type("n") & stored, shown("%"), shown("[dy]")
        # A formula that was never calculated shows as itself, and must not pass for an empty cell.
        formula = ~stored & ~of_type("str") & cells.to_mask(pc.match_substring(pieces, "<f"))
        changes: list[tuple[Mask, pa.Array, Callable[[pa.Array], pa.Array]]] = [
            (number & ~percent & ~dated, texts, _shortest),
            (number & percent & ~dated, texts, _each(_in_percent)),
            (number & dated, texts, _each(self._date)),
            (of_type("s") & stored, texts, lambda places: self._strings.take(places.cast(pa.int64()))),
            (of_type("b") & stored, texts, _each(lambda text: str(text == "1"))),
            (of_type("e") & stored, texts, _each(lambda text: cells.ERROR_CELL + text)),
            (of_type("str") & stored, texts, _without_tags),
            (formula, pieces, lambda some: pc.binary_join_element_wise("=", _without_tags(some), "")),
            (of_type("inlineStr"), pieces, _without_tags),
        ]
        for rows, source, change in changes:
            if rows.any():
                some = source.filter(rows)
                some = pc.replace_substring_regex(some, "^[^>]*>", "", max_replacements=1) if source is pieces else some
                texts = pc.replace_with_mask(texts, pa.array(rows), change(some))
        return texts

    def _date(self, serial: str) -> str:
        if not 1 <= float(serial) < 2_900_000:
            return serial
        moment = self._epoch + timedelta(milliseconds=round(float(serial) * cells.SECONDS_A_DAY * 1e3))
        return moment.isoformat().removesuffix("T00:00:00")


def _split(xml: str, start: str) -> pa.Array:
    return pc.split_pattern(pa.array([xml], pa.string()), start).flatten()[1:]


def _each(change: Callable[[str], str]) -> Callable[[pa.Array], pa.Array]:
    def apply(texts: pa.Array) -> pa.Array:
        words, places = cells.distinct(texts)
        return pa.array([change(word or "") for word in words], pa.string()).take(places)

    return apply


def _without_tags(xml: pa.Array) -> pa.Array:
    """Phonetic hints go too."""
    text = pc.replace_substring_regex(xml, r"(?s)<rPh.*?</rPh>|<[^>]*>", "")
    escaped = pc.match_substring(text, "&")
    return pc.replace_with_mask(text, escaped, _each(html.unescape)(text.filter(escaped)))


def _shortest(numbers: pa.Array) -> pa.Array:
    """Whole numbers keep every digit. With a fourth decimal, a point cannot be mistaken for a thousands separator."""
    text = pc.if_else(pc.match_substring(numbers, "."), numbers.cast(pa.float64()).cast(pa.string()), numbers)
    three = pc.equal(pc.subtract(pc.binary_length(text), point := pc.find_substring(text, ".")), 4)
    return pc.if_else(pc.and_(three, pc.greater(point, 0)), pc.binary_join_element_wise(text, "0", ""), text)


def _in_percent(number: str) -> str:
    """Such a cell says so itself, and a header's "(%)" must not divide it again."""
    text = f"{Decimal(repr(float(number))).scaleb(2):f}"
    return text + "0" * (text[-4:-3] == ".") + "%"


def _column(letters: str | None) -> int:
    return sum((ord(letter) - ord("@")) * 26**power for power, letter in enumerate(reversed(letters or "A"))) - 1


def _placed(body: str, pieces: pa.Array) -> pa.Array:
    """With each cell's place as its first attribute. A writer may put it later, or leave it to be counted."""
    placed, row, column, before = [], 0, -1, body.partition("<c ")[0]
    for piece in pieces.to_pylist():
        for opened in re.findall(r"<row\b[^>]*>", before):
            row, column = int(number[1]) if (number := re.search(r'\br="(\d+)"', opened)) else row + 1, -1
        stated = re.match(r'[^>]*?\br="([A-Z]+)\d', before := piece)
        column = _column(stated[1]) if stated else column + 1
        letters, left = "", column + 1
        while left:
            left, letter = divmod(left - 1, 26)
            letters = chr(ord("A") + letter) + letters
        placed.append(f'r="{letters}{row}" ' + re.sub(r'^([^>]*?)\br="\w+"', r"\1", piece))
    return pa.array(placed, pa.string())
