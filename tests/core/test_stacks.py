import numpy as np
import oracles
import pytest

from napari_rwpsr import Cancelled, GaussianPSF, super_resolve
from napari_rwpsr.core.api import restore
from napari_rwpsr.core.run.result import fits_of

KERNEL = oracles.gaussian(1.5)


def frames(scene, noises):
    crop = scene[:128, :128]
    return np.array([oracles.degrade(crop, KERNEL, 2, s, seed)[1] for seed, s in enumerate(noises)])


def test_a_stack_is_planes_with_one_mu(scene):
    stack = frames(scene, [0.02] * 3)[:, :32, :32]
    result = super_resolve(stack, 2, KERNEL)
    assert result.image.shape == (3, 64, 64)
    assert result.mu.shape == result.noise_std.shape == result.curve.mu.shape[:1] == (3,)
    assert len(set(result.mu)) == 1
    for plane, image, residual in zip(stack, result.image, result.residual, strict=True):
        alone = super_resolve(plane, 2, KERNEL, mu=result.mu[0])
        np.testing.assert_allclose(image, alone.image, atol=1e-10)
        np.testing.assert_allclose(residual, alone.residual, atol=1e-10)


def test_a_fading_series_is_as_white_as_its_frames(scene):
    steady = np.array([oracles.degrade(scene, KERNEL, 2, 0.02, seed)[1] for seed in range(6)])
    result = super_resolve(steady * np.geomspace(1, 0.05, 6)[:, None, None], 2, KERNEL)
    assert result.mu[0] == pytest.approx(super_resolve(steady, 2, KERNEL).mu[0], rel=0.1)
    assert result.curve.whiteness.min() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("options", [{"channel_axis": 0}, {"share_mu": False}])
def test_channels_and_unshared_frames_get_their_own_mu(scene, options):
    stack = frames(scene, [0.005, 0.05])
    expected = [super_resolve(plane, 2, KERNEL).mu for plane in stack]
    np.testing.assert_allclose(super_resolve(stack, 2, KERNEL, **options).mu, expected)


def test_each_channel_may_have_its_own_psf_and_mu(scene):
    stack, psfs = frames(scene, [0.01, 0.01]), [GaussianPSF(0.4), KERNEL]
    series = np.stack([stack, stack[::-1], stack])
    result = super_resolve(series, 2, psfs, mu=[5, 50], channel_axis=1)
    for channel, mu in enumerate([5, 50]):
        alone = super_resolve(series[:, channel], 2, psfs[channel], mu=mu)
        np.testing.assert_allclose(result.image[:, channel], alone.image)


def test_spatial_axes_may_stand_anywhere_in_any_order():
    volume = np.random.default_rng(0).random((9, 2, 7))
    result = super_resolve(volume, (3, 2), mu=9, axes=(2, 0))
    assert result.image.shape == (18, 2, 21)
    assert result.residual.shape == volume.shape
    np.testing.assert_allclose(result.image[:, 1], super_resolve(volume[:, 1], (2, 3), mu=9).image)


def test_rgba_keeps_colour_and_does_not_sharpen_alpha(scene):
    alpha = np.round(np.linspace(-20, 255, 48).clip(0) * np.ones((48, 1)))
    grey = 255 * frames(scene, [0.01])[0]
    image = np.stack([grey, 0.5 * grey, 0.25 * grey, alpha], -1)
    result = super_resolve(image, 2, axes=(0, 1), alpha=True).image
    np.testing.assert_array_equal(result[..., 3], np.kron(alpha, np.ones((2, 2))))
    np.testing.assert_array_equal(np.isnan(result[..., 0]), result[..., 3] == 0)
    np.testing.assert_allclose(result[..., 0], 4 * result[..., 2], rtol=1e-6)


def test_colours_taken_for_a_spatial_axis_are_pointed_out():
    result = super_resolve(np.random.default_rng(0).random((12, 12, 3)))
    assert any("axes=(-3, -2)" in warning for warning in result.warnings)


@pytest.mark.parametrize("prior", ["gradient", "tv", "patch"])
def test_a_fit_can_be_applied_again_and_at_another_mu(scene, prior):
    image = frames(scene, [0.02])[0]
    first = super_resolve(image, 2, KERNEL, prior=prior)
    np.testing.assert_array_equal(
        restore(image, first.settings, fits=fits_of(first)).image, first.image
    )
    dragged = np.array(fits_of(first).item().with_mu(3 * first.mu))
    fixed = super_resolve(image, 2, KERNEL, prior=prior, mu=3 * first.mu)
    np.testing.assert_allclose(
        restore(image, first.settings, fits=dragged).image, fixed.image, atol=1e-5
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"prior": "auto"},
        {"prior": "tv", "noise": "poisson"},
        {"floor": 0.2},
        {"sampling": "point"},
    ],
)
def test_progress_rises_to_one_and_cancel_stops_the_run(scene, options):
    stack, seen = np.random.default_rng(0).poisson(90 * frames(scene, [0, 0])) / 90, []
    super_resolve(stack, 2, KERNEL, progress=lambda done, step: seen.append(done), **options)
    assert np.diff(seen).min() > -1e-12
    assert (seen[0], seen[-1]) == (0, 1)

    def cancel(done, step):
        if done > 0.5:
            raise Cancelled

    with pytest.raises(Cancelled):
        super_resolve(stack, 2, KERNEL, progress=cancel, **options)


@pytest.mark.parametrize("prior", ["gradient", "adaptive", "tv"])
def test_copies_of_one_frame_get_that_frames_mu(scene, prior):
    frame = frames(scene, [0.02])[0]
    alone, copies = (super_resolve(item, 2, KERNEL, prior=prior) for item in (frame, [frame] * 3))
    assert copies.mu[0] == pytest.approx(alone.mu, rel=1e-3)
    assert copies.curve.whiteness.min() == pytest.approx(alone.curve.whiteness.min(), rel=1e-3)


def test_each_channel_may_have_its_own_prior(scene):
    image = scene[:40, :40] + np.random.default_rng(0).normal(0, 0.02, (2, 40, 40))
    result = super_resolve(image, prior=["laplacian", "adaptive"])
    for channel, prior in enumerate(["laplacian", "adaptive"]):
        alone = super_resolve(image[channel], prior=prior)
        np.testing.assert_allclose(result.image[channel], alone.image)
    with pytest.raises(ValueError, match="prior has 3 entries"):
        super_resolve(image, prior=["tv"] * 3)
