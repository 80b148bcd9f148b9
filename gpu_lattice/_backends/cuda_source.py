"""The text that CuPy compiles for one kernel."""

import re
from importlib.resources import files

COMPILE_OPTIONS = ("--std=c++17",)
PROBE = 'extern "C" __global__ void probe(double* values) { values[threadIdx.x] = sqrt(double(threadIdx.x)); }\n'


def _text(name: str) -> str:
    return files("gpu_lattice").joinpath("kernels", name).read_text("utf-8")


def kernel_source(entry_point: str, *, teams: bool) -> str:
    """With its headers in one text, because CuPy's cache does not see included files."""
    seen: set[str] = set()

    def joined(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = _text(name).replace("#pragma once\n", "")
        return re.sub(r'^#include "(.+)"$', lambda include: joined(include[1]), text, flags=re.MULTILINE)

    (line,) = re.findall(rf"KERNEL\({entry_point}, .*\)", _text("catalogue.h"))
    return f"#define TEAMS {int(teams)}\n{joined('cuda.cu')}{line}\n"
