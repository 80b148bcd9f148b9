"""The kernels as NVRTC compiles them, which needs no device."""

import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

from gpu_lattice._backends.cuda import COMPILE_OPTIONS, kernel_source

ARCHITECTURES = ["sm_75", "sm_80", "sm_89", "sm_90", "sm_100"]


class Kernel(NamedTuple):
    registers: int
    spilled_bytes: int
    instructions: list[tuple[int, str]]  # by address
    functions: dict[str, range]  # the addresses of those that it calls

    def loops_over_nodes(self):
        """The listed kernels keep theirs in two functions. Their other loops are over scenarios and dates."""
        rolling = [span for name, span in self.functions.items() if re.search("step_through|go_back", name)]
        return [
            loop
            for span in rolling or [range(2**32)]
            for loop in self.inner_loops(span)
            if re.search("FMA", "".join(loop)) and re.search(r"\bSTG?\b", " ".join(loop))
        ]

    def inner_loops(self, addresses):
        """The instructions of each loop that holds no other."""
        branches = ((re.search(r"\bBRA\b.*0x([0-9a-f]+)", text), address) for address, text in self.instructions)
        spans = [(int(target[1], 16), end) for target, end in branches if target and int(target[1], 16) < end]
        inner = [(start, end) for start, end in spans if not any(start <= a and b < end for a, b in spans)]
        inner = [(start, end) for start, end in inner if start in addresses]
        return [[text for address, text in self.instructions if start <= address <= end] for start, end in inner]


def _tool_folder():
    import nvidia

    return next(tool.parent for root in nvidia.__path__ for tool in Path(root).rglob("cuobjdump"))


@cache
def compile_for(architecture):
    from cuda.bindings import nvrtc

    # CuPy adds -ftz=true to whatever it is given.
    words = [*COMPILE_OPTIONS, "-ftz=true", f"-arch={architecture}", "--ptxas-options=-v", "--no-cache"]
    _, program = nvrtc.nvrtcCreateProgram(kernel_source().encode(), b"kernels.cu", 0, [], [])
    (status,) = nvrtc.nvrtcCompileProgram(program, len(words), [word.encode() for word in words])
    log = bytearray(nvrtc.nvrtcGetProgramLogSize(program)[1])
    nvrtc.nvrtcGetProgramLog(program, log)
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log.decode()
    cubin = bytearray(nvrtc.nvrtcGetCUBINSize(program)[1])
    nvrtc.nvrtcGetCUBIN(program, cubin)

    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        tools = _tool_folder()
        listing, symbols = (
            subprocess.check_output([tools / "cuobjdump", part, file.name], text=True, env={"PATH": str(tools)})
            for part in ("-sass", "-elf")
        )
    kernels = {}
    for section in listing.split("Function : ")[1:]:
        name = section.split()[0]
        report = log.decode().split(f"Function properties for {name}\n")[1]
        instructions = [(int(at, 16), text) for at, text in re.findall(r"/\*([0-9a-f]{4,})\*/\s+(.*?);", section)]
        registers, spilled = re.search(r"Used (\d+) registers", report), re.search(r"(\d+) bytes spill stores", report)
        called = re.findall(rf"^ *0x\w+ +(\w+) +(\w+) .* \${name}\$(\S+)$", symbols, re.MULTILINE)
        functions = {function: range(int(at, 16), int(at, 16) + int(size, 16)) for at, size, function in called}
        kernels[name] = Kernel(int(registers[1]), int(spilled[1]), instructions, functions)
    return kernels
