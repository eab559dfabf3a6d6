import numpy as np
import oracles
import pytest
from scipy import ndimage, signal

from napari_rwpsr import KernelPrior, MicroscopePSF, super_resolve
from napari_rwpsr.core.run.settings import Settings

GRIDS = [
    ((6, 7), (2, 2)),
    ((5, 4), (3, 4)),
    ((7, 6), (1, 1)),
    ((6, 5), (1, 5)),
    ((1, 6), (2, 3)),
    ((3, 4, 3), (2, 1, 3)),
    ((9,), (3,)),
]


def symmetric_kernel(rng, ndim, separable):
    if separable:
        return oracles.gaussian(0.8, ndim)
    kernel = rng.random((5, 3, 3)[:ndim])
    for axis in range(ndim):
        kernel = kernel + np.flip(kernel, axis)
    return kernel


def check(image, factors, kernel, prior, matrix, boundary, sampling="area", v=None):
    axes = tuple(range(image.ndim))
    options = {"boundary": boundary, "sampling": sampling, "axes": axes}
    result = super_resolve(image, factors, kernel, prior=prior, mu=7.0, **options)
    forward = oracles.forward_matrix(kernel, image.shape, factors, boundary, sampling)
    expected = oracles.dense_solve(forward, matrix, image, 7.0, v)
    np.testing.assert_allclose(result.image.ravel(), expected, rtol=0, atol=1e-8)
    residual = forward @ expected - image.ravel()
    np.testing.assert_allclose(result.residual.ravel(), residual, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("shape", "factors"), GRIDS)
@pytest.mark.parametrize("prior", ["gradient", "laplacian", "identity"])
@pytest.mark.parametrize("separable", [True, False])
def test_reflecting_borders_equal_a_dense_solve(shape, factors, prior, separable):
    rng = np.random.default_rng(0)
    matrix = oracles.prior_matrix(prior, oracles.fine_shape(shape, factors))
    kernel = symmetric_kernel(rng, len(shape), separable)
    check(3 + rng.random(shape), factors, kernel, prior, matrix, "reflect")


@pytest.mark.parametrize(("shape", "factors"), GRIDS)
@pytest.mark.parametrize("prior", ["gradient", "laplacian", "identity"])
@pytest.mark.parametrize("sampling", ["area", "point"])
@pytest.mark.parametrize("sides", [(3, 5, 3), (4, 2, 2)])
def test_periodic_borders_equal_a_dense_solve_for_lopsided_psfs(
    shape, factors, prior, sampling, sides
):
    rng = np.random.default_rng(1)
    matrix = oracles.prior_matrix(prior, oracles.fine_shape(shape, factors), "periodic")
    kernel = rng.random(sides[: len(shape)])
    check(3 + rng.random(shape), factors, kernel, prior, matrix, "periodic", sampling)


@pytest.mark.parametrize(
    ("boundary", "kernels"),
    [
        ("periodic", [[[1.0, 0.3], [-2, 0.1]], [[0.5, -1, 0.2]]]),
        ("periodic", [[[1.0, -1]], [[1.0], [-1]]]),
        ("reflect", [[[1.0, -1]], [[1.0], [-1]]]),
        ("reflect", [[[1.0, -2, 1]], [[1.0], [0], [-1]], [[1.0, -1], [-1, 1]], [[0.1]]]),
    ],
)
def test_own_kernels_and_v_equal_a_dense_solve(boundary, kernels):
    rng = np.random.default_rng(2)
    kernels, fine = [np.array(kernel) for kernel in kernels], (10, 18)
    v = rng.normal(size=(len(kernels), *fine))
    matrix = np.vstack([oracles.convolution_matrix(kernel, fine, boundary) for kernel in kernels])
    image, psf = 5 + rng.random((5, 6)), oracles.gaussian(0.7)
    check(image, (2, 3), psf, KernelPrior(kernels, v), matrix, boundary, v=v.ravel())


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_a_guide_sets_v_to_its_gradient(boundary):
    rng = np.random.default_rng(3)
    guide = rng.random((10, 12))
    matrix = oracles.prior_matrix("gradient", guide.shape, boundary)
    image, psf = rng.random((5, 6)), oracles.gaussian(0.7)
    check(image, (2, 2), psf, KernelPrior(guide=guide), matrix, boundary, v=matrix @ guide.ravel())


def test_a_prior_that_leaves_many_frequencies_free_is_exact():
    rng = np.random.default_rng(4)
    across = np.array([[1.0, -1.0]])
    matrix = oracles.convolution_matrix(across, (6, 10), "reflect")
    check(
        rng.random((6, 5)), (1, 2), oracles.gaussian(0.5), KernelPrior([across]), matrix, "reflect"
    )


@pytest.mark.parametrize("size", [16, 33])
def test_a_psf_as_large_as_the_image_or_larger(size):
    rng = np.random.default_rng(5)
    kernel = np.pad(oracles.gaussian(2.2)[:15, :15], ((size - 14) // 2, (size - 15) // 2))
    assert kernel.shape == (size, size)
    matrix = oracles.prior_matrix("gradient", (16, 16))
    check(rng.random((16, 16)), (1, 1), kernel, "gradient", matrix, "reflect")


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
@pytest.mark.parametrize("prior", ["gradient", "laplacian"])
def test_float32_agrees_with_float64_across_many_blocks(boundary, prior):
    image = 1000 + np.random.default_rng(6).random((600, 250)).cumsum(0).astype(np.float32)
    single = super_resolve(image, (2, 3), prior=prior, mu=50, boundary=boundary).image
    double = super_resolve(image.T.astype(float), (3, 2), prior=prior, mu=50, boundary=boundary)
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, double.image.T, rtol=0, atol=1e-5 * np.ptp(image))


def test_a_large_images_shortcuts_equal_the_plain_transforms():
    """Strips of columns, and a lens's response from a few separable terms."""
    rng = np.random.default_rng(0)
    image, lens = rng.random((600, 500)), MicroscopePSF(1.4, 520)
    result = super_resolve(image.astype(np.float32), 2, lens, pixel_size=0.1, mu=50).image
    kernel = Settings(2, lens, pixel_size=0.1).kernel()
    margin = len(kernel) // 2
    blurred = signal.fftconvolve(np.pad(result.astype(float), margin, "symmetric"), kernel, "valid")
    residual = blurred.reshape(600, 2, 500, 2).mean((1, 3)) - image
    spread = np.pad(np.kron(residual, np.ones((2, 2))) / 4, margin, "symmetric")
    slope = 50 * signal.fftconvolve(spread, kernel, "valid") - ndimage.laplace(result.astype(float))
    assert np.abs(slope).max() < 2e-4
