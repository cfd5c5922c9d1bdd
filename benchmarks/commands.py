"""What a `cellgauge` command costs, start-up included, in a process of its own."""

import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

# A child's peak memory starts from its parent's, so a small process stands in between.
LAUNCH = """
import os, resource, subprocess, sys, time
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[int(sys.argv[1]) : int(sys.argv[2])])
began = time.perf_counter()
subprocess.run(sys.argv[3:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, time.perf_counter() - began, used.ru_maxrss)
"""


class Cost(NamedTuple):
    cpu_s: float  # of all its processes
    wall_s: float
    megabytes: float  # at the peak of the largest


def cost(*arguments: object, cores: int = 1, first_core: int = 0) -> Cost:
    """Only Linux can hold a command to its cores."""
    command = [sys.executable, "-m", "cellgauge", *map(str, arguments)]
    held = str(first_core), str(first_core + cores)
    printed = subprocess.check_output([sys.executable, "-c", LAUNCH, *held, *command])
    cpu_s, wall_s, peak = map(float, printed.split())
    return Cost(cpu_s, wall_s, peak / (1e6 if sys.platform == "darwin" else 1e3))


def on_a_core_each(commands: Sequence[Sequence[object]]) -> list[Cost]:
    with ThreadPoolExecutor(len(commands)) as pool:
        runs = [pool.submit(cost, *c, first_core=core) for core, c in enumerate(commands)]
    return [run.result() for run in runs]


def side_by_side(commands: Sequence[Sequence[object]], times: int) -> list[Cost]:
    """Each command's mean cost, with all repeated at once on one core until each has run `times`.

    A shared machine's speed drifts by a third within a minute. This way they all meet the same
    drift, and their CPU times compare. Their wall times mean nothing.
    """
    costs: list[list[Cost]] = [[] for _ in commands]
    failed = []

    def repeat(command: Sequence[object], found: list[Cost]) -> None:
        try:
            while min(map(len, costs)) < times and not failed:
                found.append(cost(*command))
        except Exception:
            failed.append(command)
            raise

    with ThreadPoolExecutor(len(commands)) as pool:
        list(pool.map(repeat, commands, costs))
    return [Cost(*np.mean(found, axis=0)) for found in costs]
