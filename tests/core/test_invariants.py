import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from napari_rwpsr import GaussianPSF, super_resolve
from napari_rwpsr.core.priors.table import PRIORS
from napari_rwpsr.core.support.threads import product

PSF = GaussianPSF(0.7)
priors = st.sampled_from(["gradient", "laplacian", "adaptive", "tv"])


@st.composite
def images(draw):
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    shape = draw(st.tuples(st.integers(24, 48), st.integers(24, 48)))
    image = ndimage.gaussian_filter(rng.normal(size=shape).cumsum(0).cumsum(1), 0.8)
    image = image / np.ptp(image) + rng.normal(0, 0.02, shape)
    if draw(st.booleans()):
        image[5:9, 3:12] = np.nan
    return image.astype(np.float32)


def same(one, other, tolerance=2e-3):
    np.testing.assert_allclose(one, other, rtol=0, atol=tolerance)


@given(images(), priors, st.sampled_from([0, 1]), st.integers(1, 3))
def test_flips(image, prior, axis, factor):
    flipped = super_resolve(np.flip(image, axis), factor, PSF, prior=prior).image
    same(np.flip(flipped, axis), super_resolve(image, factor, PSF, prior=prior).image)


@given(images(), priors)
def test_transposes(image, prior):
    turned = super_resolve(image.T, (3, 2), GaussianPSF((0.4, 0.7)), prior=prior).image
    same(turned.T, super_resolve(image, (2, 3), GaussianPSF((0.7, 0.4)), prior=prior).image)


@given(images(), priors, st.floats(-500, 500))
def test_offsets(image, prior, offset):
    moved = super_resolve(image + np.float32(offset), 2, PSF, prior=prior).image
    same(moved - offset, super_resolve(image, 2, PSF, prior=prior).image)


@settings(max_examples=30)
@given(images(), st.sampled_from(list(PRIORS)), st.integers(-20, 20), st.sampled_from([1, -1]))
def test_gains(image, prior, exponent, sign):
    # Light has one sign.
    gain = (1 if prior in ("fluorescence", "richardson-lucy") else sign) * 10.0**exponent
    scaled = super_resolve(image * np.float32(gain), 2, PSF, prior=prior)
    plain = super_resolve(image, 2, PSF, prior=prior)
    same(scaled.image / np.float32(gain), plain.image)
    assert scaled.noise_std / abs(gain) == pytest.approx(plain.noise_std, rel=1e-2)


@pytest.mark.parametrize("exponent", [-20, 20])
def test_gains_under_photon_noise(scene, exponent):
    counts = np.random.default_rng(0).poisson(80 * scene[:96, :96]).astype(np.float32)
    gain = np.float32(10.0**exponent)
    scaled = super_resolve(counts * gain, 2, PSF, noise="poisson").image
    same(scaled / gain, super_resolve(counts, 2, PSF, noise="poisson").image, 0.2)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("value", [0, 40000, -1e-12])
def test_a_constant_comes_back_constant(prior, value):
    result = super_resolve(np.full((9, 12), value, np.float32), 3, prior=prior)
    assert (result.image == np.float32(value)).all()
    assert not result.residual.any()
    assert "constant" in result.warnings[0]


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (2, 2), (3, 40), (24, 24)])
def test_a_square_on_zeros_and_tiny_images_stay_finite(prior, shape):
    image = np.zeros(shape, np.float32)
    image[shape[0] // 3 : shape[0] // 2 + 1, shape[1] // 3 : shape[1] // 2 + 1] = 1
    result = super_resolve(image, prior=prior)
    assert np.isfinite(result.image).all()
    assert np.abs(result.image).max() < 5
    assert np.isfinite([result.mu, result.noise_std]).all()


@pytest.mark.parametrize("factor", [1, 2, 3, 4])
@pytest.mark.parametrize("size", [40, 41])
@pytest.mark.parametrize("sampling", ["area", "point"])
def test_a_spot_keeps_its_position(factor, size, sampling):
    rows, columns = np.indices((size, size))
    spot = np.exp(-((rows - 19.3) ** 2 + (columns - 21.0) ** 2) / 4.5)
    result = super_resolve(spot, factor, PSF, sampling=sampling)
    shift = -(factor - 1) / (2 * factor) if sampling == "area" else 0
    found = np.array(ndimage.center_of_mass(result.image)) / factor + shift
    np.testing.assert_allclose(found, (19.3, 21.0), atol=0.01)
    assert result.settings.origin_shift == (shift, shift)


@pytest.mark.parametrize("sampling", ["area", "point"])
def test_a_blurred_ramp_does_not_ring_at_the_borders(sampling):
    ramp = np.tile(np.linspace(0, 1, 160), (160, 1))
    truth, image = oracles.degrade(ramp, oracles.gaussian(1.5), 2, 0.002)
    result = super_resolve(image, 2, oracles.gaussian(1.5), sampling=sampling)
    assert np.abs(result.image - truth).max() < 0.03


@pytest.mark.parametrize(
    "dtype", ["?", "u1", "i1", "<u2", ">u2", ">i4", "i8", "u8", "f2", ">f4", ">f8"]
)
def test_every_type_gives_the_same_numbers(scene, dtype):
    values = np.round(scene[:32, :32] * 120) if dtype != "?" else scene[:32, :32] > 0.6
    image = values.astype(dtype)
    before = image.copy()
    result = super_resolve(image, mu=30).image
    assert result.dtype == (np.float64 if dtype == ">f8" else np.float32)
    same(result, super_resolve(values.astype(float), mu=30).image, 1e-3)
    np.testing.assert_array_equal(image, before)


def test_uint16_keeps_its_units_and_is_not_clipped():
    image = np.zeros((32, 32), np.uint16)
    image[12:20, 12:20] = 40000
    result = super_resolve(image, 2, PSF, mu=1000).image
    assert result.mean() == pytest.approx(image.mean(), rel=1e-5)
    assert result.min() < 0
    assert result.max() > 40000


@given(st.integers(1, 700), st.integers(1, 90), st.integers(1, 900), st.booleans())
def test_a_product_in_pieces_is_the_product(rows, inner, columns, stacked):
    rng = np.random.default_rng(rows)
    left, right = rng.random((rows, inner)), rng.random((2, inner, columns))
    right = right if stacked else right[0] * 1j
    np.testing.assert_allclose(product(left, right), left @ right)
