"""Guides and decorrelated colours, on scenes whose truth is known."""

import pickle

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from napari_rwpsr import Cancelled, GaussianPSF, KernelPrior, SatellitePSF, super_resolve
from napari_rwpsr.core.api import restore
from napari_rwpsr.core.priors.table import PRIORS
from napari_rwpsr.core.run.result import fits_of
from napari_rwpsr.core.run.settings import Settings

PSF = SatellitePSF(0.3)
TRUTH = np.moveaxis(data.astronaut()[60:252:2, 130:322:2], -1, 0).astype(float)
PAN = TRUTH.mean(0)


def observe(fine, psf=PSF, factor=2, noise=0.0):
    kernel = Settings(factor, psf).kernel()
    blurred = ndimage.convolve(fine, kernel.reshape((1,) * (fine.ndim - 2) + kernel.shape))
    rows, columns = (n // factor for n in fine.shape[-2:])
    low = blurred.reshape(*fine.shape[:-2], rows, factor, columns, factor).mean((-3, -1))
    return low + noise * np.random.default_rng(0).normal(size=low.shape)


BANDS = observe(TRUTH, noise=0.3)


def run(bands=BANDS, **options):
    return super_resolve(bands, 2, options.pop("psf", PSF), channel_axis=0, **options)


def error(image, where=...):
    return np.sqrt(np.mean((image - TRUTH[: len(image)])[:, where] ** 2))


@pytest.mark.parametrize("prior", [*(p for p in PRIORS if p != "auto"), KernelPrior()], ids=str)
def test_a_guide_helps_every_prior(prior):
    guided = run(BANDS[:1], prior=prior, guides=PAN)
    assert error(guided.image) < 0.85 * error(run(BANDS[:1], prior=prior).image)
    assert guided.explained[0] > 0.8


def test_the_residual_is_that_of_the_result_and_small():
    result = run(guides=PAN)
    np.testing.assert_allclose(result.residual, observe(result.image) - BANDS, atol=1e-3)
    assert result.residual.std() < 0.03 * BANDS.std()


def test_units_and_the_order_of_axes_do_not_matter():
    expected = run(guides=[PAN]).image
    turned = super_resolve(1e-9 * BANDS.T + 1e-6, 2, PSF, axes=(1, 0), guides=(5 - 1e12 * PAN).T)
    np.testing.assert_allclose((turned.image.T - 1e-6) * 1e9, expected, atol=0.05)


@pytest.mark.parametrize("side", [8, 16, 48])
def test_an_unrelated_guide_changes_nothing(side):
    bands, rng = BANDS[:, :side, :side], np.random.default_rng(side)
    alone = run(bands).image
    noise, other = rng.normal(size=(4, 2 * side, 2 * side)), data.grass()[: 2 * side, : 2 * side]
    for guides in (noise, other, 0 * other, np.nan * other):
        result = run(bands, guides=guides)
        np.testing.assert_array_equal(result.image, alone)
        assert not result.explained.any()
        assert "explain none" in result.warnings[0]


def test_one_band_that_the_guides_do_not_explain_is_a_note():
    bands = np.stack([BANDS[0], data.grass()[: BANDS.shape[1], : BANDS.shape[2]]])
    result = run(bands, guides=PAN)
    assert result.explained[0] > 0 and result.explained[1] == 0
    assert "without them" in result.notes[-1] and "guides" not in " ".join(result.warnings)


def test_a_shift_is_measured_removed_and_reported():
    moved = ndimage.shift(PAN, (0.6, -0.4), order=5, mode="reflect")
    result = run(guides=moved)
    assert result.guide_shift == pytest.approx((-0.6, 0.4), abs=0.08)
    assert "moved by" in result.method
    assert error(result.image) < 0.6 * error(run().image)


@pytest.mark.parametrize("value", [np.nan, 0, 2000])
def test_gaps_and_clouds_in_a_guide_do_not_print(value):
    cloud = np.hypot(*(np.indices(PAN.shape) - 45)) < 14
    result, alone = run(guides=np.where(cloud, value, PAN)).image, run().image
    near = ndimage.binary_dilation(cloud, iterations=3)
    assert error(result, near) < 1.1 * error(alone, near)
    assert error(result, ~near) < 0.7 * error(alone, ~near)


def test_missing_data_stay_missing_and_the_floor_holds():
    bands = BANDS.copy()
    bands[0, 10:14, 20:30] = -9999
    result = run(bands, guides=PAN, nodata=-9999, floor=40)
    np.testing.assert_array_equal(np.isnan(result.image[:, ::2, ::2]), bands == -9999)
    assert np.nanmin(result.image) == 40
    np.testing.assert_allclose(result.residual[1], observe(result.image[1]) - bands[1], atol=1e-3)


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_tiles_equal_the_whole_and_can_be_sent_away(boundary):
    truth = data.astronaut()[:256, 200:264, :2].transpose(2, 0, 1).astype(np.float32)
    bands, options = observe(truth, noise=1), {"guides": truth.sum(0), "boundary": boundary}
    whole, lazy = run(bands, **options), run(da.from_array(bands), tile_size=48, **options)
    assert lazy.image.npartitions > 1
    np.testing.assert_allclose(pickle.loads(pickle.dumps(lazy.image)), whole.image, atol=0.05)
    np.testing.assert_allclose(lazy.residual, whole.residual, atol=0.05)
    assert len(pickle.dumps(fits_of(lazy))) < 50_000


def test_given_fits_repeat_the_run_at_another_mu():
    first = run(guides=PAN)
    fits = np.array([fit.with_mu(3.0) for fit in fits_of(first)])
    again = restore(BANDS, first.settings, guides=PAN, fits=fits)
    np.testing.assert_allclose(again.image, run(guides=PAN, mu=3.0).image, atol=1e-6)


def test_a_lopsided_blur_a_series_and_an_alpha():
    kernel = np.array([[0, 0, 0], [0, 3, 2], [0, 1, 0.0]]) / 6
    bands = np.concatenate([observe(TRUTH[:1], kernel, noise=0.3), np.ones_like(BANDS[:1])])
    series = np.stack([bands, bands])
    result = super_resolve(series, 2, kernel, channel_axis=1, alpha=True, guides=PAN)
    assert error(result.image[1, :1]) < 0.6 * error(run(bands[:1], psf=kernel).image)
    assert (result.image[:, 1] == 1).all()


def test_the_network_learns_what_linear_gains_cannot(monkeypatch):
    guide = data.camera()[100:356, 130:386].astype(np.float32)
    truth = np.abs(guide - 110)
    band = observe(truth, noise=0.1)
    linear = super_resolve(band, 2, PSF, guides=guide).image
    monkeypatch.setattr(PRIORS["gradient"], "learns_from_bands", True)
    parameters = super_resolve(band, 2, PSF, guides=guide).image
    assert np.std(parameters - truth) < 0.95 * np.std(linear - truth)


def test_guides_off_the_grid_are_refused_and_a_run_can_be_stopped():
    with pytest.raises(ValueError, match="96 × 96"):
        run(guides=PAN[:-1])

    def stop(fraction, step):
        if step == "Injecting detail":
            raise Cancelled

    with pytest.raises(Cancelled):
        run(guides=PAN, progress=stop)


class TestColours:
    blur = GaussianPSF(0.5)
    noisy = observe(TRUTH, blur, noise=12)

    def run(self, bands=noisy, **options):
        return run(bands, psf=self.blur, prior="tv", **options)

    def test_colours_help_each_other_also_in_tiles(self):
        bands = self.noisy.copy()
        bands[1, 5, 5] = np.nan
        mixed = self.run(bands, colours=True)
        np.testing.assert_array_equal(np.isnan(mixed.image[:, ::2, ::2]), np.isnan(bands))
        assert error(mixed.image, np.s_[20:]) < 0.97 * error(self.run(bands).image, np.s_[20:])
        lazy = self.run(da.from_array(bands), colours=True)
        np.testing.assert_allclose(lazy.image, mixed.image, atol=0.5)

    def test_unlabelled_channels_and_fixed_mu_are_never_mixed(self):
        for options in ({}, {"colours": True, "mu": 0.5}):
            alone = super_resolve(self.noisy[1], 2, self.blur, prior="tv", **options).image
            np.testing.assert_allclose(self.run(**options).image[1], alone, atol=0.05)

    def test_a_dragged_mu_gives_what_the_same_fixed_mu_gives(self):
        mixed = self.run(colours=True)
        fits = fits_of(mixed).copy()
        fits[1] = fits[1].with_mu(0.5)
        dragged = restore(self.noisy, mixed.settings, fits=fits)
        fixed = self.run(colours=True, mu=["whiteness", 0.5, "whiteness"])
        np.testing.assert_array_equal(dragged.image, fixed.image)

    def test_unlike_channels_are_not_mixed(self):
        stains = observe(np.stack([PAN, PAN[::-1, ::-1]]), self.blur, noise=3)
        assert "decorrelated" not in self.run(stains, colours=True).method


def test_a_guided_result_that_rings_is_warned_of():
    assert not run(guides=PAN).warnings
    assert "ringing" in run(guides=PAN, psf=GaussianPSF(2.0), mu=1e7).warnings[0]


def test_each_band_has_its_own_shift_and_mtf_and_names_them():
    moved = observe(ndimage.shift(TRUTH[1], (0.8, 0), mode="reflect"), SatellitePSF(0.15))
    both = run(np.stack([BANDS[0], moved]), guides=PAN, refine_psf=True)
    alone = run(moved[np.newaxis], guides=PAN, refine_psf=True)
    np.testing.assert_array_equal(both.image[1], alone.image[0])
    assert alone.guide_shift == pytest.approx((0.8, 0), abs=0.08)
    assert [note[:9] for note in both.notes if "MTF" in note] == ["Channel 0", "Channel 1"]


def test_a_guided_result_offers_no_uncertainty_and_its_verdict_points_to_none():
    result = run(BANDS[:1] + np.random.default_rng(1).normal(0, 3, (48, 48)), guides=PAN)
    assert "inferred" in result.verdict and "uncertainty" not in result.verdict
    with pytest.raises(ValueError, match="no uncertainty"):
        result.uncertainty  # noqa: B018
