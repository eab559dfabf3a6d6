"""The vectorial model, depth, haze, and the modes beyond widefield and confocal."""

import numpy as np
import pytest
from scipy import signal

from napari_rwpsr import MicroscopePSF, super_resolve
from napari_rwpsr.core.priors.table import PRIORS
from napari_rwpsr.core.psf.base import Grid
from napari_rwpsr.core.psf.convolution import is_symmetric

VOLUME = (0, 1, 2)


def draw(psf, *pixel_um, shape=None):
    return psf.kernel(Grid((1,) * len(pixel_um), "area", pixel_um, shape))


def near_focus(kernel, planes, pixels):
    """The xz section from the axis outwards, relative to the origin."""
    z, y, x = (n // 2 for n in kernel.shape)
    return kernel[z - planes : z + planes + 1, y, x : x + pixels] / kernel[z, y, x]


def width(line):
    line = line / line.max()
    sides = line[line.argmax() :], line[line.argmax() :: -1]
    ends = [np.argmax(side < 0.5) for side in sides]
    return sum(np.interp(0.5, s[[n, n - 1]], [n, n - 1]) for s, n in zip(sides, ends, strict=True))


def plane_waves(na, wavelength, immersion, sample, depth, z, x):
    """|E|² of a refracted, linearly polarised beam, summed wave by wave over both angles.

    By reciprocity, its mean over x and y polarisation is the image of a tumbling dipole.
    """
    theta = (np.arange(600)[:, None] + 0.5) / 600 * np.arcsin(na / immersion)
    phi = np.arange(32) * 2 * np.pi / 32
    cos_in, sin_out = np.cos(theta), immersion * np.sin(theta) / sample
    cos_out = np.sqrt(1 - sin_out**2 + 0j)
    t_s = 2 * immersion * cos_in / (immersion * cos_in + sample * cos_out)
    t_p = 2 * immersion * cos_in / (sample * cos_in + immersion * cos_out)
    p = np.stack(np.broadcast_arrays(cos_out * np.cos(phi), cos_out * np.sin(phi), -sin_out))
    s = np.stack([-np.sin(phi), np.cos(phi), 0 * phi])[:, None]
    k = 2 * np.pi / wavelength
    along = np.exp(1j * k * (depth * sample * cos_out - z * immersion * cos_in))
    across = np.exp(1j * k * x[:, None, None] * immersion * np.sin(theta) * np.cos(phi))
    total = 0
    for angle in (phi, phi - np.pi / 2):
        wave = (t_p * np.cos(angle) * p - t_s * np.sin(angle) * s) * cos_in**0.5 * np.sin(theta)
        total += (np.abs(np.einsum("ctp,xtp->cxt", wave, across) @ along) ** 2).sum(0).T
    return total


@pytest.mark.parametrize(
    ("na", "immersion", "sample", "depth"),
    [(1.4, 1.515, 1.515, 0), (1.4, 1.515, 1.33, 0), (1.4, 1.515, 1.33, 3), (0.9, 1.0, 1.33, 6)],
)
def test_the_vectorial_spot_equals_a_direct_sum_of_plane_waves(na, immersion, sample, depth):
    optics = (na, 0.52, immersion, sample, depth)
    search = np.arange(-1, 6, 0.01)
    focus = search[plane_waves(*optics, search, np.zeros(1)).argmax()]
    direct = plane_waves(*optics, focus + 0.15 * np.arange(-8, 9), 0.08 * np.arange(10))
    psf = MicroscopePSF(na, 520, immersion, model="vectorial", sample_index=sample, depth_um=depth)
    found = near_focus(draw(psf, 0.15, 0.08, 0.08), 8, 10)
    np.testing.assert_allclose(found, direct / direct[8, 0], atol=0.02)


@pytest.mark.parametrize(
    ("sample", "depth", "lateral", "axial"),
    [("oil", 0, 210, 507), ("water", 5, 253, 1024), ("water", 10, 272, 1287)],
)
def test_vectorial_widths_match_those_of_psfmodels(sample, depth, lateral, axial):
    psf = MicroscopePSF(1.4, 520, "oil", model="vectorial", sample_index=sample, depth_um=depth)
    kernel = draw(psf, 0.15, 0.07, 0.07)
    z, y, x = (n // 2 for n in kernel.shape)
    assert kernel.argmax() == kernel.size // 2
    assert 70 * width(kernel[z, y]) == pytest.approx(lateral, rel=0.03)
    assert 150 * width(kernel[:, y, x]) == pytest.approx(axial, rel=0.03)


@pytest.mark.parametrize("mode", ["widefield", "confocal", "spinning-disk", "two-photon"])
def test_a_deep_spot_is_lopsided_but_peaks_at_the_origin(mode):
    laser = 900 if mode == "two-photon" else 480

    def axis(depth):
        psf = MicroscopePSF(1.3, 520, "oil", mode, 1, laser, sample_index="water", depth_um=depth)
        return near_focus(draw(psf, 0.05, 0.1, 0.1), 12, 1)[:, 0]

    line = axis(3)
    assert line.argmax() == 12 and abs(line[11] - line[13]) < 0.01
    assert np.abs(line - line[::-1]).max() > 0.03
    np.testing.assert_array_equal(axis(-3), line[::-1])


def test_matched_media_keep_the_instant_solver_at_any_depth():
    psf = MicroscopePSF(1.2, 520, "Water", model="vectorial", sample_index=1.33, depth_um=50)
    assert psf.immersion_index == 1.33 and is_symmetric(draw(psf, 0.3, 0.1, 0.1))


def test_two_photon_is_the_square_of_the_lasers_spot():
    pixel = (0.2, 0.08, 0.08)
    laser = near_focus(draw(MicroscopePSF(1.0, 920, 1.33), *pixel), 8, 10)
    found = near_focus(draw(MicroscopePSF(1.0, 520, 1.33, "two-photon", 1, 920), *pixel), 8, 10)
    np.testing.assert_allclose(found, laser**2, atol=2e-3)


def test_a_light_sheet_multiplies_the_widefield_spot():
    pixel, psf = (0.2, 0.1, 0.1), MicroscopePSF(0.8, 520, 1.33, "light-sheet", sheet_um=2)
    wide = MicroscopePSF(0.8, 520, 1.33)
    sheet = signal.windows.gaussian(17, 2 / 2.3548 / 0.2)[:, None]
    expected = sheet * near_focus(draw(wide, *pixel), 8, 10)
    np.testing.assert_allclose(near_focus(draw(psf, *pixel), 8, 10), expected, atol=2e-3)
    np.testing.assert_array_equal(draw(psf, 0.1, 0.1), draw(wide, 0.1, 0.1))


def test_a_spinning_disk_matches_a_lattice_of_pinholes():
    """Each plane's light, near focus and where the neighbours' crosstalk has taken over."""
    step, diameter, side = 0.06, 1.22 * 0.52 / 1.2, 440  # ten spacings of five diameters
    k = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side, step)] * 2))
    cell = (np.arange(side) + 22) % 44 - 22
    disk = np.fft.fft2(np.clip(diameter / 2 / step - np.hypot.outer(cell, cell) + 0.5, 0, 1))

    def light(z):
        upright = np.sqrt(np.maximum((1.33 / 0.52) ** 2 - k**2, 0))
        spot = np.abs(np.fft.ifft2((k < 1.2 / 0.52) * np.exp(2j * np.pi * z * upright))) ** 2
        return (spot * np.fft.ifft2(np.fft.fft2(spot) * disk).real).sum()

    psf = MicroscopePSF(1.2, 520, 1.33, "spinning-disk")
    found = draw(psf, 0.15, 0.2, 0.2, shape=(41, 80, 80)).sum((1, 2))[40:]
    for plane, tolerance in [(2, 0.03), (4, 0.1), (25, 0.25)]:
        expected = light(0.15 * plane) / light(0)
        assert found[plane] / found[0] == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("fields", [{}, {"sample_index": "water", "depth_um": 2}])
