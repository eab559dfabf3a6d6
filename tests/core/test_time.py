"""Frames that help each other: what they gain, and that events, places and brightness stay true."""

import re

import dask.array as da
import numpy as np
import oracles
import pytest
from scipy import ndimage, signal
from skimage import data

from napari_rwpsr import GaussianPSF, super_resolve
from napari_rwpsr.core.api import restore, restore_frames
from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.open_boundary import OpenBoundaryModel
from napari_rwpsr.core.psf.base import Grid
from napari_rwpsr.core.run.result import fits_of
from napari_rwpsr.core.time.joining import Tracker

KERNEL = oracles.gaussian(1.2)


def fibres(shape=(64, 64), seed=0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 4, mode="wrap")
    return 2 + 40 * np.exp(-((field / field.std()) ** 2) / 0.03)


def filmed(scenes, seed=0):
    rng, light = np.random.default_rng(seed), ndimage.gaussian_filter(scenes, 1.2, axes=(-2, -1))
    return rng.poisson(light) + rng.normal(0, 1.5, light.shape)


def run(movie, time_axis=0, **options):
    return super_resolve(movie, 1, KERNEL, **{"prior": "auto", "time_axis": time_axis} | options)


def test_the_dense_model_sees_what_each_moved_pixel_would():
    rng = np.random.default_rng(0)
    kernel = rng.random((5, 3))
    model = OpenBoundaryModel((6, 7), Imaging(kernel, Grid((2, 3))), dense=True)
    scene = rng.random(model.scene_shape, np.float32)
    blocks = np.lib.stride_tricks.sliding_window_view(
        signal.convolve(scene, kernel, "same"), (2, 3)
    )
    np.testing.assert_allclose(model.apply(scene), blocks.mean((2, 3))[model.inside], rtol=1e-4)


def test_a_shift_and_a_smooth_flow_are_followed():
    scene, places = ndimage.gaussian_filter(fibres((96, 96)), 1.5), np.indices((96, 96))
    flow = np.array([7.3 + np.sin(places[1] / 25), -4.6 + 0 * places[0]])
    target = ndimage.map_coordinates(scene, places + flow, mode="grid-wrap")
    found = Tracker(target, (3, 3)).follow(scene, np.zeros(flow.shape, np.float32))
    assert np.abs(found - flow)[:, 16:-16, 16:-16].mean() < 0.15


@pytest.fixture(scope="module")
def drifting():
    """It also bleaches, and one frame is brighter."""
    gains = np.geomspace(1, 0.6, 7) * [1, 1, 1, 1.3, 1, 1, 1]
    scenes = np.array(
        [gain * np.roll(fibres(), (t, -2 * t), (0, 1)) for t, gain in enumerate(gains)]
    )
    movie = filmed(scenes)
    return scenes, movie, run(movie)


def test_frames_gain_and_keep_their_own_place_and_brightness(drifting):
    scenes, movie, result = drifting
    alone = run(movie, None)
    for scene, joined, single in zip(scenes, result.image, alone.image, strict=True):
        assert oracles.decibels(scene, joined) > oracles.decibels(scene, single) + 1
    np.testing.assert_allclose(result.image.mean((1, 2)), alone.image.mean((1, 2)), rtol=0.025)
    assert "no longer independent" in " ".join(result.notes) and "frames joined" in result.method
    assert "independent" not in " ".join(alone.notes)
    assert not result.warnings
    expected = ndimage.convolve(result.image, KERNEL[np.newaxis]) - movie
    np.testing.assert_allclose(result.residual[:, 8:-8, 8:-8], expected[:, 8:-8, 8:-8], atol=0.05)


def test_a_lazy_movie_gives_the_same_and_reads_only_the_frames_nearby(drifting):
    _, movie, result = drifting
    read = []

    def frame(block, block_id):
        read.append(block_id[0])
        return block

    long = np.concatenate([movie, np.zeros((30, 64, 64))])
    lazy = da.from_array(long, (1, -1, -1)).map_blocks(frame, meta=long[:0])
    fits = np.full(len(long), fits_of(result)[0])
    image = restore(lazy, result.settings, fits=fits).image
    np.testing.assert_allclose(image[3].compute(), result.image[3], rtol=1e-4)
    assert max(read) == 11
    part = restore_frames(movie, slice(5, 6), result.settings, fits=fits[:1])
    np.testing.assert_allclose(part.image, result.image[5:6], rtol=1e-4)


def test_tiles_are_close_to_the_whole():
    movie = filmed(np.array([fibres((40, 220))] * 3))
    whole = run(movie)
    tiled = restore(movie, whole.settings, fits=fits_of(whole), tile_size=(40, 110)).image
    assert tiled.numblocks == (3, 1, 2)
    assert np.std(tiled.compute() - whole.image) < 0.01 * np.ptp(whole.image)


