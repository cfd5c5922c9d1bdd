"""How numerical kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use and keep the result on disk.

    The GIL is released, so that a long call cannot starve a worker's heartbeats, and division
    is left unchecked, so that loops over cells can use vector instructions.
    """
    return numba.njit(cache=True, nogil=True, error_model="numpy")(function)


def inlined(function: Function) -> Function:
    """Compile a small step into the kernels that call it."""
    return numba.njit(forceinline=True, error_model="numpy")(function)
