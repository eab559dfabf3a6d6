"""Noise as detectors make it: each kind is found, named, and costs little."""

import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data

from napari_rwpsr import GaussianPSF, super_resolve
from napari_rwpsr.core.api import restore
from napari_rwpsr.core.noise.detector import measure_detector, scanned_row_offset
from napari_rwpsr.core.run.result import fits_of

KERNEL = oracles.gaussian(1.3)


def spots(shape, peak=100, ground=10, seed=0):
    rng, scene = np.random.default_rng(seed), np.zeros(shape)
    scene[tuple(rng.integers(0, shape, (scene.size // 300, len(shape))).T)] = 1
    scene = ndimage.gaussian_filter(scene, 1.2)
    return ground + peak * scene / np.quantile(scene, 0.999)


def counts(scene, seed=0):
    rng, light = np.random.default_rng(seed), ndimage.gaussian_filter(scene, 1.3)
    return rng.poisson(light) + rng.normal(0, 1.5, scene.shape)


def mixed(image, share, axes):
    """As by linear interpolation, which correlates neighbours by s (1 - s) / (s^2 + (1 - s)^2)."""
    return ndimage.shift(image, np.isin(range(image.ndim), axes) * share, order=1, mode="nearest")


def measured(image):
    return measure_detector([(image, None)], align_rows=True)


def run(image, **options):
    return super_resolve(image, 1, KERNEL, **{"prior": "fluorescence"} | options)


SCENE = spots((160, 160))


@settings(max_examples=12)
@given(
    st.integers(0, 999), st.sampled_from([5, 100, 5000]), st.sampled_from([(128, 150), (9, 64, 64)])
)
def test_white_noise_is_left_as_it_is(seed, peak, shape):
    assert measured(100 + counts(spots(shape, peak, seed=seed), seed)).is_ideal


@pytest.mark.parametrize("name", ["grass", "gravel", "brick", "camera", "text"])
@pytest.mark.parametrize("noise", [0, 1, 5])
def test_a_texture_is_not_taken_for_noise(name, noise):
    image = ndimage.gaussian_filter(getattr(data, name)().astype(float), 1.2)[::2, ::2]
    assert measured(image + np.random.default_rng(0).normal(0, noise, image.shape)).is_ideal


def test_a_texture_with_no_noise_is_not_taken_for_filtered_noise():
    image = ndimage.gaussian_filter(data.gravel()[:192, :192].astype(float), 3)[::2, ::2]
    assert not fits_of(run(image, prior="auto")).item().detector.filtered_std


@pytest.mark.parametrize(
    ("shape", "axes"), [((192, 192), [1]), ((192, 192), [0, 1]), ((16, 96, 96), [0])]
)
def test_the_correlation_along_each_axis_is_measured(shape, axes):
    found = measured(mixed(counts(spots(shape)), 0.25, axes)).whitening.correlation
    assert found == pytest.approx(0.3 * np.isin(range(len(shape)), axes), abs=0.06)


@pytest.mark.parametrize("axes", [[1], [0, 1]])
def test_a_resampled_image_gains_about_as_much_as_a_raw_one(axes):
    image, truth = counts(SCENE), mixed(SCENE, 0.5, axes)
    moved = mixed(image, 0.5, axes)
    result = run(moved)
    assert oracles.decibels(truth, result.image) > oracles.decibels(SCENE, run(image).image) - 1
    assert "noise correlated by" in " ".join(result.notes)
    assert result.verdict.startswith("Good fit")
    expected = ndimage.convolve(result.image, KERNEL) - moved
    np.testing.assert_allclose(result.residual[20:-20, 20:-20], expected[20:-20, 20:-20], atol=0.3)


def test_the_papers_method_allows_for_it_only_when_asked():
    image = counts(SCENE)
    moved, empty = mixed(image, 0.25, [0, 1]), ndimage.maximum_filter(SCENE, 9) < 11
    plain, asked = (run(moved, prior="gradient", noise=noise) for noise in ("gaussian", "measured"))
    assert fits_of(plain).item().detector.is_ideal
    raw = run(image, prior="gradient").image[empty].std()
    assert asked.image[empty].std() < raw < plain.image[empty].std()


def test_noise_that_was_clipped_at_zero_does_not_lift_the_ground():
    rng, scene = np.random.default_rng(0), spots((160, 160), 200, 0)
    image = np.maximum(np.round(ndimage.convolve(scene, KERNEL) + rng.normal(0, 8, scene.shape)), 0)
    result, empty = run(image), ndimage.maximum_filter(scene, 7) < 0.5
    assert fits_of(result).item().detector.clipped_std == pytest.approx(8, rel=0.15)
    assert result.image[empty].mean() < image[empty].mean() / 2


@pytest.mark.parametrize("prior", ["fluorescence", "auto"])
@pytest.mark.parametrize("rate", [1e-4, 1e-3, 0.03])
def test_a_channel_with_hardly_a_photon_is_processed(prior, rate):
    image = np.random.default_rng(0).poisson(rate, (128, 128)).astype(np.uint8)
    result = run(image, prior=prior).image
    assert np.isfinite(result).all()
    assert result.max() <= image.max()


@pytest.mark.parametrize("sigma", [0.3, 0.45])
def test_crowded_spots_narrower_than_a_pixel_are_not_taken_for_noise(sigma):
    rng = np.random.default_rng(0)
    points = 48_000.0 * (rng.random((384, 384)) < 0.00125)
    scene, light = (
        2 + ndimage.gaussian_filter(points, width).reshape(96, 4, 96, 4).mean((1, 3))
        for width in (0.8, 4 * sigma)
    )
    image = rng.normal(rng.poisson(light), 1.5)
    result = super_resolve(image, 1, GaussianPSF(sigma), prior="fluorescence").image
    assert oracles.decibels(scene, result) > oracles.decibels(scene, image) + 2


@pytest.mark.parametrize("offset", [1.0, -0.6])
def test_odd_rows_that_are_off_are_put_back_in_the_whole_and_in_tiles(offset):
    scene = spots((160, 160), 600)
    light = ndimage.convolve(scene, KERNEL)
    light[1::2] = ndimage.shift(light[1::2], (0, offset), mode="nearest")
    image = np.random.default_rng(0).poisson(light)
    result = run(image)
    assert fits_of(result).item().detector.row_offset == pytest.approx(offset, abs=0.1)
    straight = run(np.random.default_rng(0).poisson(ndimage.convolve(scene, KERNEL))).image
    assert oracles.decibels(scene, result.image) > oracles.decibels(scene, straight) - 0.7
    tiled = restore(image, result.settings, fits=fits_of(result), tile_size=(81, 80)).image
    assert np.abs(tiled.compute() - result.image)[8:-8, 8:-8].max() < 0.01 * np.ptp(result.image)
    assert not fits_of(run(image, mend_flaws=False)).item().detector.row_offset


@pytest.mark.parametrize(
    "smooth",
    [lambda a: ndimage.median_filter(a.round(), 3), lambda a: ndimage.gaussian_filter(a, 1)],
)
def test_filtered_data_are_warned_of_and_not_harmed(smooth):
    scene = spots((160, 160), 20, 5)
    image = smooth(counts(scene))
    result = run(image)
    assert "went through a median" in result.warnings[0]
    assert oracles.decibels(scene, result.image) > oracles.decibels(scene, image) - 0.1


def test_rows_that_were_scanned_both_ways_are_aligned_under_the_instant_methods_too():
    rng = np.random.default_rng(0)
    scene = 5000 * ndimage.gaussian_filter(rng.random((96, 96)), 1.5)
    image = rng.normal(scene, 10)
    combed = image.copy()
    combed[1::2] = np.roll(image[1::2], 1, 1)
    clean, found = (super_resolve(item, 2, GaussianPSF(1)) for item in (image, combed))
    assert "odd rows" in found.notes[0]
    assert np.std((found.image - clean.image)[:, 8:-8]) < 0.1 * np.std(clean.image)


def test_no_rows_are_moved_where_the_middle_of_an_image_is_blank():
    blanks = np.random.default_rng(0).normal(size=(150, 48, 48))
    assert not any(scanned_row_offset(blank, None) for blank in blanks)
