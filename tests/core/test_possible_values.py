"""Bands at full resolution: their blur, their zero, rings and texture."""

import numpy as np
import pytest
from scipy import ndimage

from napari_rwpsr import SatellitePSF, super_resolve
from napari_rwpsr.core.analysis.experiment import degrade
from napari_rwpsr.core.psf import convolution
from napari_rwpsr.core.run.settings import Settings

LABEL, SHARPENED = SatellitePSF(0.3), SatellitePSF(0.2, half_mtf=1.05)


def town(side=192, seed=0):
    """Textured dark ground with bright roofs and glints."""
    rng = np.random.default_rng(seed)
    scene = 60 * np.exp(0.5 * ndimage.gaussian_filter(rng.normal(size=(side, side)), 1.0))
    roofs = np.zeros((side, side), bool)
    for y, x, height, width in rng.integers((4, 4, 2, 2), (side - 16, side - 16, 12, 12), (25, 4)):
        roofs[y : y + height, x : x + width] = True
    return np.where(roofs, 1500.0, scene), roofs


def observe(scene, psf, factor=4):
    clean = degrade(scene, Settings(factor, psf), 0.0)[1]
    return clean + np.random.default_rng(1).normal(0, 0.5, clean.shape)


@pytest.mark.parametrize("factor", [1, 2, 4])
def test_a_flat_topped_blur_has_both_its_figures(factor):
    taps = Settings(factor, SHARPENED).kernel().sum(0)
    omega = np.array([0.5, 1]) * np.pi / factor
    mtf = convolution.response(taps, [omega], symmetric=True) * convolution.block_response(
        omega, factor
    )
    np.testing.assert_allclose(mtf, (1.05, 0.2), atol=0.02 if factor > 1 else 0.1)
    with pytest.raises(ValueError, match="half_mtf"):
        SatellitePSF(0.3, 0.5)


@pytest.mark.parametrize("true", [SatellitePSF(0.18), SatellitePSF(0.5), SHARPENED], ids=str)
def test_the_blur_is_measured_against_the_guide(true):
    scene, _ = town()
    band = observe(0.7 * scene + 20, true)
    label, measured = (
        super_resolve(band, 4, LABEL, guides=scene, refine_psf=asked) for asked in (False, True)
    )
    assert measured.psf.mtf == pytest.approx(true.mtf, rel=0.15)
    assert (measured.psf.half_mtf or 0) == pytest.approx(true.half_mtf or 0, abs=0.06)
    errors = [np.std(result.image - 0.7 * scene) for result in (label, measured)]
    assert errors[1] < 0.6 * errors[0] and "against the finer bands" in measured.methods


def test_texture_that_only_the_guide_has_is_not_taken_for_blur():
    """As in the short-wave infrared, which lacks much of the visible bands' finest texture."""
    fields = np.random.default_rng(0).normal(size=(3, 192, 192))
    shared, own, texture = (ndimage.gaussian_filter(*one) for one in zip(fields, (2, 2, 1)))  # noqa: B905
    truth, guide = 500 + 400 * (shared + 0.7 * own), shared + 0.3 * texture
    band = observe(truth, LABEL, 2)
    found = super_resolve(band, 2, LABEL, guides=guide, refine_psf=True).psf
    assert found.mtf == pytest.approx(LABEL.mtf, rel=0.15)


def test_without_guides_or_room_the_blur_is_not_measured():
    scene = town()[0][:64, :64]
    small = super_resolve(observe(scene, LABEL), 4, LABEL, guides=scene, refine_psf=True)
    assert small.psf == LABEL and "too small" in small.notes[0]
    with pytest.raises(ValueError, match="against guides"):
        super_resolve(scene, 2, LABEL, refine_psf=True)


@pytest.mark.parametrize("tile_size", [None, 24])
def test_roofs_that_saturate_the_guide_get_no_ring_and_keep_their_light(tile_size):
    scene, roofs = town()
    scene[roofs] *= np.random.default_rng(0).uniform(0.3, 2, scene.shape)[roofs]
    band, guide = observe(scene, LABEL), np.minimum(scene, 600)
    image = np.asarray(super_resolve(band, 4, LABEL, guides=guide, tile_size=tile_size).image)
    around = ndimage.binary_dilation(roofs, iterations=6) & ~roofs
    assert image.min() > 0 and np.quantile(image[around], 0.02) > 2
    assert image.mean() == pytest.approx(band.mean(), rel=0.005)


@pytest.mark.parametrize("prior", ["gradient", "tv"])
def test_a_stated_zero_holds_for_each_band_without_guides_and_without_clipping(prior):
    scene = town(128)[0]
    bands, zeros = np.array([observe(scene, LABEL, 2) + zero for zero in (0, 1000)]), (0, 1000)
    given = {"prior": prior, "channel_axis": 0}
    free, held = (super_resolve(bands, 2, LABEL, zero=one, **given).image for one in (None, zeros))
    assert free[0].min() < 0
    for image, band, zero in zip(held, bands, zeros, strict=True):
        assert image.min() > zero and np.mean(image < zero + 0.5) < 0.002
        assert image.mean() - zero == pytest.approx(band.mean() - zero, rel=0.01)


