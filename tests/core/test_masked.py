import tracemalloc
from dataclasses import replace

import numpy as np
import oracles
import pytest
from scipy import ndimage

from napari_rwpsr import KernelPrior, super_resolve
from napari_rwpsr.core.model.quadratic import Quadratic
from napari_rwpsr.core.model.regularisers import Smoothness
from napari_rwpsr.core.run.arrays import memory_needed
from napari_rwpsr.core.run.image import make_problem
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.progress import SILENT

KERNEL = oracles.gaussian(1.5)


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
@pytest.mark.parametrize("prior", ["gradient", "laplacian", "identity"])
@pytest.mark.parametrize(("shape", "factors"), [((9, 8), (2, 3)), ((4, 5, 4), (1, 2, 2))])
def test_missing_pixels_equal_a_dense_solve_without_them(boundary, prior, shape, factors):
    rng = np.random.default_rng(0)
    image = np.where(rng.random(shape) < 0.3, np.nan, 2 + rng.random(shape))
    kernel, axes = oracles.gaussian(0.8, len(shape)), tuple(range(len(shape)))
    result = super_resolve(image, factors, kernel, prior=prior, mu=20, boundary=boundary, axes=axes)
    forward = oracles.forward_matrix(kernel, shape, factors, boundary)
    matrix = oracles.prior_matrix(prior, result.image.shape, boundary)
    expected = oracles.dense_solve(forward, matrix, image, 20)
    gaps = np.kron(np.isnan(image), np.ones(factors, bool))
    wanted = np.where(gaps, np.nan, expected.reshape(gaps.shape))
    np.testing.assert_allclose(result.image, wanted, rtol=0, atol=1e-8)
    residual = (forward @ expected).reshape(shape) - image
    np.testing.assert_allclose(result.residual, residual, rtol=0, atol=1e-8)


def test_weighted_pixels_equal_a_dense_solve():
    rng = np.random.default_rng(1)
    image, weights = rng.random((9, 8)), rng.uniform(0.1, 4, (9, 8))
    image[2:4, 3] = np.nan
    problem = replace(make_problem(image, Settings(2, KERNEL)), weights=weights)
    solved = problem.scaling.restore(Quadratic(problem, Smoothness(1)).solve(20.0, SILENT))
    forward = oracles.forward_matrix(KERNEL, image.shape, (2, 2))
    matrix = oracles.prior_matrix("gradient", solved.shape)
    expected = oracles.dense_solve(forward, matrix, image, 20, weights=weights)
    np.testing.assert_allclose(solved.ravel(), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("sides", "sampling"), [((3, 4), "area"), ((1, 1), "point")])
def test_lopsided_models_equal_a_dense_solve_with_unknown_surroundings(sides, sampling):
    rng = np.random.default_rng(2)
    image, kernel, factors = rng.random((6, 5)), rng.random(sides), (1, 2)
    settings = Settings(factors, kernel, mu=20, sampling=sampling)
    grid = make_problem(image, settings).model.basis.shape
    surrounded = np.full(grid, np.nan)
    surrounded[:6, :5] = image
    forward = oracles.forward_matrix(kernel, grid, factors, "periodic", sampling)
    fine = oracles.fine_shape(grid, factors)
    matrix = oracles.prior_matrix("gradient", fine, "periodic")
    expected = oracles.dense_solve(forward, matrix, surrounded, 20).reshape(fine)[:6, :10]
    result = super_resolve(image, factors, kernel, mu=20, sampling=sampling)
    np.testing.assert_allclose(result.image, expected, rtol=0, atol=1e-8)


def test_own_kernels_with_no_reflecting_closed_form_take_the_same_path(scene):
    truth, image = oracles.degrade(scene[:160, :160], KERNEL, 2, 0.01)
    diagonals = KernelPrior([np.diag([1.0, -1]), np.diag([1.0, -1])[::-1], np.array([[0.3, -0.3]])])
    result = super_resolve(image, 2, KERNEL, prior=diagonals)
    plain = super_resolve(image, 2, KERNEL)
    assert oracles.decibels(truth, result.image) > oracles.decibels(truth, plain.image) - 0.3


@pytest.mark.parametrize("factor", [1, 2])
def test_diagonal_motion_on_a_crop_is_near_the_best_mu_and_does_not_ring(scene, factor):
    kernel = np.eye(9)
    truth, image = oracles.degrade(scene[:200, :200], kernel, factor, 0.01)
    result = super_resolve(image, factor, kernel)
    others = (super_resolve(image, factor, kernel, mu=result.mu * 2**k) for k in (-1, 1, 1.5, 2, 3))
    best = max(oracles.decibels(truth, other.image) for other in others)
    assert oracles.decibels(truth, result.image) > best - 1
    error, border = result.image - truth, np.ones(truth.shape, bool)
    border[10:-10, 10:-10] = False
    assert error[border].std() < 1.2 * error[~border].std()


def check_far_from_the_gap(scene, gap, prior):
    truth, image = oracles.degrade(scene, KERNEL, 2, 0.01)
    gap = ndimage.zoom(gap, np.divide(image.shape, gap.shape), order=0)
    far = np.kron(ndimage.distance_transform_edt(~gap) > 3, np.ones((2, 2), bool))
    whole = super_resolve(image, 2, KERNEL, prior=prior).image
    masked = super_resolve(np.where(gap, np.nan, image), 2, KERNEL, prior=prior).image
    loss = oracles.decibels(truth[far], whole[far]) - oracles.decibels(truth[far], masked[far])
    assert loss < 0.3


