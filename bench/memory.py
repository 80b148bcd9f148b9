"""The peak memory of another Python process."""

import subprocess
import sys
import time

# A child's peak starts from its parent's size at the fork, so a small parent stands between.
_MEASURE = """
import resource, subprocess, sys
subprocess.run([sys.executable, *sys.argv[1:]], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
"""


def peak_megabytes(*arguments: object) -> tuple[float, float]:
    """Runs `python arguments`. Returns its peak resident memory, and the seconds that it took."""
    start = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-S", "-c", _MEASURE, *map(str, arguments)])
    return float(printed), time.perf_counter() - start
