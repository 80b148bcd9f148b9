"""Flags that several subcommands share."""

from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def _together(*flags: Decorator) -> Decorator:
    def apply(function: Callable[..., Any]) -> Callable[..., Any]:
        for flag in reversed(flags):
            function = flag(function)
        return function

    return apply


output_flag = click.option(
    "-o", "--output", metavar="OUT", help="A .parquet or .csv file, or - for CSV on standard output."
)
pricing_flags = _together(
    click.option("--method", default="auto", show_default=True, help="auto, or a named tree such as crr."),
    click.option("--steps", type=int, help="Time steps of a named tree."),
    click.option("--averages", type=int, help="Averages at each node of a named trinomial tree, for Asians."),
    click.option("--tolerance", type=float, help="Wanted price error, as a share of spot or strike.  [default: 1e-5]"),
    click.option("--outputs", metavar="NAMES", help="Such as price,delta.  [default: price, five Greeks, boundary]"),
    click.option("--backend", default="auto", show_default=True, help="auto, cuda, native or numpy."),
    click.option("--threads", type=int, help="CPU threads.  [default: all cores]"),
    click.option("--valuation-date", metavar="DATE", help="What dates are counted from, such as 2026-03-20."),
    click.option("--curve", metavar="FILE", help="Zero rates by maturity, for the rows with no rate."),
)
