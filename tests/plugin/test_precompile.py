"""The first compile hides behind the opening of the form."""

import subprocess
import sys

from napari_rwpsr.plugin import precompile

COUNT_SIGNATURES = """
import gc
import numpy as np
from numba.core.dispatcher import Dispatcher
from napari_rwpsr import MicroscopePSF, super_resolve
from napari_rwpsr.plugin.precompile import compile_loops

def compiled():
    ours = (one for one in gc.get_objects() if isinstance(one, Dispatcher))
    return sum(len(one.signatures) for one in ours if one.__module__.startswith("napari_rwpsr"))

compile_loops()
before = compiled()
stack = np.random.default_rng(0).poisson(20, (6, 24, 24)).astype("u2")
lens = MicroscopePSF(1.2, 520, 1.33)
super_resolve(stack, (1, 2, 2), lens, prior="auto", axes=(0, 1, 2), pixel_size=(0.3, 0.1, 0.1))
print(before, compiled())
"""


def test_opening_the_form_starts_it_once(newcomer):
    assert precompile.start_compiling.cache_info().misses == 1
    assert precompile.start_compiling().wait(300) == 0


def test_a_stack_needs_nothing_more_compiled():
    before, after = subprocess.check_output([sys.executable, "-c", COUNT_SIGNATURES]).split()
    assert int(before) == int(after) > 5