@pytest.mark.parametrize("prior", ["gradient", "adaptive", "tv"])
def test_a_tilted_frame_of_missing_data_costs_little(scene, prior):
    inside = ndimage.rotate(np.pad(np.ones((104, 104)), 12), 12, order=0, reshape=False)
    check_far_from_the_gap(scene, inside == 0, prior)


def test_a_real_scenes_nodata_costs_little(scene, data_dir):
    import tifffile

    check_far_from_the_gap(
        scene, tifffile.imread(data_dir / "geo/RGB.byte.tif")[..., 0] == 0, "gradient"
    )


def test_scattered_gaps_do_not_mislead_the_adaptive_prior(scene):
    image = oracles.degrade(scene, KERNEL, 2, 0.01)[1]
    gaps = np.random.default_rng(0).random(image.shape) < 0.3
    whole = super_resolve(image, 2, KERNEL, prior="adaptive")
    masked = super_resolve(np.where(gaps, np.nan, image), 2, KERNEL, prior="adaptive")
    assert masked.mu == pytest.approx(whole.mu, rel=0.3)
    assert masked.noise_std == pytest.approx(0.01, rel=0.1)


def test_every_kind_of_missing_pixel_is_the_same_and_blanks_only_its_block(scene):
    image = scene[:40, :40].astype(np.float32)
    gap = np.zeros(image.shape, bool)
    gap[7, 9] = True
    expected = super_resolve(np.where(gap, np.nan, image)).image
    np.testing.assert_array_equal(np.isnan(expected), np.kron(gap, np.ones((2, 2), bool)))
    for result in (
        super_resolve(np.where(gap, -np.inf, image)),
        super_resolve(np.ma.array(np.where(gap, 1e9, image), mask=gap)),
        super_resolve(np.where(gap, -9999.9, image), nodata=-9999.9),
    ):
        np.testing.assert_array_equal(result.image, expected)


def test_an_untagged_border_is_missing_or_else_pointed_out(scene):
    image = np.pad(1 + scene[:80, :80], 12)
    found, tagged = super_resolve(image), super_resolve(image, nodata=0)
    np.testing.assert_allclose(found.image, np.nan_to_num(tagged.image))
    assert "filled in" in found.notes[0]
    assert any(
        "set nodata to 0" in text for text in super_resolve(image, mend_flaws=False).warnings
    )
    assert not any("nodata" in warning for warning in tagged.warnings)


def test_no_valid_pixel_is_an_error_but_one_blank_frame_is_not(scene):
    with pytest.raises(ValueError, match="no valid pixel"):
        super_resolve(np.full((8, 8), np.nan))
    stack = np.stack([scene[:32, :32], np.full((32, 32), np.nan)])
    for share_mu in (True, False):
        result = super_resolve(stack, share_mu=share_mu)
        np.testing.assert_allclose(result.image[0], super_resolve(stack[0]).image)
        assert np.isnan(result.image[1]).all()


@pytest.mark.parametrize("noise", [0.02, 0.002])
def test_anchoring_a_wide_gap_costs_nothing_beside_it(scene, noise):
    """Small float64 images are solved with no anchor, as the dense solves above show."""
    truth, image = oracles.degrade(scene[:160, :160], KERNEL, 2, noise)
    image[np.indices(image.shape).sum(0) < 52] = np.nan
    exact = super_resolve(image.astype(float), 2, KERNEL)
    anchored = super_resolve(image.astype(np.float32), 2, KERNEL, mu=exact.mu).image
    gap = np.isnan(anchored)
    rim = ndimage.binary_dilation(gap, iterations=6) & ~gap
    errors = [np.std((item - truth)[rim]) for item in (anchored, exact.image)]
    assert errors[0] < 1.03 * errors[1]


@pytest.mark.parametrize("lopsided", [False, True])
def test_a_large_volume_with_a_wide_gap_settles_in_few_steps_as_in_float64(scene, lopsided):
    """In float32 it goes through the compiled filter."""
    kernel = np.pad(oracles.gaussian(1.3, 3), 2)
    kernel += 0.4 * lopsided * np.roll(kernel, 2, (0, 1, 2))
    sharp = np.stack([scene[z : z + 120, :116] for z in range(20)])
    volume = ndimage.gaussian_filter(sharp, 1.3) + np.random.default_rng(0).normal(
        0, 0.01, sharp.shape
    )
    volume[:, np.add.outer(range(120), range(116)) < 95] = np.nan
    options, steps = {"mu": 1000, "axes": (0, 1, 2)}, []
    single = super_resolve(
        volume.astype(np.float32), 1, kernel, progress=lambda _, text: steps.append(text), **options
    )
    double = super_resolve(volume, 1, kernel, **options)
    np.testing.assert_allclose(single.image, double.image, rtol=0, atol=5e-4)
    assert 0 < steps.count("Solving around missing data and borders") <= 25


def test_the_memory_that_is_foreseen_covers_a_lopsided_blur_at_factor_1(scene):
    image, kernel = np.tile(scene, (2, 2)).astype(np.float32), np.eye(5)
    settings = super_resolve(image, 1, kernel, mu=30).settings  # also loads the compiler
    tracemalloc.start()
    super_resolve(image, 1, kernel, mu=30)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < memory_needed(Layout(image.shape, settings), image.dtype) < 2 * peak
