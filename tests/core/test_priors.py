from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracles
import pytest
from scipy import ndimage, optimize

from napari_rwpsr import GaussianPSF, PhotonNoise, super_resolve
from napari_rwpsr.core.run.result import fits_of
from napari_rwpsr.core.run.settings import Settings

KERNEL = oracles.gaussian(1.5)
LEARNT = ["adaptive", "tv", "patch", "auto"]


def total_variation_minimum(forward, image, mu, shape, boundary, floor):
    """The objective, and its minimiser by L-BFGS on a barely smoothed copy of it."""
    first = oracles.difference_matrices(shape, boundary)
    axes = range(len(shape))
    steps = (np.reshape([0, 1.0, -1], [3 if j == i else 1 for j in axes]) for i in axes)
    back = [oracles.convolution_matrix(step, shape, boundary) for step in steps]
    central = [(first[i] + back[i]) / 2 for i in axes]
    second = [first[i] - back[i] if i == j else central[i] @ central[j] for i in axes for j in axes]
    terms = [np.array(first + back) / np.sqrt(2), np.array(second)]
    forward, values = forward[np.isfinite(image).ravel()], image[np.isfinite(image)]

    def objective(x, smoothing=0.0):
        misfit = forward @ x - values
        total, slope = mu / 2 * misfit @ misfit, mu * forward.T @ misfit
        for term in terms:
            parts = term @ x
            norm = np.sqrt((parts**2).sum(0) + smoothing**2 + 1e-30)
            total, slope = total + norm.sum(), slope + np.tensordot(parts / norm, term, 2)
        return total, slope

    x = np.full(forward.shape[1], values.mean())
    for smoothing in (1e-2, 1e-3, 1e-4):
        options = {"maxiter": 1500, "ftol": 1e-12}
        bounds = [(floor, None)] * len(x)
        x = optimize.minimize(
            objective, x, (smoothing,), "L-BFGS-B", True, bounds=bounds, options=options
        ).x
    return lambda candidate: objective(candidate)[0], x


@pytest.mark.parametrize(
    ("shape", "factors", "boundary", "floor"),
    [
        ((6, 5), (2, 2), "reflect", None),
        ((6, 5), (2, 2), "reflect", 0.3),
        ((5, 6), (2, 1), "periodic", None),
        ((3, 3, 4), (1, 2, 1), "reflect", None),
    ],
)
def test_tv_reaches_the_objective_of_an_independent_solver(shape, factors, boundary, floor):
    image = np.random.default_rng(0).random(shape)
    kernel, axes = oracles.gaussian(0.6, len(shape)), tuple(range(len(shape)))
    options = {"boundary": boundary, "floor": floor, "axes": axes}
    result = super_resolve(image, factors, kernel, prior="tv", mu=60, **options).image
    forward = oracles.forward_matrix(kernel, shape, factors, boundary)
    objective, best = total_variation_minimum(forward, image, 60, result.shape, boundary, floor)
    assert objective(result.ravel()) == pytest.approx(objective(best), rel=1e-3)


def test_tv_leaves_missing_pixels_out():
    image = np.random.default_rng(0).random((6, 5))
    image[2, 1:3] = np.nan
    kernel = oracles.gaussian(0.6)
    result = super_resolve(image, 2, kernel, prior="tv", mu=60).image.ravel()
    forward = oracles.forward_matrix(kernel, image.shape, (2, 2))
    best = total_variation_minimum(forward, image, 60, (12, 10), "reflect", None)[1]
    np.testing.assert_allclose(result[np.isfinite(result)], best[np.isfinite(result)], atol=5e-3)


@pytest.mark.parametrize("prior", ["gradient", "laplacian"])
def test_the_floor_is_a_constraint_not_a_clip(prior):
    image = np.random.default_rng(1).random((8, 7)) ** 6
    kernel = oracles.gaussian(0.8)
    forward = oracles.forward_matrix(kernel, image.shape, (2, 2))
    matrix = oracles.prior_matrix(prior, (16, 14))
    wanted = np.r_[20 * image.ravel(), np.zeros(len(matrix))]
    expected = optimize.nnls(np.vstack([20 * forward, matrix]), wanted)[0].reshape(16, 14)
    result = super_resolve(image + 100, 2, kernel, prior=prior, mu=400, floor=100).image - 100
    np.testing.assert_allclose(result, expected, atol=1e-3)
    clipped = super_resolve(image, 2, kernel, prior=prior, mu=400).image.clip(0)
    assert np.abs(clipped - expected).max() > 0.05