def test_widefield_haze_spans_the_stack_with_equal_light_in_each_plane(fields):
    psf = MicroscopePSF(1.2, 520, "oil", **fields)
    light = psf.kernel(Grid((2, 1, 1), "area", (0.4, 0.2, 0.2), (30, 40, 40))).sum((1, 2))
    np.testing.assert_allclose(light, np.full(119, 1 / 119))


@pytest.mark.parametrize("runs_fluorescence", [False, True])
def test_a_prior_that_runs_fluorescence_gets_that_of_the_whole_stack(
    runs_fluorescence, monkeypatch
):
    monkeypatch.setattr(type(PRIORS["gradient"]), "runs_fluorescence", runs_fluorescence)
    stack, psf = np.random.default_rng(0).random((24, 16, 16)), MicroscopePSF(1.2, 520, "water")
    given = {"axes": VOLUME, "pixel_size": (0.5, 0.3, 0.3), "mu": 100}
    kernel = draw(psf, 0.5, 0.3, 0.3, shape=stack.shape if runs_fluorescence else None)
    expected = super_resolve(stack, 1, kernel, **given).image
    for tile_size in (None, 8):
        found = super_resolve(stack, 1, psf, tile_size=tile_size, **given).image
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_the_haze_of_a_huge_stack_is_bounded(monkeypatch):
    monkeypatch.setattr("napari_rwpsr.core.psf.drawing._HAZE_SAMPLES", 2**20)
    kernel = draw(MicroscopePSF(1.2, 520, "water"), 0.3, 0.2, 0.2, shape=(50, 9000, 9000))
    assert len(kernel) == 99 and kernel.size < 1.1 * 2**20


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"immersion_index": "honey"}, "'water'.* or a number"),
        ({"immersion_index": None, "model": "vectorial"}, "needs immersion_index"),
        ({"model": "exact"}, "model must be one of"),
        ({"depth_um": 5}, "needs sample_index"),
        ({"depth_um": 5000, "sample_index": "water"}, "no focus left"),
        ({"mode": "two-photon"}, "needs the laser's excitation_nm"),
        ({"mode": "light-sheet"}, "needs sheet_um"),
        ({"mode": "spinning-disk", "pinhole_spacing": 250}, "pinhole diameters"),
    ],
)
def test_incomplete_optics_are_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        draw(MicroscopePSF(1.2, 520, **{"immersion_index": "oil"} | fields), 0.3, 0.1, 0.1)


@pytest.mark.parametrize(
    ("given", "field"),
    [
        ({"pinhole_au": 50}, "pinhole_au"),
        ({"immersion_index": "air"}, "na"),
        ({"depth_um": 5}, "sample_index"),
    ],
)
def test_an_error_in_the_optics_names_its_field(given, field):
    with pytest.raises(ValueError, match=field) as raised:
        MicroscopePSF(1.2, 520, **given)
    assert raised.value.field == field
