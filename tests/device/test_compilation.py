import re
import sys

import pytest

from bench.machine_code import ARCHITECTURES, compile_for
from cpu_fallback import KERNELS


@pytest.mark.skipif(sys.platform != "linux", reason="NVRTC is installed on Linux only")
@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_every_kernel_compiles_with_its_inner_loops_in_registers(architecture):
    kernels = compile_for(architecture)
    assert {name.removesuffix("_float32") for name in kernels} == set(KERNELS)
    for name, kernel in kernels.items():
        rolling = kernel.loops_over_nodes()
        assert rolling, name
        assert not [text for loop in rolling for text in loop if re.search(r"\b(LDL|STL)\b", text)], name
