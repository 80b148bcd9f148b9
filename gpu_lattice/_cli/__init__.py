"""The `gpu-lattice` command. Each subcommand imports what it needs when it runs, so that `--help` is instant."""

import logging
import sys
from typing import Any

import click

from gpu_lattice import __version__
from gpu_lattice._cli.flags import output_flag, pricing_flags

UNUSABLE, ROWS_FAILED = 2, 3


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="gpu-lattice")
def command() -> None:
    """Price whole books of options on lattices.

    \b
    Exit codes:
      0  done
      2  the call or the file cannot be used; nothing is written
      3  results are written, but some rows are invalid, unsupported or inaccurate
      1  anything else; earlier output is intact
    """


@command.command()
@click.argument("book")
@output_flag
@pricing_flags
def price(book: str, output: str | None, **options: Any) -> None:
    """Prices, Greeks and exercise boundaries of every row of BOOK."""
    from gpu_lattice._cli.price import price_file

    sys.exit(ROWS_FAILED if price_file(book, output, options) else 0)


@command.command()
def doctor() -> None:
    """List the back ends, and check each one that is available."""
    from gpu_lattice._cli.doctor import examine

    sys.exit(0 if examine() else 1)


def main() -> None:
    from batches.errors import BackendError, BookError

    logging.basicConfig(format="%(message)s")
    try:
        command(prog_name="gpu-lattice")
    except (BookError, BackendError, OSError, MemoryError) as error:
        click.echo(f"Error: {error or 'out of memory.'}", err=True)
        sys.exit(UNUSABLE if isinstance(error, BookError | BackendError) else 1)
