"""The uncertainty, the resolution and the methods paragraph, against what really happens."""

import numpy as np
import pytest
from exposures import (
    exposures,
    light_of,
    point_field,
    real_widths,
    through_camera,
    uncertainty_ratios,
)
from scipy import ndimage
from skimage import data

from napari_rwpsr import GaussianPSF, MicroscopePSF, PhotonNoise, estimate_psf, super_resolve
from napari_rwpsr.core.api import restore
from napari_rwpsr.core.evidence.uncertainty import standing_out
from napari_rwpsr.core.run.result import fits_of
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.io import read_image

PSF, LENS = GaussianPSF(1.5), MicroscopePSF(1.4, 520, "oil")
WITHIN = 1.4


def assert_right(ratios):
    assert min(ratios) > 1 / WITHIN and max(ratios) < WITHIN, ratios


def test_a_linear_methods_uncertainty_is_that_of_its_matrix():
    def solve(image):
        return super_resolve(image, 2, GaussianPSF(0.6), mu=5, noise_std=3, mend_flaws=False)

    columns = [solve(one.reshape(12, 12)).image for one in np.eye(144)]
    exact = 3 * np.sqrt(np.square(columns).sum(0))
    frames = np.random.default_rng(0).normal(50, 3, (30, 12, 12))
    found = np.sqrt(np.square(solve(frames).uncertainty).mean(0))
    np.testing.assert_allclose(found[4:-4, 4:-4], exact[4:-4, 4:-4], rtol=0.1)
    np.testing.assert_allclose(
        found, exact, rtol=WITHIN - 1
    )  # pooling blunts its rise at the border
    assert found.mean() == pytest.approx(exact.mean(), rel=0.03)


@pytest.mark.parametrize("prior", ["gradient", "adaptive", "tv", "patch", "fluorescence"])
def test_the_uncertainty_is_the_scatter_of_repeated_exposures(prior):
    frames = exposures(40, 96, 8)
    assert_right(uncertainty_ratios(super_resolve(frames[0], 1, PSF, prior=prior), frames))


def test_the_uncertainty_allows_for_correlated_noise_that_the_prior_ignores():
    rng = np.random.default_rng(0)
    noise = ndimage.gaussian_filter(rng.normal(0, 9, (8, 160, 160)), (0, 0.7, 0.7))
    frames = light_of(200, 160, rng) + noise
    assert_right(uncertainty_ratios(super_resolve(frames[0], 1, PSF, mu=1), frames))


def test_the_uncertainty_of_a_real_camera(data_dir):
    frames = read_image(data_dir / "movies/microtubules_still.tif").data[:10, :96, :96]
    assert_right(uncertainty_ratios(super_resolve(frames[0], 1, PSF, prior="auto"), frames))


def test_the_uncertainty_follows_axes_gaps_and_tiles():
    image = np.moveaxis(np.array([exposures(40, 96, 1)[0], 50 * exposures(40, 96, 1, 2)[0]]), 0, -1)
    image[20:30, 20:30] = -1
    given = {"axes": (0, 1), "nodata": -1, "mu": 1}
    whole, tiled = (super_resolve(image, 2, PSF, tile_size=n, **given) for n in (None, 48))
    std, lazy = whole.uncertainty, tiled.uncertainty.compute()
    assert std.shape == whole.image.shape and std.dtype == whole.image.dtype
    assert (np.isnan(std) == np.isnan(whole.image)).all() and (
        np.isnan(lazy) == np.isnan(std)
    ).all()
    typical = np.nanmedian(std, (0, 1))
    assert typical[1] / typical[0] == pytest.approx(50, rel=0.2)
    np.testing.assert_allclose(np.nanmedian(lazy, (0, 1)), typical, rtol=0.1)


def test_saturated_pixels_do_not_pass_for_a_huge_uncertainty():
    frames = np.minimum(exposures(400, 96, 8), 600).round().astype(np.uint16)
    result = super_resolve(frames[0], 1, PSF, mu=3)
    assert "saturated" in " ".join(result.notes)
    assert_right(uncertainty_ratios(result, frames)[:2])


def test_joined_frames_are_less_uncertain():
    frames = exposures(15, 32, 4)
    alone, joined = (
        super_resolve(frames, 1, PSF, prior="fluorescence", mu=1, time_axis=axis)
        for axis in (None, 0)
    )
    assert joined.uncertainty[2].mean() < alone.uncertainty[2].mean()
    assert "joined with its aligned neighbours" in joined.methods
    assert joined.resolution.after[0] < joined.resolution.before[0]


@pytest.mark.usefixtures("hasty")
@pytest.mark.parametrize("option", [{"remove_haze": True}, {"time_axis": 0}])
def test_a_channel_is_measured_beside_one_with_an_option_that_its_own_prior_lacks(option):
    movie = exposures(200, 40, 4).reshape(2, 2, 40, 40)
    priors = ["gradient", "richardson-lucy"]
    both = super_resolve(movie, 1, PSF, prior=priors, channel_axis=1, **option)
    alone = super_resolve(movie[:, 0], 1, PSF)
    np.testing.assert_allclose(both.resolution.after[0], alone.resolution.after)
    assert both.settings.of_channel(0).prior == "gradient"


def test_a_tiled_stack_has_an_uncertainty_and_a_line_has_no_resolution():
    stack = exposures(40, 20, 4)
    result = super_resolve(stack, 1, PSF, prior="fluorescence", axes=(0, 1, 2), tile_size=32)
    assert (result.uncertainty.compute() > 0).all()
    assert "could not be measured" in str(super_resolve(stack[0, 5], axes=(0,)).resolution)


