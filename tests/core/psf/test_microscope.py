import numpy as np
import pytest
from scipy import signal, special

from napari_rwpsr import MicroscopePSF, super_resolve
from napari_rwpsr.core.psf.base import Grid
from napari_rwpsr.core.support.limits import TooLargeError


def draw(psf, *pixel_um):
    return psf.kernel(Grid((1,) * len(pixel_um), "area", pixel_um))


def profile(kernel, axis):
    """From the centre outwards, relative to the centre."""
    line = kernel[
        tuple(slice(n // 2, None) if i == axis else n // 2 for i, n in enumerate(kernel.shape))
    ]
    return line / line[0]


def fwhm(kernel, axis):
    line = profile(kernel, axis)
    below = np.argmax(line < 0.5)
    return 2 * np.interp(0.5, line[[below, below - 1]], [below, below - 1])


def transfer(kernel, axis, cycles_per_pixel):
    taps = np.moveaxis(kernel, axis, 0).reshape(kernel.shape[axis], -1).sum(1)
    offsets = np.arange(len(taps)) - len(taps) // 2
    return np.cos(2 * np.pi * np.outer(cycles_per_pixel, offsets)) @ taps


def airy(radius, na, wavelength):
    v = np.maximum(2 * np.pi * na * radius / wavelength, 1e-9)
    return (2 * special.j1(v) / v) ** 2


def test_widefield_is_airys_pattern():
    line = profile(draw(MicroscopePSF(1.2, 500), 0.01, 0.01), 1)
    radius = 0.01 * np.arange(len(line))
    assert radius[signal.argrelmin(line)[0][0]] == pytest.approx(0.61 * 0.5 / 1.2, abs=0.005)
    np.testing.assert_allclose(line, airy(radius, 1.2, 0.5), atol=1e-3)


@pytest.mark.parametrize("pixel", [(0.05, 0.05), (0.1, 0.03), (0.3, 0.3), (2.0, 2.0)])
def test_widefield_has_airys_transfer_function_however_coarse_the_grid(pixel):
    kernel = draw(MicroscopePSF(1.2, 500), *pixel)
    frequency = np.linspace(0, 0.5, 101)
    for axis in (0, 1):
        s = np.minimum(frequency / pixel[axis] / (2 * 1.2 / 0.5), 1)
        expected = 2 / np.pi * (np.arccos(s) - s * np.sqrt(1 - s * s))
        actual = transfer(kernel, axis, frequency)
        # On a coarse grid only a kernel with negative light could have it exactly.
        np.testing.assert_allclose(actual, expected, atol=0.02 if max(pixel) <= 0.1 else 0.05)
        assert np.all(np.abs(actual[s == 1]) < 1e-3)


@pytest.mark.parametrize("mode", ["widefield", "confocal"])
@pytest.mark.parametrize("pixel", [0.18, 0.35, 0.7])
def test_coarse_pixels_get_no_checkerboard(mode, pixel):
    kernel = draw(MicroscopePSF(1.4, 520, "oil", mode), 0.4, pixel, pixel)
    assert kernel.min() > -1e-3 * kernel.max()
    tail = profile(kernel, 2)[4:]
    assert np.abs(np.diff(tail, 2)).max() < 4e-3


@pytest.mark.parametrize(("na", "index"), [(0.5, 1.0), (1.2, 1.33), (1.4, 1.515)])
@pytest.mark.parametrize(
    ("mode", "lateral", "axial"), [("widefield", 0.51, 0.88), ("confocal", 0.37, 0.64)]
)
def test_volumes_have_the_published_widths(na, index, mode, lateral, axial):
    across, depth = 0.5 / na, 0.5 / (index - np.sqrt(index**2 - na**2))
    psf = MicroscopePSF(na, 500, index, mode, pinhole_au=0)
    kernel = draw(psf, depth / 8, across / 8, across / 8)
    assert fwhm(kernel, 0) / 8 == pytest.approx(axial, rel=0.06)
    assert fwhm(kernel, 2) / 8 == pytest.approx(lateral, rel=0.02)


@pytest.mark.parametrize("pinhole", [0.3, 1.0, 4.0])
def test_confocal_equals_excitation_times_emission_through_the_pinhole(pinhole):
    radius = 0.01 * np.hypot(*np.ogrid[-250:251, -250:251])
    disc = np.clip((pinhole * 0.61 * 0.6 / 1.2 - radius) / 0.01 + 0.5, 0, 1)
    direct = airy(radius, 1.2, 0.48) * signal.fftconvolve(airy(radius, 1.2, 0.6), disc, "same")
    psf = MicroscopePSF(1.2, 600, mode="confocal", pinhole_au=pinhole, excitation_nm=480)
    line = profile(draw(psf, 0.01, 0.01), 0)
    np.testing.assert_allclose(line, profile(direct, 0)[: len(line)], atol=0.01)


@pytest.mark.parametrize("pixel", [(0.2, 0.08, 0.08), (0.5, 0.5, 0.5)])
def test_only_confocal_loses_light_out_of_focus(pixel):
    def planes(mode):
        light = draw(MicroscopePSF(1.2, 500, 1.33, mode), *pixel).sum((1, 2))
        return profile(light, 0)[round(1 / pixel[0])]

    assert planes("widefield") == pytest.approx(1, abs=0.1)
    assert planes("confocal") < 0.15


def test_finer_planes_add_no_blur_along_z():
    psf = MicroscopePSF(1.2, 500, 1.33, "confocal")
    frequency = np.linspace(0, 0.3, 7)
    plain = transfer(psf.kernel(Grid((1, 1, 1), "area", (0.4, 0.1, 0.1))), 0, frequency)
    finer = transfer(psf.kernel(Grid((2, 1, 1), "area", (0.4, 0.1, 0.1))), 0, frequency / 2)
    np.testing.assert_allclose(finer * np.cos(np.pi * frequency / 2), plain, atol=0.02)


@pytest.mark.parametrize("mode", ["widefield", "confocal"])
@pytest.mark.parametrize("pixel", [(0.1, 0.07), (0.3, 0.1, 0.1), (1e6, 1e6, 1e6)])
def test_kernels_are_exactly_symmetric_and_sum_to_one(mode, pixel):
    kernel = draw(MicroscopePSF(1.4, 520, 1.515, mode), *pixel)
    assert kernel.sum() == pytest.approx(1)
    assert all(np.array_equal(kernel, np.flip(kernel, axis)) for axis in range(kernel.ndim))


def test_the_pixel_size_may_come_in_any_unit():
    image, psf = np.random.default_rng(0).random((24, 24)), MicroscopePSF(1.2, 500)
    one = super_resolve(image, 2, psf, pixel_size=0.1, mu=10)
    other = super_resolve(image, 2, psf, pixel_size=100, unit="nm", mu=10)
    np.testing.assert_allclose(one.image, other.image, atol=1e-9)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"na": 63}, "na must be between"),
        ({"wavelength_nm": 0.52}, "nanometres"),
        ({"excitation_nm": 0.488}, "nanometres"),
        ({"immersion_index": 1.0}, "below its immersion_index"),
        ({"pinhole_au": 50}, "Airy units"),
        ({"mode": "sted"}, "mode must be one of"),
    ],
)
def test_mistaken_optics_are_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        MicroscopePSF(**{"na": 1.2, "wavelength_nm": 520} | fields)


def test_nothing_is_assumed_about_the_pixel_or_the_immersion():
    psf = MicroscopePSF(1.2, 520)
    with pytest.raises(ValueError, match="pixel size"):
        super_resolve(np.ones((8, 8)), 2, psf)
    with pytest.raises(ValueError, match="immersion_index"):
        draw(psf, 0.3, 0.1, 0.1)
    with pytest.raises(TooLargeError, match="pixel size"):
        draw(psf, 1e-7, 1e-7)
