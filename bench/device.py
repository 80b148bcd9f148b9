"""The GPU kernels' hottest loops, read from their machine code for sm_80. Nothing here runs on a device."""

import re

from bench.machine_code import ENTRY_POINTS, compile_for
from bench.timing import print_table

STEPS_A_PASS = {"binomial": 8, "trinomial": 4}


def _bytes_moved(loop: list[str], operation: str) -> int:
    accesses = (re.search(rf"\b(?:{operation})G?\.E(\.64)?", text) for text in loop)
    return sum(8 if access[1] else 4 for access in accesses if access)


def main() -> None:
    rows = []
    for name, teams in sorted(ENTRY_POINTS):
        kernel = compile_for("80", name, teams)
        steps, size = STEPS_A_PASS.get(name.removesuffix("_float32")), 4 if name.endswith("float32") else 8
        if steps is None or teams:
            rows.append([name + ", teams" * teams, kernel.registers, kernel.spilled_bytes, "", ""])
            continue
        # Of the loops that take a node through a whole pass, the leanest is the one where no exercise is tested.
        figures = []
        for loop in kernel.loops_over_nodes():
            nodes = _bytes_moved(loop, "ST") // size * steps
            reads_out = any("MUFU.RCP" in text for text in loop)  # no pass divides
            if nodes and sum("FMA" in text for text in loop) >= nodes and not reads_out:
                figures.append((len(loop) / nodes, _bytes_moved(loop, "LD|ST") / nodes))
        fewest, most = min(figures), max(figures)
        rows.append(
            [
                name,
                kernel.registers,
                kernel.spilled_bytes,
                f"{fewest[0]:.1f} to {most[0]:.1f}",
                max(traffic for _, traffic in figures),
            ]
        )
    print_table(["kernel", "registers", "bytes spilled", "instructions a node", "bytes of traffic a node"], rows)
