"""`gpu-lattice explain`."""

from collections.abc import Callable
from difflib import get_close_matches
from pathlib import PurePosixPath
from typing import Any

import click
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from batches.book.book import CheckedBook
from batches.book.columns import DAYS_A_YEAR
from batches.call.printable import printable
from batches.call.uris import shown
from batches.errors import BookError
from batches.reading.clean_file import CleanFile
from batches.table import cells
from batches.table.status import FAILURES, Status
from gpu_lattice._cli.session import ROWS_FAILED, Session
from gpu_lattice._cli.terminal import cell, show_table
from gpu_lattice._explain.explanation import Explanation
from gpu_lattice._explain.plots import explanation_picture
from gpu_lattice._jobs.destination import Destination

_SMALL_TREE_STEPS, _LIST_ENTRIES_SHOWN = 4, 12
_PICTURES = ("png", "svg", "pdf")


def explain_row(path: str, flags: dict[str, Any]) -> int:
    """Returns the exit code."""
    if (flags["identifier"] is None) == (flags["row"] is None):
        raise BookError("Say which contract to explain, with either --id ID or --row NUMBER.")
    session = Session("explain", path, flags)
    if flags["plot"] and (kind := PurePosixPath(shown(flags["plot"])).suffix[1:].lower()) not in _PICTURES:
        raise BookError(f"--plot {shown(flags['plot'])}: the name must end in {', '.join(_PICTURES)}.")
    destination = Destination.of(flags["plot"], session.inputs, file=True) if flags["plot"] else None
    row = _find(session.open_book(), flags["identifier"], flags["row"])
    run = session.run
    explanation = Explanation.of(*run.resolve(run.suited(CheckedBook(row))), run)
    run.findings.say()
    session.save_market()
    name = printable(flags["identifier"] or f"row {flags['row']}")
    if destination is not None and explanation.status <= Status.INACCURATE:
        terms = explanation.terms()
        kind_of_contract = " ".join(str(terms[key]) for key in ("exercise", "payoff", "type") if key in terms)
        title = f"{name}: {kind_of_contract}, worth {_price(explanation)} by {explanation.method()}"
        destination.write_bytes(explanation_picture(explanation, title, kind))
    own = cells.read_moments(cells.plain(row["valuation_date"]))[0] if "valuation_date" in row.column_names else None
    _print(name, explanation, float(run.market.clock(own, 1).today[0]))
    return ROWS_FAILED if explanation.status.name.lower() in FAILURES else 0


def _find(book: CleanFile, identifier: str | None, number: int | None) -> pa.Table:
    found: dict[int, pa.Table] = {}
    some_ids: list[str] = []
    seen = 0
    for table, _ in book.chunks(100_000):
        if identifier is None:
            matches = np.flatnonzero(seen + 1 + np.arange(table.num_rows) == number)
        elif "id" not in table.column_names:
            raise BookError("The book has no column id. Name one with --column id=HEADER, or use --row NUMBER.")
        else:
            ids = cells.to_text(cells.plain(table["id"]))
            matches, some_ids = (
                np.flatnonzero(cells.to_mask(pc.equal(ids, identifier))),
                some_ids or ids[:5_000].drop_null().to_pylist(),
            )
        found |= {seen + 1 + int(row): table.slice(row, 1) for row in matches[:5]}
        seen += table.num_rows
    if len(found) > 1:
        raise BookError(
            f"The id {identifier} is on the rows {', '.join(map(str, list(found)[:5]))}. Choose one with --row NUMBER."
        )
    if not found and identifier is None:
        raise BookError(f"--row is {number}, and the book's rows are 1 to {seen:,}.")
    if not found:
        similar = get_close_matches(str(identifier), some_ids) or some_ids[:3]
        raise BookError(f"No row has the id {identifier}. The book has ids such as: {', '.join(similar)}.")
    return next(iter(found.values()))


def _heading(text: str) -> None:
    click.secho(f"\n{text}", bold=True)


def _pairs(values: dict[str, Any]) -> None:
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            more = f" and {len(value) - _LIST_ENTRIES_SHOWN} more" * (len(value) > _LIST_ENTRIES_SHOWN)
            value = "; ".join(map(cell, value[:_LIST_ENTRIES_SHOWN])) + more
        click.echo(f"  {name:<24}{f'{value:.10g}' if isinstance(value, float) else printable(value)}")