@pytest.mark.parametrize("prior", LEARNT)
def test_the_floor_holds_and_helps_on_sparse_spots(prior):
    spots = ndimage.gaussian_filter(1.0 * (np.random.default_rng(2).random((128, 128)) < 0.004), 1)
    truth, image = oracles.degrade(6 * spots, KERNEL, 2, 0.01)
    held = super_resolve(image, 2, KERNEL, prior=prior, floor=0).image
    # Here auto takes the fluorescence method, which finds a floor for itself.
    free = super_resolve(image, 2, KERNEL, prior="adaptive" if prior == "auto" else prior).image
    assert held.min() >= 0
    assert oracles.decibels(truth, held) > oracles.decibels(truth, free)


def test_each_step_up_gives_a_better_picture_and_keeps_the_mean(scene):
    truth, image = oracles.degrade(scene[:192, 32:224], KERNEL, 2, 0.01)
    cubic = ndimage.zoom(image, 2, order=3, grid_mode=True, mode="reflect")
    scores = {"cubic": oracles.decibels(truth, cubic)}
    for prior in ["gradient", *LEARNT]:
        result = super_resolve(image, 2, KERNEL, prior=prior)
        scores[prior] = oracles.decibels(truth, result.image)
        assert result.image.dtype == np.float64
        assert result.image.mean() == pytest.approx(image.mean(), rel=1e-4)
        predicted = ndimage.convolve(result.image, KERNEL).reshape(80, 2, 80, 2).mean((1, 3))
        np.testing.assert_allclose(result.residual, predicted - image, atol=1e-5)
        assert result.curve.mu[0] < result.mu < result.curve.mu[-1]
    assert scores["cubic"] < scores["gradient"] < scores["adaptive"] < scores["tv"] < scores["auto"]
    assert scores["patch"] > scores["adaptive"] + 0.5
    assert "small patches" in result.method


@pytest.mark.parametrize("prior", ["gradient", *LEARNT])
@pytest.mark.parametrize("seed", range(4))
def test_pure_noise_gives_a_flat_result(prior, seed):
    noise = np.random.default_rng(seed).normal(10, 1, (64, 64))
    assert super_resolve(noise, 2, GaussianPSF(0.5), prior=prior).image.std() < 0.08


@pytest.mark.parametrize("prior", LEARNT)
def test_a_volume_with_gaps_is_restored(prior):
    grid = np.indices((28, 56, 56))
    balls = sum(
        1.0 * (np.sum((grid - np.reshape(centre, (3, 1, 1, 1))) ** 2, 0) < 50)
        for centre in [(14, 18, 20), (12, 36, 34)]
    )
    kernel = oracles.gaussian(1.2, 3)
    truth, image = oracles.degrade(balls, kernel, 2, 0.03, margin=4)
    cubic = ndimage.zoom(image, 2, order=3, grid_mode=True, mode="reflect")
    image[:, :3, :4] = np.nan
    result = super_resolve(image, 2, kernel, prior=prior, axes=(0, 1, 2)).image
    kept = np.isfinite(result)
    assert (~kept).sum() == 8 * np.isnan(image).sum()
    gain = oracles.decibels(truth[kept], result[kept]) - oracles.decibels(truth[kept], cubic[kept])
    assert gain > (0.5 if prior == "adaptive" else 1.5)


@pytest.mark.parametrize("prior", LEARNT)
def test_noise_free_data_and_a_wide_psf_are_not_blown_up(scene, prior):
    truth, image = oracles.degrade(scene[:160, :160], oracles.gaussian(0.6), 2, 1e-4)
    cubic = ndimage.zoom(image, 2, order=3, grid_mode=True, mode="reflect")
    result = super_resolve(image, 2, oracles.gaussian(0.78), prior=prior).image
    assert oracles.decibels(truth, result) > oracles.decibels(truth, cubic)


