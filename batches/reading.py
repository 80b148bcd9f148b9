"""Books from files."""

import os
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from batches.columns import COLUMNS, Kind
from batches.errors import BookError


def read_book(path: str | os.PathLike[str]) -> pa.Table:
    """Read a Parquet or CSV file."""
    try:
        if Path(path).suffix.lower() != ".csv":
            return pyarrow.parquet.read_table(path)
        as_text = {name: pa.string() for name, column in COLUMNS.items() if column.kind is Kind.TEXT}
        return pyarrow.csv.read_csv(path, convert_options=pyarrow.csv.ConvertOptions(column_types=as_text))
    except FileNotFoundError as error:
        raise BookError(f"{path}: there is no such file.") from error
    except (OSError, pa.ArrowException) as error:
        raise BookError(f"{path} cannot be read: {error}") from error
