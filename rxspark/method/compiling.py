"""Compiling inner loops with numba. It is slow to import, so modules that use this are imported on first use."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # nowhere to keep the cache, as in a read-only container
        return numba.njit(nogil=True, error_model="numpy")(function)