def test_a_band_with_negative_values_keeps_them():
    scene = town()[0] - 100
    assert np.median(super_resolve(observe(scene, LABEL), 4, LABEL, guides=scene).image) < -30


def test_texture_stays_around_a_car_that_only_the_guide_saw():
    rng = np.random.default_rng(0)
    ground = 500 + 60 * ndimage.gaussian_filter(rng.normal(size=(192, 192)), 1.0)
    guide = ground.copy()
    guide[94:98, 92:100] += 400
    image = super_resolve(observe(ground, LABEL), 4, LABEL, guides=guide).image
    fine, true = (one - ndimage.gaussian_filter(one, 1.2) for one in (image, ground))
    beside = np.s_[84:90, 86:106]
    assert np.sum(fine[beside] * true[beside]) / np.sum(true[beside] ** 2) > 0.5
    assert image[94:98, 92:100].mean() - ground[94:98, 92:100].mean() < 60


def test_a_zero_that_the_pixels_belie_is_named_and_not_used():
    band = observe(town(64)[0], LABEL, 2)
    result = super_resolve(np.array([band, band + 1000]), 2, LABEL, channel_axis=0, zero=1000)
    assert result.warnings[0].startswith("Channel 0: Over a quarter")
    assert result.image[0].mean() == pytest.approx(band.mean(), rel=0.01)
    assert result.image[1].min() > 1000


@pytest.mark.parametrize("guided", [False, True])
def test_a_lake_below_a_false_zero_is_not_lifted(guided):
    scene = 20 * town(128)[0].clip(0, 100) + 600
    scene[20:60, 20:70] = 120
    given = {"zero": 1000, "guides": scene if guided else None}
    image = super_resolve(observe(scene, LABEL, 2), 2, LABEL, **given).image
    assert np.median(image[28:52, 28:62]) == pytest.approx(120, abs=3)


def test_a_fire_that_only_the_band_sees_gets_no_dark_ring():
    ground = 700 + 5 * town(128)[0].clip(0, 100)
    fire, far = np.zeros_like(ground), np.hypot(*(np.indices(ground.shape) - 64))
    fire[64, 64] = 50_000
    band = observe(ground + ndimage.gaussian_filter(fire, 0.7), LABEL, 2)
    image = super_resolve(band, 2, LABEL, guides=ground, prior="adaptive").image
    assert (image / ground)[far < 8].min() > 0.75
    assert (image - ground)[far < 8].sum() == pytest.approx(50_000, rel=0.1)


@pytest.mark.parametrize(
    ("factor", "flaw", "offset"),
    [(2, "ring", 0), (2, "shift", 0), (4, "ring", 0), (2, "shift", -1000)],
)
def test_glints_of_any_colour_get_no_dark_specks(factor, flaw, offset):
    rng = np.random.default_rng(factor)
    covers = np.exp(ndimage.gaussian_filter(rng.normal(size=(3, 192, 192)), (0, 1.5, 1.5)))
    scene = 1000 * np.tensordot(rng.dirichlet(np.ones(3), 5), covers, 1)
    for (y, x), peak in zip([(40, 51), (97, 140), (150, 60)], (6e3, 1e4, 2e4), strict=True):
        scene[:, y : y + 2, x : x + 2] += peak * rng.uniform(0.2, 1, (5, 2, 2))
    truth, guides = scene[0], scene[1:]
    if flaw == "ring":  # as a product's own sharpening leaves
        guides = 1.1 * guides - 0.1 * ndimage.gaussian_filter(guides, (0, 0.7, 0.7))
    else:
        guides = ndimage.shift(guides, (0, 0.2, -0.2), mode="reflect")
    band = observe(truth, LABEL, factor) + offset
    image = super_resolve(band, factor, LABEL, guides=guides, prior="adaptive").image - offset
    assert (image / ndimage.minimum_filter(truth, 3)).min() > 0.8
    assert image.mean() == pytest.approx(truth.mean(), rel=0.002)


def test_dark_water_gets_no_speckle_from_the_noise_of_band_or_guide():
    rng, scene = np.random.default_rng(0), 15 * town(128)[0].clip(0, 100)
    scene[30:90, 30:90] = 20
    band = observe(scene, LABEL, 2) + rng.normal(0, 10, (64, 64))
    guide = scene + 300 + rng.normal(0, 20, scene.shape)
    lake = super_resolve(band, 2, LABEL, guides=guide, zero=0).image[40:80, 40:80]
    assert lake.std() < band[20:40, 20:40].std()
    assert lake.mean() == pytest.approx(20, abs=2)
