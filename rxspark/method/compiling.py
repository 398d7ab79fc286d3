"""Compiling inner loops with numba. It is slow to import, so modules that use this are imported on first use."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Any:
    jit = partial(numba.njit, function, nogil=True, error_model="numpy")
    try:
        return jit(cache=Path(function.__code__.co_filename).is_file())  # from a zip, the cache fails at the first call
    except RuntimeError:  # nowhere to keep the cache, as in a read-only container
        return jit()