def photon_image(scene, seed=0):
    truth, clean = oracles.degrade(scene, KERNEL, 2, 0)
    rng = np.random.default_rng(seed)
    return 150 * truth + 100, 2.5 * rng.poisson(60 * clean) + rng.normal(100, 2, clean.shape)


def test_the_variance_model_is_estimated(scene):
    image = photon_image(scene)[1]
    photons = fits_of(super_resolve(image, 2, KERNEL, noise="poisson")).item().photons
    for level in (120, 220):
        expected = 2.5 * (level - 100) + 4
        assert photons.gain * level + photons.intercept == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("noise", ["poisson", PhotonNoise(2.5, 4 - 250)])
def test_photon_noise_whitens_the_standardised_residual_and_keeps_the_light(scene, noise):
    truth, image = photon_image(scene)
    plain = super_resolve(image, 2, KERNEL, prior="tv")
    weighted = super_resolve(image, 2, KERNEL, prior="tv", noise=noise)
    assert oracles.decibels(truth, weighted.image) > oracles.decibels(truth, plain.image)
    assert weighted.curve.whiteness.min() == pytest.approx(1, abs=0.1)
    assert weighted.image.mean() == pytest.approx(image.mean(), rel=1e-5)


def test_photon_noise_on_an_image_too_small_to_measure_says_so():
    result = super_resolve(np.random.default_rng(0).poisson(9, (12, 12)), noise="poisson")
    assert any("treated as Gaussian" in warning for warning in result.warnings)


def test_many_threads_get_the_results_of_one(scene):
    image = oracles.degrade(scene[:112, :112], KERNEL, 2, 0.02)[1]

    def restore(prior):
        return super_resolve(image, 2, KERNEL, prior=prior).image

    priors = ["gradient", "tv", "patch"]
    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(restore, priors * 2))
    for found, expected in zip(together, [restore(prior) for prior in priors] * 2, strict=True):
        np.testing.assert_array_equal(found, expected)


@pytest.fixture(scope="module")
def bright_spots():
    rng = np.random.default_rng(3)
    points = (rng.random((64, 64)) < 0.006) * rng.uniform(2e3, 2e4, (64, 64))
    return 200 + 20.0 * rng.poisson(10 + ndimage.gaussian_filter(points, 1.0))


@pytest.mark.parametrize("prior", ["gradient", *LEARNT])
@pytest.mark.parametrize("options", [{}, {"noise": PhotonNoise(20, -4000), "floor": -1e6}])
def test_bright_spots_keep_their_light(bright_spots, prior, options):
    result = super_resolve(bright_spots, prior=prior, **options)
    # Under the fluorescence method the spots on the border send light across it.
    tolerance = 3e-3 if "chose fluorescence" in result.method else 1e-4
    assert result.image.mean() == pytest.approx(bright_spots.mean(), rel=tolerance)


def test_a_floor_that_moves_the_mean_is_warned_of(bright_spots):
    warnings = " ".join(super_resolve(bright_spots, floor=1e5).warnings)
    assert "below the floor" in warnings
    assert "raised the mean" in warnings
    assert "floor" not in " ".join(super_resolve(bright_spots, floor=0).warnings)


def test_gross_ringing_and_a_huge_blur_are_warned_of(bright_spots):
    assert "ringing" in " ".join(super_resolve(bright_spots, 2, GaussianPSF(2), mu=1e7).warnings)
    assert "half as wide" in super_resolve(bright_spots, 1, GaussianPSF(30)).warnings[0]


def test_sparse_counts_are_not_taken_for_a_nodata_border(bright_spots):
    counts = np.random.default_rng(0).poisson(0.05 + np.maximum(bright_spots - 900, 0) / 500)
    assert "nodata" not in " ".join(super_resolve(counts).warnings)


def test_a_prior_knows_roughly_what_it_costs():
    def seconds(prior, shape=(1024, 1024), count=1, **settings):
        chosen = Settings(prior=prior, **settings)
        return chosen.method().seconds(chosen.options(), shape, count)

    assert seconds("gradient") < seconds("gradient", noise="poisson") < seconds("patch")
    assert 5 < seconds("auto", count=10) / seconds("auto") < 10  # mu is chosen once
