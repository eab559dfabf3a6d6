"""Each special case here costs its input a visible amount when it is switched off."""

import numpy as np
import oracles
import pytest
from scipy import ndimage
from skimage import data

from napari_rwpsr import GaussianPSF, estimate_psf, super_resolve

COLOURS = data.astronaut()[32:224, 140:332].transpose(2, 0, 1).astype(float)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def halved(scene, sigma=1.0):
    blurred = ndimage.gaussian_filter(scene, sigma, axes=(-2, -1))
    return blurred.reshape(*scene.shape[:-2], scene.shape[-2] // 2, 2, -1, 2).mean((-3, -1))


def gain(truth, result, other):
    return oracles.decibels(truth, result.image) - oracles.decibels(truth, other.image)


def test_one_noisy_colour_does_not_spoil_the_others(rng):
    bands = rng.normal(halved(COLOURS), np.reshape([2, 2, 14], (3, 1, 1)))
    together, apart = (
        super_resolve(bands, 2, GaussianPSF(0.5), prior="tv", channel_axis=0, colours=known)
        for known in (True, False)
    )
    assert gain(COLOURS, together, apart) > 1


def test_the_network_does_not_sharpen_the_noise_of_a_noisy_band(rng):
    scene = data.astronaut()[:384, 64:448].transpose(2, 0, 1).astype(float)
    band = rng.normal(halved(scene[0]), 8)
    trained, plain = (
        super_resolve(band, 2, GaussianPSF(0.5), prior=prior, guides=scene[1:].mean(0))
        for prior in ("tv", "adaptive")
    )
    assert gain(scene[0], trained, plain) > 0


def test_a_grating_is_not_taken_for_stuck_rows(rng):
    scene = 100 + ndimage.gaussian_filter(rng.normal(0, 60, (128, 128)), 3)
    scene[::8] += 60
    assert not (super_resolve(rng.normal(scene, 2), 1).flaws == 2).any()


def test_adaptive_is_more_careful_under_too_wide_a_psf(rng):
    scene = data.camera()[60:316, 140:396].astype(float)
    image = rng.normal(halved(scene, 1.5), 2.5)
    wide, true = (super_resolve(image, 2, GaussianPSF(s), prior="adaptive") for s in (0.975, 0.75))
    assert gain(scene, wide, true) > -1.4


def joining_gain(scenes, blur, rng, **options):
    movie = rng.poisson(ndimage.gaussian_filter(scenes, blur, axes=range(1, scenes.ndim)))
    joined, alone = (
        super_resolve(movie, 1, GaussianPSF(blur), prior="fluorescence", time_axis=axis, **options)
        for axis in (0, None)
    )
    return gain(scenes, joined, alone)


def test_a_drift_of_the_focus_by_part_of_a_plane_is_followed(rng):
    spots = np.zeros((12, 24, 24))
    spots[tuple(rng.integers(4, n - 4, 8) for n in spots.shape)] = 900
    spots = ndimage.gaussian_filter(spots, 0.8)
    scenes = np.array([2 + ndimage.shift(spots, (0.4 * t, 0, 0)).clip(0) for t in range(-2, 3)])
    assert joining_gain(scenes, 1.3, rng, axes=(1, 2, 3)) > 1.6


def test_frames_beyond_a_stray_one_are_still_joined(rng):
    cell, stray = data.cell()[300:364, 400:464] / 8, data.coins()[:64, :64] / 8
    assert joining_gain(np.array([cell, cell, stray, cell, cell, cell]), 1, rng) > 1.2


def test_hot_pixels_do_not_lengthen_the_estimated_psf_along_z(rng):
    spots = np.zeros((24, 96, 96))
    spots[tuple(rng.integers(3, n - 3, 60) for n in spots.shape)] = 2e4
    stack = rng.poisson(10 + ndimage.gaussian_filter(spots, 1.5))
    clean = estimate_psf(stack, axes=(0, 1, 2)).sigma
    stack[:, *rng.integers(4, 92, (2, 5))] += 4000
    assert estimate_psf(stack, axes=(0, 1, 2)).sigma == pytest.approx(clean, rel=0.2)
