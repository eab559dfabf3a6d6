from functools import reduce

import numpy as np
import pytest
import tifffile
from benchmarks.blur_volumes import bar_correlations, bead_widths, fitted_sigma
from scipy import ndimage, special

from napari_rwpsr import Cancelled, GaussianPSF, MeasuredPSF, MicroscopePSF, super_resolve
from napari_rwpsr.core.psf.base import Grid


def photographed(shape, centre, sigma):
    """A Gaussian of unit sum, integrated over each pixel."""
    axes = zip(shape, centre, np.broadcast_to(sigma, len(shape)), strict=True)
    parts = (np.diff(special.ndtr((np.arange(n + 1) - 0.5 - at) / s)) for n, at, s in axes)
    return reduce(np.multiply.outer, parts)


def is_symmetric(kernel):
    return all(np.array_equal(kernel, np.flip(kernel, axis)) for axis in range(kernel.ndim))


@pytest.mark.parametrize("factor", [1, 2, 3])
@pytest.mark.parametrize(
    "image",
    [
        photographed((4, 4), (1.5, 1.5), 0.8),
        photographed((5, 5), (2, 2), 0.8),
        photographed((21, 24), (6.3, 15.6), 1.2),
        photographed((21, 24), (6, 9), 1.0) + 0.5 * photographed((21, 24), (7, 10.5), 1.0),
    ],
    ids=["4x4", "5x5", "off centre", "lopsided"],
)
def test_a_measured_psf_shifts_nothing(image, factor):
    spot = photographed((40, 40), (19, 21), 2.0)
    result = super_resolve(spot, factor, MeasuredPSF(image), mu=100).image
    centre = (np.array(ndimage.center_of_mass(result)) + 0.5) / factor - 0.5
    np.testing.assert_allclose(centre, (19, 21), atol=0.01)


