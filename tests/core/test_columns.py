"""Stacks that are larger than the memory."""

import dask.array as da
import numpy as np
import pytest
from exposures import through_camera
from scipy import ndimage, signal

from napari_rwpsr import GaussianPSF, MicroscopePSF
from napari_rwpsr.core.api import restore
from napari_rwpsr.core.priors.base import Solution
from napari_rwpsr.core.run import arrays, tiles
from napari_rwpsr.core.run.arrays import memory_needed
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.result import fits_of
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.limits import TooLargeError, bytes_of

LENS = MicroscopePSF(1.4, 520, "oil")
WIDEFIELD = Settings(1, LENS, "fluorescence", axes=(0, 1, 2), pixel_size=(0.4, 0.1, 0.1))


def test_the_far_haze_brings_tiles_close_to_the_whole_and_leaves_no_seam(monkeypatch):
    z, y, x = np.ogrid[:14, :24, :192]
    scene = sum(
        level * (16 * (z - 7) ** 2 + (y - 12) ** 2 + (x - at) ** 2 < 100)
        for at, level in ((24, 400), (52, 400), (128, 40))
    )
    light = signal.fftconvolve(scene, WIDEFIELD.kernel(0, scene.shape), "same")
    stack = through_camera(2 + light, np.random.default_rng(0))
    whole = restore(stack, WIDEFIELD)

    def errors():
        tiled = restore(stack, WIDEFIELD, fits=fits_of(whole), tile_size=(14, 24, 128))
        return tiled.image.compute() - whole.image

    with_far = errors()
    monkeypatch.setattr(tiles, "_has_far_light", lambda _: False)
    smooth = [
        np.abs(ndimage.gaussian_filter(one, 2)[..., 100:]).mean() for one in (with_far, errors())
    ]
    assert smooth[0] < 0.6 * smooth[1]
    assert np.quantile(np.abs(with_far[..., 100:]), 0.999) < 0.01 * np.ptp(whole.image)
    steps = np.abs(np.diff(with_far[..., 112:145])).mean((0, 1))
    assert steps[15] < 2 * np.median(steps[10:20])


@pytest.mark.parametrize("tile", [16, 32, 48])
def test_blended_columns_put_every_pixel_in_its_place(tile, monkeypatch):
    def enlarge(self, image, *_):
        return Solution(image.repeat(2, -1).astype("f4"), image.view)

    settings = Settings((1, 1, 2), GaussianPSF(1.0), "fluorescence", axes=(1, 2, 3))
    stack = np.random.default_rng(0).poisson(50, (2, 3, 37, 65))
    fits = fits_of(restore(stack[:, :, :12, :12], settings))
    monkeypatch.setattr(tiles.WindowSolver, "solve", enlarge)
    result = restore(stack, settings, fits=fits, tile_size=tile)
    np.testing.assert_allclose(result.image.compute(), stack.repeat(2, -1), rtol=1e-6)
    np.testing.assert_array_equal(result.residual.compute(), stack)


def test_tiles_shrink_with_the_memory_and_hold_all_planes(monkeypatch):
    settings = Settings(1, GaussianPSF(1.5), "fluorescence", axes=(0, 1, 2))
    layout, sides = Layout((100, 2048, 2048), settings), []
    for free in (8e9, 3e9, 1e9):
        monkeypatch.setattr(arrays, "available_memory", lambda free=free: free)
        planes, *tile = arrays.tile_shape(layout, None)
        solved = (planes, *(side + 2 * arrays.COLUMN_HALO for side in tile))
        needed = memory_needed(Layout(solved, settings), np.float32)
        assert planes == 100 and free / 3 < needed < free
        sides.append(min(tile))
    assert sides == sorted(set(sides), reverse=True)
    monkeypatch.setattr(arrays, "available_memory", lambda: 5e7)
    with pytest.raises(TooLargeError, match="narrow tile"):
        restore(da.zeros(layout.shape), settings)


def test_the_estimate_includes_gaps_and_only_real_ones_are_refused(monkeypatch):
    image = np.random.default_rng(0).normal(size=(1024, 1024)).astype(np.float32)
    layout = Layout(image.shape, Settings())
    whole, gappy = (memory_needed(layout, image.dtype, gaps) for gaps in (False, True))
    assert gappy > 2 * whole
    monkeypatch.setattr(arrays, "available_memory", lambda: 2 * whole)
    assert arrays.as_array(image, layout, tiled=False) is image
    image[5, 7] = np.nan
    with pytest.raises(TooLargeError):
        arrays.as_array(image, layout, tiled=False)


def test_sizes_are_read_as_people_write_them():
    assert [bytes_of(size) for size in ("4GB", "1.5 g", "2GiB", "4000mb", 2e9)] == [
        4e9,
        1.5e9,
        2**31,
        4e9,
        2e9,
    ]
    for wrong in ("4", "1,5GB", "lots", "-4GB", "4GBs"):
        with pytest.raises(ValueError, match="memory"):
            bytes_of(wrong)