def test_noise_is_dimmed_and_points_are_not():
    image, sites = point_field((96, 96), LENS, (0.08, 0.08), 100)
    result = super_resolve(image, 1, LENS, pixel_size=0.08, mu=3)
    kept = standing_out(result.image, result.uncertainty, result.settings, 0) / result.image
    assert kept[tuple(np.round(sites).astype(int).T)].min() > 0.99
    assert np.median(kept) == pytest.approx(0.2) and (kept[:4] > 0.9).mean() < 0.01


@pytest.mark.parametrize(
    ("prior", "factor", "peak"), [("gradient", 2, 30), ("tv", 1, 200), ("fluorescence", 2, 100)]
)
def test_the_resolution_is_the_width_of_real_points(prior, factor, peak):
    image, sites = point_field((110, 110), LENS, (0.08, 0.08), peak)
    result = super_resolve(image, factor, LENS, prior=prior, pixel_size=0.08)
    found = result.resolution
    assert found.unit == "um" and "nm" in str(found)
    np.testing.assert_allclose(found.after, real_widths(result, sites), rtol=0.2)
    np.testing.assert_allclose(found.before, 0.51 * 0.52 / 1.4, rtol=0.1)
    assert found.pairs[0] == pytest.approx(0.61 * 0.52 / 1.4, rel=0.1)  # Rayleigh's distance
    assert found.pairs[1] > found.after[-1]


def test_the_resolution_has_a_figure_for_each_channel_and_axis():
    rng, scene = np.random.default_rng(0), np.zeros((2, 16, 48, 48))
    scene[:, 8, 10::14, 10::14] = 3e4
    sigmas = (1.5, 1, 1), (1, 1.5, 2)
    stack = through_camera(5 + np.array(list(map(ndimage.gaussian_filter, scene, sigmas))), rng)
    given = {"axes": (1, 2, 3), "pixel_size": (300, 100, 100), "unit": "nm"}
    found = super_resolve(stack, 1, list(map(GaussianPSF, sigmas)), **given).resolution
    np.testing.assert_allclose(found.before, 2.4 * np.multiply(sigmas, (300, 100, 100)), rtol=0.1)
    assert np.isfinite(found.after).all() and "Channel 1" in str(found) and "in z" in str(found)


@pytest.mark.parametrize(("prior", "mu"), [("gradient", 100), ("auto", "whiteness")])
@pytest.mark.parametrize("photons", [0.3, 50])
def test_no_gain_is_claimed_on_pure_noise(prior, mu, photons):
    noise = np.random.default_rng(0).poisson(photons, (80, 80))
    found = super_resolve(noise, 1, PSF, prior=prior, mu=mu).resolution
    assert np.isinf(found.after).all() and np.isinf(found.pairs[1]) and "no gain" in str(found)


def test_the_methods_say_what_ran_and_cite_only_that():
    image = exposures(40, 64, 1)[0]
    photons = super_resolve(image, 1, LENS, prior="auto", mu="gcv", pixel_size=0.06).methods
    for words in (
        "photon and read noise",
        "cross-validation",
        "Golub",
        "Snyder",
        "Gibson",
        "NA 1.4",
    ):
        assert words in photons
    assert "Gaussian noise" not in photons and "whiteness" not in photons.split("References")[0]
    plain = super_resolve(image, 2, "auto").methods
    for words in ("Gaussian noise", "Pragliola", "Zhao", "estimated from the image", "2 times"):
        assert words in plain
    assert "Snyder" not in plain and "Gibson" not in plain


def test_the_methods_name_the_solver_that_ran_and_a_blur_that_was_estimated_before():
    light = ndimage.gaussian_filter(8.0 * data.camera()[100:164, 200:264], 1)
    image = np.random.default_rng(0).poisson(light)
    gaps = np.where(np.eye(64), np.nan, image)
    cases = [
        (image, {}, "in closed form"),
        (image, {"floor": 0}, "by ADMM"),
        (image, {"noise": PhotonNoise(1)}, "by conjugate gradients"),
        (gaps, {}, "by conjugate gradients"),
    ]
    for pixels, given, words in cases:
        said = super_resolve(pixels, **given).methods
        assert words in said and ("closed form" in said) == ("closed" in words)
    assert "estimated" not in said
    assert "estimated" in super_resolve(image, 2, estimate_psf(image)).methods


@pytest.mark.parametrize("prior", ["fluorescence", "gradient"])
@pytest.mark.usefixtures("hasty")
def test_a_blur_that_was_replaced_is_named_and_outlasts_a_new_mu(prior):
    rng, scene = np.random.default_rng(0), np.zeros((16, 40, 40))
    scene[tuple(rng.integers(2, n - 2, 25) for n in scene.shape)] = 8000
    stack = through_camera(ndimage.gaussian_filter(scene, (1, 0.8, 0.8)), rng)  # it has no haze
    settings = Settings(1, LENS, prior, axes=(0, 1, 2), pixel_size=(0.2, 0.08, 0.08))
    result = restore(stack, settings)
    assert ("a confocal PSF" if prior == "fluorescence" else "in-focus part") in result.methods
    fit = fits_of(result).item()
    dragged = restore(stack, settings, fits=np.array(fit.with_mu(0.8 * fit.mu))).image
    assert 0.7 < dragged.max() / result.image.max() < 1.02
    again = {"prior": prior, "mu": 0.8 * fit.mu, "axes": (0, 1, 2)}
    repeated = super_resolve(stack, 1, result.psf, **again).image
    assert np.abs(repeated - dragged).max() < 0.05 * dragged.max()
