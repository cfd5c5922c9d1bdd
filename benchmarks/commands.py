"""What a `cellgauge` command costs, start-up included, in a process of its own."""

import subprocess
import sys
from typing import NamedTuple

# A child's peak memory starts from its parent's, so a small process stands in between.
LAUNCH = """
import os, resource, subprocess, sys, time
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-int(sys.argv[1]) :])
began = time.perf_counter()
subprocess.run(sys.argv[2:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, time.perf_counter() - began, used.ru_maxrss)
"""


class Cost(NamedTuple):
    cpu_s: float  # of all its processes
    wall_s: float
    megabytes: float  # at the peak of the largest


def cost(*arguments: object, cores: int = 1) -> Cost:
    """Only Linux can hold a command to `cores`."""
    command = [sys.executable, "-m", "cellgauge", *map(str, arguments)]
    printed = subprocess.check_output([sys.executable, "-c", LAUNCH, str(cores), *command])
    cpu_s, wall_s, peak = map(float, printed.split())
    return Cost(cpu_s, wall_s, peak / (1e6 if sys.platform == "darwin" else 1e3))
