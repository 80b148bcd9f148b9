"""What the kernels and their Python side each declare must be the same."""

import re
from importlib.resources import files

import pytest

from batches.launches import launch, listed
from cpu_fallback.listed import accuracy
from cpu_fallback.listed.formulas import Kind

KERNELS = files("gpu_lattice").joinpath("kernels")
SOURCE = "".join(header.read_text() for folder in ("listed", "lanes") for header in KERNELS.joinpath(folder).iterdir())


def members(enum):
    return [name.strip().lower() for name in re.search(rf"enum {enum} {{(.*?)}}", SOURCE, re.DOTALL)[1].split(",")]


def constant(name):
    return float(re.search(rf"\b{name} = ([-\d.e]+)", SOURCE)[1])


@pytest.mark.parametrize(
    ("enum", "names"),
    [
        ("Field", listed.Fields._fields),
        ("Setting", (*listed.Settings._fields, "settings")),
        ("Knot", (*listed.Knots._fields, "knot_columns")),
        ("Ladder", (*listed.Ladders._fields[:-2], "ladder_columns")),
        ("Result", listed.VALUE_RESULTS),
        ("Implied", [f"implied_{name.removeprefix('implied_')}" for name in listed.IMPLIED_RESULTS]),
        ("Outcome", [outcome.name.lower() for outcome in sorted(listed.Outcome)]),
        ("Stage", [stage.name.lower() for stage in launch.Stage]),
        ("Kind", [kind.name.lower() for kind in sorted(Kind)]),
    ],
)
def test_layouts(enum, names):
    assert members(enum) == list(names)


def test_the_room_for_a_task():
    assert constant("TASK_ROWS") == launch.TASK_ROWS


def test_fitted_weights():
    for prefix, weights in (("BY", accuracy.WEIGHTS), ("FORETOLD", accuracy.FORETOLD)):
        assert [constant(f"{prefix}_{name.upper()}") for name in weights._fields] == list(weights)
