"""The numba decorators for the hot loops. Import this module late, because numba loads slowly.

The loops release the GIL and start no threads, so any number of callers may run them at
once. They index flat float32 arrays with unsigned integers, which lets LLVM vectorise them.
"""

import hashlib
import inspect
import re
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba.extending import register_jitable

_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy"}


@cache
def _digest(module: str) -> str:
    """Returns a hash of a module's source, and of all in this package that it imports from."""
    source = inspect.getsource(sys.modules[module])
    imported = re.findall(rf"^from ({module.partition('.')[0]}\S*) import", source, re.MULTILINE)
    return hashlib.sha256("".join([source, *map(_digest, imported)]).encode()).hexdigest()[:12]


def compiled(function: Callable[..., Any]) -> Any:
    """Compiles a function that Python calls, and caches the code on disk where that is possible."""
    # The cache is found by this name. By itself, it would miss a change in another file.
    function.__qualname__ += f"_{_digest(function.__module__)}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # numba found no folder that it may write to
        return numba.njit(**_OPTIONS)(function)


def compiled_part(function: Callable[..., Any], **options: Any) -> Any:
    """Compiles a helper for compiled callers only. It must not allocate or return arrays."""
    return register_jitable(_nrt=False, no_cfunc_wrapper=True, **_OPTIONS, **options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compiles a `compiled_part` that is inlined into each caller, however long it is."""
    return compiled_part(function, forceinline=True)
