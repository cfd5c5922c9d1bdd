"""How numerical kernels are compiled.

Division is left unchecked, so that loops over cells can use vector instructions.
"""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile an entry point on first use, and keep the result on disk.

    It releases the GIL, so that a long call cannot starve a worker's heartbeats.
    """
    compiled: Any = numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
        # numba notices a change only in the kernel's own file, and would run stale parts.
        folder = Path(function.__code__.co_filename).parent
        compiled._cache._cache_file._source_stamp = _digest(folder)
    return compiled


def part(function: Function) -> Function:
    """A part of a kernel that allocates nothing. Called from Python, it runs as plain Python.

    Without a Python wrapper and reference counts it compiles, and runs, several times faster.
    """
    return register_jitable(error_model="numpy", _nrt=False)(function)


def inlined(function: Function) -> Function:
    """A `part` so small that it is copied into its callers."""
    return register_jitable(error_model="numpy", _nrt=False, forceinline=True)(function)


@functools.cache
def _digest(folder: Path) -> bytes:
    """Of the sources that a kernel's parts may come from: its folder, and those that all share."""
    here = Path(__file__)
    shared = here, here.with_name("model.py"), *here.with_name("lanes").glob("*.py")
    sources = sorted([*folder.glob("*.py"), *shared])
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()
