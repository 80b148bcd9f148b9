"""Prints the lower bounds of pyproject.toml as pins, for `make test-oldest`."""

import tomllib
from pathlib import Path

pyproject = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
extras = pyproject["project"]["optional-dependencies"]
for requirement in [*pyproject["project"]["dependencies"], *extras["calendar"], *extras["dask"], *extras["plot"]]:
    print(requirement.replace(">=", "=="))