def test_what_flashes_appears_or_jumps_does_so_in_its_own_frame():
    scenes, places = np.array([fibres()] * 7), [(16, 16), (16, 48), (48, 16), (48, 48)]
    lit = np.array(
        [[0, 0, 0, 1, 0, 0, 0], [0, 0, 0, 0, 1, 1, 1], [1, 1, 0, 0, 0, 0, 0], [0, 0, 1, 1, 1, 1, 1]]
    )
    for (y, x), frames in zip(places, lit, strict=True):
        scenes[:, y, x] += 1000 * frames
    extra = run(filmed(scenes)).image - fibres()
    found = [extra[:, y - 3 : y + 4, x - 3 : x + 4].sum((1, 2)) / 1000 for y, x in places]
    np.testing.assert_allclose(found, lit, atol=0.15)
    assert np.abs(np.array(found)[lit == 0]).mean() < 0.04


def test_a_scene_cut_a_blank_frame_and_a_gap_leave_no_ghost():
    scenes = np.array([fibres(seed=t // 3) for t in range(6)])
    movie = filmed(scenes)
    movie[1], movie[4, 20:40, 20:40] = 0, np.nan
    joined, alone = run(movie).image, run(movie, None).image
    assert not joined[1].any() and np.isnan(joined[4, 20:40, 20:40]).all()
    for t in (0, 2, 3, 5):
        assert oracles.decibels(scenes[t], joined[t]) > oracles.decibels(scenes[t], alone[t])


def test_one_frame_is_restored_as_it_would_be_alone():
    movie = filmed(fibres()[np.newaxis])
    np.testing.assert_array_equal(run(movie).image, run(movie, None, prior="fluorescence").image)


def test_a_burst_that_moves_by_parts_of_a_pixel_shows_what_its_pixels_alias():
    scene = ndimage.gaussian_filter(data.camera()[80:208, 200:328].astype(float), 0.5)
    rng, blur = np.random.default_rng(0), GaussianPSF(0.25)

    def burst(shifts):
        moved = [np.roll(ndimage.gaussian_filter(scene, 0.5), shift, (0, 1)) for shift in shifts]
        return np.reshape(moved, (4, 64, 2, 64, 2)).mean((2, 4)) + rng.normal(0, 1, (4, 64, 64))

    still, moving = (
        super_resolve(burst(shifts), 2, blur, prior="auto", time_axis=0).image[0, 8:-8, 8:-8]
        for shifts in ([(0, 0)] * 4, [(0, 0), (1, 0), (0, 1), (1, 1)])
    )
    assert (
        oracles.decibels(scene[8:-8, 8:-8], moving)
        > oracles.decibels(scene[8:-8, 8:-8], still) + 1.3
    )


def test_stacks_with_channels_are_followed_along_z():
    scene = fibres((12, 32, 32)) * signal.windows.hann(12)[:, None, None]
    scenes = np.array([[np.roll(gain * scene, t - 1, 0) for gain in (1, 2)] for t in range(3)])
    movie = np.random.default_rng(0).poisson(ndimage.gaussian_filter(scenes, 1, axes=(2, 3, 4)))
    options = {"prior": "fluorescence", "axes": (2, 3, 4), "channel_axis": 1}
    joined, alone = (
        super_resolve(movie, 1, GaussianPSF(1), time_axis=at, **options) for at in (0, None)
    )
    assert oracles.decibels(scenes, joined.image) > oracles.decibels(scenes, alone.image)
    assert min(map(float, re.findall(r"([\d.]+) frames joined", joined.method))) > 1.5
    assert joined.mu.shape == (3, 2)


def test_a_fixed_pattern_is_not_sharpened_into_structure():
    scene = np.where(np.arange(64) < 32, fibres(), 10)
    pattern = np.random.default_rng(1).normal(0, 2, (64, 64))
    movie = filmed(np.array([scene] * 7))
    clean, joined, alone = (
        run(movie + strength * pattern, axis).image[3, :, 40:].std()
        for strength, axis in ((0, 0), (1, 0), (1, None))
    )
    assert joined < min(1.5 * clean, alone, pattern.std() / 3)


def test_a_movie_that_was_averaged_before_is_warned_of():
    movie = ndimage.uniform_filter1d(filmed(np.array([fibres()] * 8)), 4, 0)
    assert "more than white noise" in " ".join(run(movie).warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_axis": 2}, "also a spatial axis"),
        ({"channel_axis": 0}, "or the channel_axis"),
        ({"time_axis": 5}, "names axis 5"),
        ({"prior": "gradient"}, "needs the prior"),
        ({"mu": "gcv"}, "GCV cannot"),
        ({"guides": np.eye(16)}, "under guides"),
    ],
)
def test_what_cannot_be_joined_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        run(np.ones((3, 16, 16)), **options)