def _decimals(value: float, figures: int = 4) -> int:
    return int(np.clip(figures - 1 - np.floor(np.log10(abs(value))), 0, 10)) if value and np.isfinite(value) else 0


def _price(explanation: Explanation) -> str:
    """Down to the first digit that its error may change."""
    price, error = explanation.number("price"), explanation.number("error_estimate")
    return f"{price:z,.{min(_decimals(price, 9), _decimals(error, 1) if error > 0 else 10)}f}"


def _timing(today: float) -> Callable[[float], str]:
    """From years to a date, where the contract has a valuation date."""
    if np.isnan(today):
        return lambda years: f"in {years:.4g} years" if years else "today"
    return lambda years: f"on {np.datetime64(int(today + years * DAYS_A_YEAR + 1e-6), 'D')}" if years else "today"


def _exercise(explanation: Explanation, when: Callable[[float], str]) -> str:
    verdict = "now" if explanation.number("exercise_now") else "not today"
    if not len(boundary := explanation.boundary_in_reach()) or np.isnan(boundary).all():
        return verdict if verdict == "now" or explanation.path_dependent else "not exercised"
    first = np.flatnonzero(~np.isnan(boundary))[0]
    level, years = boundary[first], explanation.valuation.lists["boundary_times"].values[first]
    return f"{verdict}; the boundary is {level:,.{_decimals(level)}f} {when(years)}"


def _terms(explanation: Explanation, today: float) -> dict[str, Any]:
    terms, when = explanation.terms(), _timing(today)
    if np.isnan(today):
        return terms
    dated: dict[str, Any] = {}
    for name, value in terms.items():
        if name.endswith("_times"):
            dated[name.replace("_times", "_dates")] = np.array([when(years).removeprefix("on ") for years in value])
        else:
            dated[name] = f"{value:.6g} years, ending {when(value)}" if name == "maturity" else value
    return dated


def _print(name: str, explanation: Explanation, today: float) -> None:
    click.secho(f"Contract {name}, as it was understood", bold=True)
    _pairs(_terms(explanation, today))
    _heading("Result")
    message, number = explanation.valuation.statuses.texts[0].as_py(), explanation.number
    _pairs({"status": explanation.status.name.lower()} | ({"message": message} if message else {}))
    if explanation.status > Status.INACCURATE:
        return
    early = ["early_exercise_premium"] * (not explanation.contract.european[0])
    shown = [*early, "delta", "gamma", "theta", "vega", "rho"]
    _pairs(
        {
            "method": explanation.method(),
            "price": _price(explanation),
            "error_estimate": f"{number('error_estimate'):.1e}",
        }
    )
    _pairs({key: f"{number(key):z,.{_decimals(number(key))}f}" for key in shown})
    if early:
        _pairs({"early exercise": _exercise(explanation, _timing(today))})

    _heading("Today's hedge: what replicates one unit")
    _pairs(
        {
            "shares": f"{number('delta'):z.4f}",
            "cash": cell(number("price") - number("delta") * explanation.contract.spot[0]),
        }
    )
    if trials := explanation.trials():
        _heading("Convergence with steps")
        show_table(
            ["method", "steps", "price", "from the result", "error_estimate"],
            [
                [
                    *trial[:2],
                    f"{trial.price:.7f}",
                    f"{trial.price - number('price'):+.1e}",
                    f"{trial.error_estimate:.1e}",
                ]
                for trial in trials
            ],
        )
    if (tree := explanation.tree(_SMALL_TREE_STEPS)) is not None:
        _heading(f"A tree of {tree.steps} steps: spot / value, with * where it is exercised")
        grid = [[""] * (tree.steps + 1) for _ in range(2 * tree.steps + 1)]
        for node in tree.table().itertuples():
            grid[tree.steps + node.step - 2 * node.ups][node.step] = (
                f"{node.spot:.5g} / {node.value:.4g}{'*' * node.exercise}"
            )
        show_table([f"t = {time:.3g}" for time in tree.times], grid)
