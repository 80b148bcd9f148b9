"""Prices the finite-difference tables of tests/data again, or draws new rows for them.

Without --rows it says how far the new values are from the committed ones, and fails if one is outside its band. With
--rows it prices that many random rows, and leaves out any on which the solver does not settle.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from tests.reference.draws import DRAWS, draw
from tests.reference.tables import DATA, NAMES, from_finite_differences, gaps, price_row, read_table

NOTABLE = 0.25  # A row is listed if it is further than this share of its band from the committed value.


def remake(name):
    """The table with new values, and their largest gap from the committed ones as a share of the band."""
    rows, worst = read_table(name).to_dict("records"), {}
    for index, row in enumerate(rows):
        if not from_finite_differences(row):
            continue
        values, settled = price_row(name, row)
        for output, gap in gaps(row, values).items():
            worst[output] = np.maximum(worst.get(output, 0.0), gap)
            if not gap <= NOTABLE:
                print(f"{name}, row {index}: {output} is {gap:.2f} of its band away{'' if settled else ', unsettled'}")
        row |= values | ({"source": "finite differences"} if "source" in row else {})
    print(f"{name}: largest gap over band:", ", ".join(f"{output} {gap:.3f}" for output, gap in worst.items()))
    return pd.DataFrame(rows), np.max(list(worst.values()))


def extend(name, rows, seed):
    priced = [(row, *price_row(name, row)) for row in draw(name, rows, seed).to_dict("records")]
    kept = [row | values for row, values, settled in priced if settled]
    print(f"{name}: the solver settled on {len(kept)} of {len(priced)} new rows")
    return pd.DataFrame(kept)


def write(table, path):
    def as_text(value):
        return ";".join(str(float(number)) for number in value) if np.ndim(value) else value

    path.parent.mkdir(parents=True, exist_ok=True)
    table.map(as_text).to_csv(path, index=False)


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m tests.reference.make_tables", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"all by default: {', '.join(NAMES)}")
    parser.add_argument("--rows", type=int, help="draw this many new rows for each table")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the new rows")
    parser.add_argument("--to", type=Path, metavar="FOLDER", help="write the tables into this folder")
    options = parser.parse_args(arguments)
    drawing = options.rows is not None
    known = tuple(DRAWS) if drawing else NAMES
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"{', '.join(unknown)}: choose from {', '.join(known)}")
    if drawing and (options.rows < 1 or not options.to):
        parser.error("--rows needs a positive number, and --to")
    if options.to and options.to.resolve() == DATA.resolve():
        parser.error("--to would overwrite the committed tables")

    agreed = True
    for name in options.names or known:
        table, gap = (extend(name, options.rows, options.seed), 0.0) if drawing else remake(name)
        agreed &= bool(gap <= 1)
        if options.to:
            write(table, options.to / f"{name}.csv")
    return 0 if agreed else 1


if __name__ == "__main__":
    sys.exit(main())
