"""How the hot loops are compiled. Imported late, because importing numba is slow.

They release the GIL and start no threads of their own, so any number of callers may run them at
once. They index flat float32 arrays with unsigned integers, which lets LLVM vectorise them.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable

_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy"}


def compiled(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # numba found no folder that it may write its cache to
        return numba.njit(**_OPTIONS)(function)


def compiled_part(function: Callable[..., Any], **options: Any) -> Any:
    """For compiled callers only. It counts no references, so it must not make or return arrays."""
    return register_jitable(_nrt=False, no_cfunc_wrapper=True, **_OPTIONS, **options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A part that is copied into each caller, however long it is."""
    return compiled_part(function, forceinline=True)
