"""psf="auto" in a run."""

import dask.array as da
import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal

from napari_rwpsr import AiryPSF, GaussianPSF, MicroscopePSF, estimate_psf, super_resolve
from napari_rwpsr.core.analysis.experiment import degrade
from napari_rwpsr.core.api import resolve_blur
from napari_rwpsr.core.psf.base import Grid
from napari_rwpsr.core.psf.cleaning import half_widths
from napari_rwpsr.core.run.arrays import memory_needed
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.result import fits_of
from napari_rwpsr.core.run.settings import DEFAULT_PSF, Settings
from napari_rwpsr.io import load_recipe, save_recipe


def blurred(sigma, seed=0):
    rng = np.random.default_rng(seed)
    scene = ndimage.gaussian_filter(rng.normal(size=(96, 96)), 4) > 0
    return ndimage.gaussian_filter(1.0 * scene, sigma) + rng.normal(0, 0.01, scene.shape)


def peak(psf):
    return psf.kernel(Grid((1, 1))).max()


def test_the_result_holds_the_estimate_and_repeats_with_it(tmp_path):
    image, steps = blurred(1.5), []
    result = super_resolve(image, 2, "auto", progress=lambda done, _: steps.append(done))
    assert "PSF estimated from the image" in result.method and result.warnings == ()
    assert steps == sorted(steps) and steps[-1] == 1
    save_recipe(tmp_path / "recipe.json", result.settings)
    again = super_resolve(image, 2, load_recipe(tmp_path / "recipe.json").psf)
    np.testing.assert_array_equal(again.image, result.image)
    assert "estimated" not in again.method


def test_each_channel_gets_its_own_and_a_stated_one_is_kept():
    series = np.stack([[blurred(sigma, seed) for sigma in (1, 2, 1)] for seed in (0, 1)])
    stated = GaussianPSF(0.7)
    result = super_resolve(series, 1, ["auto", "auto", stated], channel_axis=1)
    narrow, wide, kept = result.settings.psf
    assert peak(narrow) > 2 * peak(wide) and kept is stated
    fits = fits_of(result)
    assert fits[0, 1] is fits[1, 1] and "estimated" in fits[0, 1].method
    assert "estimated" not in fits[0, 2].method
    lazy = resolve_blur(da.from_array(series, 50), Settings(psf="auto", channel_axis=1))
    assert lazy.psf[:2] == (narrow, wide)