@pytest.mark.parametrize("size", [16, 33])
def test_the_psf_may_be_as_large_as_the_image_or_larger(size):
    kernel = photographed((size, size), (size // 2,) * 2, 2.0)
    sharp = photographed((16, 16), (7, 8), 1.5)
    blurred = ndimage.convolve(sharp, kernel)
    for psf in (kernel, MeasuredPSF(kernel)):
        result = super_resolve(blurred, 1, psf, mu=1e4).image
        assert np.linalg.norm(result - sharp) < 0.5 * np.linalg.norm(blurred - sharp)


@pytest.mark.parametrize("sampling", ["area", "point"])
@pytest.mark.parametrize("factor", [1, 2, 4])
@pytest.mark.parametrize("own_nm", [30, 50, 100, 130])
def test_it_is_resampled_by_its_own_scale_and_the_pixel_counts_once(own_nm, factor, sampling):
    psf = MeasuredPSF(photographed((61, 61), (28.3, 31), 150 / own_nm), own_nm, "nm")
    taps = psf.kernel(Grid((factor, factor), sampling, (0.1, 0.1))).sum(1)
    if sampling == "area":
        taps = np.convolve(taps, np.full(factor, 1 / factor))
    frequency = np.array([0.1, 0.2])  # cycles per input pixel
    response = np.abs(np.exp(2j * np.pi * np.outer(frequency / factor, range(len(taps)))) @ taps)
    optics = np.exp(-2 * (np.pi * 1.5 * frequency) ** 2)
    np.testing.assert_allclose(response, optics * np.sinc(frequency), atol=0.005)


def test_a_psf_on_the_output_grid_is_kept_as_it_is():
    kernel = np.eye(7) / 7
    np.testing.assert_allclose(MeasuredPSF(kernel).kernel(Grid((1, 1))), kernel, atol=1e-9)


@pytest.mark.parametrize("noise", [0, 3])
def test_a_camera_offset_is_removed(noise):
    clean = photographed((64, 64), (30.4, 33), 1.5)
    image = 100 + 20_000 * clean + np.random.default_rng(0).normal(0, noise, clean.shape)
    kernel = MeasuredPSF(image.round().astype(np.uint16)).kernel(Grid((1, 1)))
    assert max(kernel.shape) <= 19
    expected = photographed(kernel.shape, np.array(kernel.shape) // 2, 1.5)
    assert np.abs(kernel - expected).max() < 0.02 * expected.max()


@pytest.mark.parametrize("height", [60, 50_000])
def test_a_hot_pixel_is_not_part_of_the_blur(height):
    image = 2000 * photographed((41, 41), (20, 20), 1.5)
    image += np.random.default_rng(0).normal(100, 1, image.shape)
    image[3, 4] += height
    kernel = MeasuredPSF(image).kernel(Grid((1, 1)))
    assert max(kernel.shape) <= 19
    np.testing.assert_allclose(fitted_sigma(kernel), np.sqrt(1.5**2 + 1 / 12), rtol=0.03)


def test_a_widefield_stack_is_centred_on_its_focus():
    grid = Grid((1, 1, 1), "area", (0.2, 0.1, 0.1))
    whole = MicroscopePSF(1.2, 500, 1.33).kernel(grid)
    kernel = MeasuredPSF(whole[len(whole) // 2 - 7 :]).kernel(grid)
    z, y, x = np.array(kernel.shape) // 2
    assert kernel[z, y, x] == kernel.max()
    assert kernel[z - 1, y, x] == pytest.approx(kernel[z + 1, y, x], rel=0.05)


@pytest.mark.parametrize("factor", [1, 2, 3])
def test_symmetry_is_kept_exactly_and_imposed_only_on_request(factor):
    grid = Grid((factor, factor))
    for shape, centre in [((8, 9), (3.5, 4)), ((30, 30), (11, 17.3))]:
        image = photographed(shape, centre, 1.4).astype(np.float32)
        assert is_symmetric(MeasuredPSF(image).kernel(grid))
    tilted = ndimage.gaussian_filter(np.pad(np.eye(5), 6), 1)
    assert not is_symmetric(MeasuredPSF(tilted).kernel(grid))
    assert is_symmetric(MeasuredPSF(tilted, symmetrise=True).kernel(grid))


def bead_stack(peak, **optics):
    """A widefield bead with photon and read noise, on a camera's offset, and its truth."""
    grid = Grid((1, 1, 1), "area", (0.2, 0.1, 0.1))
    whole = MicroscopePSF(1.2, 520, "oil", **optics).kernel(grid)
    z, y, x = np.array(whole.shape) // 2
    truth = whole[z - 10 : z + 11, y - 32 : y + 33, x - 32 : x + 33].clip(0)
    rng = np.random.default_rng(0)
    return rng.poisson(peak * truth / truth.max()) + rng.normal(100, 3, truth.shape), truth


WITH_HAZE = Grid((1, 1, 1), shape=(21, 64, 64))


@pytest.mark.parametrize("peak", [1000, 20_000])
def test_a_noisy_bead_keeps_its_haze_and_the_instant_solver(peak):
    image, truth = bead_stack(peak)
    kernel = MeasuredPSF(image).kernel(WITH_HAZE)
    assert is_symmetric(kernel)
    kernel = np.pad(
        kernel, [((n - m) // 2,) * 2 for n, m in zip(truth.shape, kernel.shape, strict=True)]
    )
    truth, noisy = truth / truth.sum(), (image - 100) / (image - 100).sum()
    np.testing.assert_allclose(kernel.sum((1, 2)), truth.sum((1, 2)), rtol=0.15)
    assert np.abs(kernel - truth).sum() < 0.6 * np.abs(noisy - truth).sum()


def test_a_noisy_bead_keeps_its_true_asymmetry():
    kernel = MeasuredPSF(bead_stack(5000, sample_index="water", depth_um=3)[0]).kernel(WITH_HAZE)
    mirrors = [np.array_equal(kernel, np.flip(kernel, axis)) for axis in range(3)]
    assert mirrors == [False, True, True]


def test_haze_that_the_frame_cuts_off_does_not_ring():
    psf = MeasuredPSF(bead_stack(1)[1], (0.2, 0.1, 0.1), background=0)
    light = psf.kernel(Grid((1, 1, 1), "area", (0.15, 0.1, 0.1), (9, 9, 9))).sum((1, 2))
    assert light.min() > 0.7 * light.max()


def test_a_real_bead_loses_its_uneven_background_but_not_its_cone(data_dir):
    image = tifffile.imread(data_dir / "stacks/measured_psf_na085.tif")
    kernel = MeasuredPSF(image).kernel(WITH_HAZE)
    light = kernel.sum((1, 2))
    assert max(kernel.shape) < 140 and light.min() > 0.85 * light.max()


def test_unusable_images_are_refused():
    spot = photographed((9, 9), (4, 4), 1.0)
    noise = np.random.default_rng(0).normal(100, 3, (40, 40))
    for image in (np.zeros((5, 5)), np.ones((5, 5)), noise):
        with pytest.raises(ValueError, match="no bright spot"):
            MeasuredPSF(image)
    with pytest.raises(ValueError, match="NaN"):
        MeasuredPSF(spot * np.nan)
    with pytest.raises(ValueError, match="2 axes but there are 3"):
        MeasuredPSF(spot).kernel(Grid((1, 1, 1)))
    with pytest.raises(ValueError, match="pixel size"):
        MeasuredPSF(spot, 0.05).kernel(Grid((2, 2)))


def test_a_box_needs_its_background_stated():
    kernel = MeasuredPSF(np.ones((3, 3)), background=0).kernel(Grid((1, 1)))
    np.testing.assert_allclose(kernel, np.full((3, 3), 1 / 9))


def bead_field(shape, centres, sigma, seed=0):
    rng = np.random.default_rng(seed)
    light = sum(rng.uniform(0.6, 1) * photographed(shape, at, sigma) for at in centres)
    return 100.0 + rng.poisson(20 + 1500 * light / light.max())


def test_beads_are_averaged_without_clumps_neighbours_or_hot_pixels():
    rng = np.random.default_rng(1)
    single = [np.array(at) * 40 + 25 + rng.random(2) for at in np.ndindex(3, 3)]
    others = [(145, 30), (147, 34), (145, 80), (145, 87), (1, 140)]
    image = bead_field((170, 170), single + others, (2.0, 1.5))
    image[100, 150] = 9000
    image[60, 150] = np.nan
    kernel = MeasuredPSF.from_beads(image).kernel(Grid((1, 1)))
    expected = photographed(kernel.shape, np.array(kernel.shape) // 2, (2.0, 1.5))
    assert np.abs(kernel - expected).max() < 0.03 * expected.max()


def test_beads_in_a_volume_keep_their_voxel_size():
    image = bead_field((24, 60, 60), [(11.2, 15.5, 14), (12.7, 42, 44.4)], (2.0, 1.5, 1.5))
    grid = Grid((1, 2, 2), "area", (0.3, 0.1, 0.1))
    kernel = MeasuredPSF.from_beads(image, (300, 100, 100), "nm", symmetrise=True).kernel(grid)
    assert is_symmetric(kernel)
    expected = fitted_sigma(GaussianPSF((2.0, 1.5, 1.5)).kernel(grid))
    np.testing.assert_allclose(fitted_sigma(kernel), expected, rtol=0.03)


def test_beads_are_counted_and_measured_beside_the_label():
    centres = [np.array(at) * 40 + 25.3 for at in np.ndindex(2, 3)]
    image = bead_field((110, 130), [*centres, (95, 30), (95, 37), (1, 100)], (2.0, 1.5))
    report = MeasuredPSF.from_beads(image, 50, "nm").beads
    assert (report.used, report.rejected, report.unit) == (6, 3, "nm")
    assert report.widths == pytest.approx(50 * 2.355 * np.hypot((2.0, 1.5), 0.29), rel=0.03)
    assert 0 < max(report.spread) < 6
    assert "the label's optics give y 191, x 191 nm" in report.beside(MicroscopePSF(1.4, 520))
    assert "pixels" in str(MeasuredPSF.from_beads(image).beads)


def test_the_beads_own_diameter_is_taken_out():
    rows, columns = np.mgrid[-8:9, -8:9]
    ball = np.sqrt(np.maximum(2.6**2 - rows**2 - columns**2, 0))  # seen from above
    image = ndimage.convolve(bead_field((90, 90), [(25, 25), (65, 60)], (2.0, 2.0)), ball)
    plain, less = (
        fitted_sigma(
            MeasuredPSF.from_beads(image, 30, "nm", diameter_nm=d).kernel(
                Grid((1, 1), "area", (0.03, 0.03))
            )
        )
        for d in (0, 156)
    )
    assert plain.min() > 2.25
    np.testing.assert_allclose(less, 2.02, rtol=0.04)
    with pytest.raises(ValueError, match="wider than their images"):
        MeasuredPSF.from_beads(image, 30, "nm", diameter_nm=1000)
    with pytest.raises(ValueError, match="needs the pixel size"):
        MeasuredPSF.from_beads(image, diameter_nm=100)


def test_a_stack_of_one_plane_has_beads_too():
    image = bead_field((64, 64), [(30, 30)], 2.0)
    flat, stacked = (MeasuredPSF.from_beads(item).image for item in (image, image[None]))
    np.testing.assert_allclose(stacked[0], flat, atol=1e-3)


def test_images_without_usable_beads_are_refused():
    with pytest.raises(ValueError, match="No bead"):
        MeasuredPSF.from_beads(np.random.default_rng(0).normal(100, 3, (64, 64)))
    saturated = np.minimum(bead_field((64, 64), [(30, 30)], 2.0), 255).astype(np.uint8)
    with pytest.raises(ValueError, match="saturated"):
        MeasuredPSF.from_beads(saturated)


def test_averaging_beads_can_be_cancelled():
    def cancel(fraction, step):
        if fraction >= 0.5:
            raise Cancelled

    with pytest.raises(Cancelled):
        MeasuredPSF.from_beads(bead_field((64, 64), [(30, 30)], 2.0), progress=cancel)


def test_real_beads_give_the_widths_of_a_direct_fit(data_dir):
    direct, ours = bead_widths(data_dir)
    np.testing.assert_allclose(ours, direct, rtol=0.05)


def test_the_bars_come_closer_to_the_truth_than_with_richardson_lucy(data_dir):
    *others, ours = bar_correlations(data_dir, ["gradient"], (5, 20)).values()
    assert ours > max(others)
