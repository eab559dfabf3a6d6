"""Compiles the fluorescence method while the user fills in the form.

That takes about 6 s after an install, and numba then keeps the code on disk. It is done in a
process of its own, because a thread would hold up the window and could not be stopped at exit.
A run that starts sooner loads what is ready, and compiles the rest itself.
"""

import atexit
import subprocess
import sys
from functools import cache

import numpy as np

from napari_rwpsr.core.api import restore
from napari_rwpsr.core.run.settings import Settings


@cache
def start_compiling() -> subprocess.Popen | None:
    """Starts that process, once. Returns None where no other Python can be started."""
    if getattr(sys, "frozen", False) or not sys.executable:  # it would start the host program
        return None
    try:
        # -P keeps the working folder, with whatever scripts lie in it, off the import path.
        child = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
    except OSError:
        return None
    atexit.register(child.wait)
    atexit.register(child.kill)  # runs first; numba writes each file whole or not at all
    return child


def compile_loops() -> None:
    """Restores a tiny plane, which calls the same compiled code as any plane or stack."""
    restore(np.random.default_rng(0).poisson(20, (16, 16)), Settings(1, prior="fluorescence"))


if __name__ == "__main__":
    compile_loops()