def fluorescence(psf, shape, pixel, photons=500, haze=0):
    """Points and lines behind this microscope, and its widths in pixels."""
    rng = np.random.default_rng(3)
    dye = 30.0 * (rng.random(shape) < 0.002 / len(shape))
    field = ndimage.gaussian_filter(rng.normal(size=shape), 5)
    dye += np.abs(field) < 0.02 * field.std()
    kernel = psf.kernel(Grid((1,) * len(shape), "area", pixel, shape))
    light = signal.fftconvolve(dye, kernel, "same").clip(0)
    light += haze * ndimage.gaussian_filter(dye, 10)
    image = rng.poisson(photons * light / light.max()) + rng.normal(100, 1.5, shape)
    return image, half_widths(kernel, tuple(n // 2 for n in kernel.shape))


def estimated(image):
    return resolve_blur(image, Settings(1, "auto", axes=tuple(range(image.ndim)))).psf


@pytest.mark.parametrize(("pixel", "haze"), [(0.1, 0), (0.045, 0), (0.045, 3)])
def test_fluorescence_gets_its_airy_pattern_however_hazy_or_oversampled(pixel, haze):
    image, widths = fluorescence(MicroscopePSF(1.2, 520), (160, 160), (pixel, pixel), haze=haze)
    assert estimated(image).fwhm == pytest.approx(widths[0], rel=0.12)
    assert 2.355 * estimate_psf(image).sigma == pytest.approx(widths[0], rel=0.15)


def test_hot_pixels_and_resampled_noise_do_not_hide_the_blur():
    image, widths = fluorescence(MicroscopePSF(1.2, 520), (160, 160), (0.06, 0.06))
    shifted = ndimage.shift(image, 0.3, order=1, mode="reflect")
    image[[20, 90, 130], [40, 7, 100]] = 60_000
    for flawed in (image, shifted):
        assert estimated(flawed).fwhm == pytest.approx(widths[0], rel=0.15)


def test_a_stack_gets_a_cone_of_haze_only_if_it_is_widefield():
    shape, pixel = (24, 64, 64), (0.25, 0.09, 0.09)
    image, widths = fluorescence(MicroscopePSF(1.2, 520, "water"), shape, pixel)
    assert estimated(image).fwhm == pytest.approx(widths, rel=0.25)
    image, widths = fluorescence(MicroscopePSF(1.2, 520, "water", "confocal"), shape, pixel)
    assert np.multiply(estimated(image).sigma, 2.355) == pytest.approx(widths, rel=0.25)


def test_real_stacks_of_one_nucleus_are_told_apart(data_dir):
    both = tifffile.imread(data_dir / "microscopy/nucleus_confocal_vs_widefield_3d.tif")
    blurs = resolve_blur(both, Settings(1, "auto", axes=(0, 2, 3), channel_axis=1)).psf
    assert [blur.kind for blur in blurs] == ["gaussian", "airy"]


def town(seed):
    """Bright roofs on a darker ground, with a texture that grows with the light."""
    rng = np.random.default_rng(seed)
    patches, roughness = (ndimage.gaussian_filter(one, 3) for one in rng.normal(size=(2, 128, 128)))
    grain = 0.05 * np.exp(0.5 * roughness / roughness.std()) * rng.normal(size=(128, 128))
    return np.where(patches > 1.3 * patches.std(), 900, 200) * np.exp(grain)


def test_a_town_s_texture_is_not_taken_for_photon_noise():
    result = super_resolve(town(0), 1, "auto", prior="auto")
    assert result.psf.kind == "gaussian" and "fluorescence" not in result.method


def test_real_roofs_without_a_map_are_no_fluorescence(data_dir):
    pan = tifffile.imread(data_dir / "bands/worldview2/PAN.tif")
    for crop in (pan[:160, :160], pan[500:660, 600:760]):
        assert "fluorescence" not in super_resolve(crop, 1, "auto", prior="auto").method


def test_an_airy_psf_has_its_stated_widths():
    kernel = AiryPSF((3, 2.5, 4)).kernel(Grid((1, 2, 1)))
    found = half_widths(kernel, tuple(n // 2 for n in kernel.shape))
    np.testing.assert_allclose(found, (3, 5, 4), rtol=0.03)


def test_transparent_pixels_are_not_taken_for_edges():
    image, opaque = blurred(2), np.indices((96, 96)).sum(0) > 60
    settings = Settings(psf="auto", channel_axis=0, alpha=True)
    found = resolve_blur(np.stack([np.where(opaque, image, 9), opaque]), settings).psf
    assert found == resolve_blur(np.where(opaque, image, np.nan), Settings(psf="auto")).psf


@pytest.mark.parametrize(
    "image", [np.ones((40, 40)), np.eye(5), np.random.default_rng(0).normal(size=(64, 64))]
)
def test_an_image_that_shows_no_blur_gets_the_default_and_a_warning(image):
    result = super_resolve(image, 2, "auto")
    assert result.settings.psf == DEFAULT_PSF and "estimated" not in result.method
    assert "narrow default" in result.warnings[0]


def test_the_warning_names_the_channel():
    image = np.stack([blurred(1), np.zeros((96, 96))])
    warning = super_resolve(image, 1, "auto", channel_axis=0).warnings[0]
    assert warning.startswith("Channel 1: ") and "narrow default" in warning


def test_before_it_is_estimated_it_has_a_cost_but_degrades_nothing():
    blind, known = (Layout((64, 64), settings) for settings in (Settings(psf="auto"), Settings()))
    assert memory_needed(blind, np.uint8) == memory_needed(known, np.uint8)
    with pytest.raises(ValueError, match="stated PSF"):
        degrade(blurred(1), Settings(psf="auto"), 0.01)
    with pytest.raises(ValueError, match="'auto', a PSF or an array"):
        Settings(psf="automatic")
