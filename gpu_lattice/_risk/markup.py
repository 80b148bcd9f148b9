"""Pieces of the report's page. Every text in it passes through `text`."""

from collections.abc import Iterable
from html import escape
from importlib.resources import files
from string import Template

import numpy as np
import pandas as pd

_LONGEST_TEXT = 300


def text(value: object) -> str:
    return escape(str(value)[:_LONGEST_TEXT])


def amounts(values: Iterable[float]) -> list[str]:
    """With as many decimals as the largest needs for four figures, less those that are zero throughout."""
    numbers = np.array(list(values), float)
    finite = numbers[np.isfinite(numbers)]
    decimals = int(np.clip(3 - np.floor(np.log10(np.abs(finite).max(initial=1e-6))), 0, 6))
    while decimals and (finite.round(decimals) == finite.round(decimals - 1)).all():
        decimals -= 1
    return ["" if np.isnan(number) else f"{number:z,.{decimals}f}" for number in numbers]


def _row(tag: str, contents: Iterable[tuple[object, str]]) -> str:
    return "<tr>" + "".join(f"<{tag}{attributes}>{text(value)}</{tag}>" for value, attributes in contents) + "</tr>"


def table(frame: pd.DataFrame) -> str:
    """Columns with nothing in them are left out."""
    frame = frame.loc[:, (frame.notna() & (frame.astype(str) != "")).any()]
    numeric = [' class="number"' * pd.api.types.is_numeric_dtype(column) for _, column in frame.items()]
    columns = [
        amounts(column) if kind else column.astype(object).fillna("")
        for (_, column), kind in zip(frame.items(), numeric, strict=True)
    ]
    head = _row("th", zip(frame.columns, numeric, strict=True))
    rows = (_row("td", zip(row, numeric, strict=True)) for row in zip(*columns, strict=True))
    return f'<div class="scroll"><table>{head}{"".join(rows)}</table></div>'


def heat_map(grid: pd.DataFrame) -> str:
    """Red for a loss and blue for a gain."""
    values, down, across = grid.to_numpy(float), grid.index.name, grid.columns.name
    texts, largest = np.reshape(amounts(values.flat), values.shape), np.abs(np.nan_to_num(values)).max() or 1

    def shade(value: float) -> str:
        colour, strength = "200,64,47" if value < 0 else "31,95,168", 0.6 * abs(np.nan_to_num(value)) / largest
        return f' class="number" style="background:rgba({colour},{strength:.2f})"'

    corner = f"{down} \u2193  {across} \u2192" if down else f"{across} \u2192"
    rows = [_row("th", [(corner, ""), *((f"{level:g}", ' class="number"') for level in grid.columns)])]
    for level, labels, changes in zip(grid.index, texts, values, strict=True):
        shaded = zip(labels, map(shade, changes), strict=True)
        rows.append(_row("td", [(f"{level:g}" if down else "change", ""), *shaded]))
    return f'<div class="scroll"><table class="heat">{"".join(rows)}</table></div>'


def panels(charts: Iterable[str]) -> str:
    return f'<div class="panels">{"".join(charts)}</div>'


def card(label: str, value: str, *, alert: bool = False) -> str:
    return f'<div class="card{" alert" * alert}">{text(label)}<b>{text(value)}</b></div>'


def section(title: str, note: str, body: str = "") -> str:
    return f"<h2>{text(title)}</h2><p>{text(note)}</p>{body}"


def page(title: str, about: str, cards: Iterable[str], sections: Iterable[str]) -> str:
    template = Template(files(__package__).joinpath("report.html").read_text("utf-8"))
    return template.substitute(title=text(title), about=text(about), cards="".join(cards), sections="\n".join(sections))
