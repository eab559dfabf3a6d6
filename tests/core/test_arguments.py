import inspect
import subprocess
import sys
import textwrap
from dataclasses import fields

import numpy as np
import pytest

from napari_rwpsr import GaussianPSF, KernelPrior, super_resolve
from napari_rwpsr.core.run.settings import Settings

IMAGE = np.random.default_rng(0).random((8, 8))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"factor": 0}, "factor must be at least 1"),
        ({"factor": 1.5}, "factor must be a whole number"),
        ({"factor": True}, "factor must be a whole number"),
        ({"factor": 1000}, "factor must be at most"),
        ({"factor": (2, 2, 2)}, "factor has 3 values.*axes"),
        ({"psf": 0.5}, "GaussianPSF"),
        ({"psf": np.zeros((3, 3))}, "psf must have a positive sum"),
        ({"psf": np.full((3, 3), np.nan)}, "psf holds NaN"),
        ({"psf": np.ones((3, 3, 3))}, "psf has 3 axes"),
        ({"psf": GaussianPSF(1e5)}, "psf would span"),
        ({"psf": GaussianPSF(1, "um")}, "Give pixel_size"),
        ({"psf": [GaussianPSF(1)] * 2}, "psf has 2 entries"),
        ({"prior": "sharp"}, "prior must be one of 'gradient'"),
        ({"prior": KernelPrior(guide=IMAGE)}, r"result's shape, \(16, 16\)"),
        ({"mu": -1}, "mu must be a finite number above 0"),
        ({"mu": "best"}, "mu must be one of"),
        ({"noise": 0.1}, "noise must be one of"),
        ({"boundary": "zero"}, "boundary must be one of"),
        ({"sampling": "box"}, "sampling must be one of"),
        ({"axes": (0, 0)}, "axis twice"),
        ({"axes": (0, 2)}, "axes names axis 2"),
        ({"channel_axis": 0}, "also in axes"),
        ({"alpha": True}, "needs a channel_axis"),
        ({"unit": "kg"}, "unit must be a length"),
        ({"tau": 0}, "tau must be"),
        ({"floor": np.nan}, "floor must be"),
        ({"tile_size": 2}, "tile_size must be"),
    ],
)
def test_a_bad_argument_is_named_with_its_remedy(options, words):
    with pytest.raises(ValueError, match=words):
        super_resolve(IMAGE, **options)


@pytest.mark.parametrize(
    "image", [IMAGE + 1j, np.zeros((0, 4)), np.ones(5), 3.0, None, "cells.tif", [[1, 2], [3]]]
)
def test_a_bad_image_is_named(image):
    with pytest.raises(ValueError, match="image"):
        super_resolve(image)


def test_nested_lists_are_arrays():
    result = super_resolve(IMAGE.tolist(), [2, 2], [[1, 2, 1]] * 3, mu=5)
    expected = super_resolve(IMAGE, 2, np.array([[1, 2, 1]] * 3), mu=5)
    np.testing.assert_array_equal(result.image, expected.image)


def test_the_function_takes_its_defaults_from_settings():
    parameters = inspect.signature(super_resolve).parameters
    assert all(parameters[field.name].default == field.default for field in fields(Settings))


def in_new_process(code, **options):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_a_default_run_loads_no_viewer_compiler_or_file_format():
    loaded = in_new_process("""
        import sys, numpy, napari_rwpsr
        napari_rwpsr.super_resolve(numpy.eye(9))
        print(*sys.modules)
    """)
    heavy = {"napari", "qtpy", "PyQt6", "PySide6", "numba", "matplotlib", "tifffile", "rasterio"}
    assert not heavy & set(loaded)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces an address-space cap")
def test_what_is_too_large_is_refused_under_a_memory_cap():
    refusals = in_new_process("""
        import resource, numpy as np, psutil
        from napari_rwpsr import GaussianPSF, super_resolve
        cap = psutil.Process().memory_info().vms + 2**29
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        def flat(*shape):
            return np.broadcast_to(np.uint8(1), shape)
        for arguments in [
            (flat(4000, 4000), 4),
            (flat(10**7, 10**7), 2),
            (flat(9, 9), 10**6),
            (flat(9, 9), 2, flat(10**5, 10**5)),
            (flat(9, 9), 2, GaussianPSF(1e4)),
        ]:
            try:
                super_resolve(*arguments)
            except Exception as error:
                print(type(error).__name__)
    """)
    assert refusals == ["TooLargeError"] * 5


def test_compiled_code_works_where_no_cache_can_be_written():
    finite = in_new_process("""
        import tempfile, numpy as np
        def refuse(*args, **options):
            raise PermissionError("read-only")
        tempfile.TemporaryFile = refuse  # how numba probes each folder
        from napari_rwpsr import super_resolve
        from napari_rwpsr.core.priors import loops
        result = super_resolve(np.eye(9), prior="tv")
        print(np.isfinite(result.image).all(), loops.sum_adjoints.stats.cache_path)
    """)
    assert finite == ["True", "None"]
