import numpy as np
import oracles
import pytest
from scipy import fft, ndimage, optimize

from napari_rwpsr import GaussianPSF, super_resolve

KERNEL = oracles.gaussian(1.5)


@pytest.fixture(scope="module")
def observed(scene):
    return oracles.degrade(scene, KERNEL, 2, 0.02)[1]


@pytest.mark.parametrize("sampling", ["area", "point"])
@pytest.mark.parametrize("prior", ["gradient", "identity"])
def test_periodic_whiteness_is_the_autocorrelation_of_the_actual_residual(
    observed, sampling, prior
):
    image, kernel = observed[:14, :11], np.random.default_rng(0).random((4, 3))
    options = {"boundary": "periodic", "sampling": sampling, "prior": prior}
    forward = oracles.forward_matrix(kernel, image.shape, (2, 2), "periodic", sampling)
    curve = super_resolve(image, 2, kernel, **options).curve
    for index in range(5, 70, 16):
        result = super_resolve(image, 2, kernel, mu=curve.mu[index], **options)
        residual = (forward @ result.image.ravel()).reshape(image.shape) - image
        expected = oracles.autocorrelation_whiteness(residual)
        assert curve.whiteness[index] == pytest.approx(expected, rel=1e-6)
        assert curve.residual_std[index] == pytest.approx(np.sqrt(np.mean(residual**2)), rel=1e-6)


@pytest.mark.parametrize(("boundary", "transform"), [("reflect", fft.dctn), ("periodic", fft.fftn)])
def test_the_binned_mu_is_within_two_percent_of_the_exact_one(observed, boundary, transform):
    def exact(log_mu):
        result = super_resolve(observed, 2, KERNEL, mu=np.exp(log_mu), boundary=boundary)
        power = np.abs(transform(result.residual, norm="ortho")) ** 2
        return (power**2).sum() / power.sum() ** 2

    chosen = super_resolve(observed, 2, KERNEL, boundary=boundary).mu
    best = optimize.minimize_scalar(exact, bounds=np.log(chosen) + np.array([-2, 2]))
    assert chosen == pytest.approx(np.exp(best.x), rel=0.02)


def test_the_curve_has_its_minimum_at_the_chosen_mu_and_near_one(observed):
    result = super_resolve(observed, 2, KERNEL)
    assert np.all(np.diff(result.curve.mu) > 0)
    assert result.curve.mu[np.argmin(result.curve.whiteness)] == result.mu
    assert result.curve.whiteness.min() == pytest.approx(1, abs=0.15)
    assert result.warnings == ()


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_white_noise_scores_one(boundary):
    noise = np.random.default_rng(0).normal(size=(200, 200))
    assert super_resolve(noise, boundary=boundary).curve.whiteness[0] == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("tau", [1.0, 1.2])
@pytest.mark.parametrize("given", [0.02, None])
def test_the_discrepancy_rule_leaves_tau_times_the_noise(observed, tau, given):
    result = super_resolve(observed, 2, KERNEL, mu="discrepancy", noise_std=given, tau=tau)
    assert result.residual.std() == pytest.approx(tau * result.noise_std, rel=2e-3)
    assert result.noise_std == pytest.approx(0.02, rel=0.05)


def test_gcv_minimises_the_dense_criterion(observed):
    image = observed[40:52, 40:52]
    forward = oracles.forward_matrix(KERNEL, image.shape, (2, 2))
    prior = oracles.prior_matrix("gradient", (24, 24))

    def criterion(log_mu):
        normal = forward.T @ forward + np.exp(-log_mu) * prior.T @ prior
        left = np.eye(image.size) - forward @ np.linalg.solve(normal, forward.T)
        return np.sum((left @ image.ravel()) ** 2) / np.trace(left) ** 2

    best = optimize.minimize_scalar(criterion, bounds=(0, 9))
    assert super_resolve(image, 2, KERNEL, mu="gcv").mu == pytest.approx(np.exp(best.x), rel=0.01)


@pytest.mark.parametrize(("blur", "noise"), [(2.0, 0.05), (1.5, 0.01), (0.6, 0.003)])
def test_the_noise_level_is_found(scene, blur, noise):
    kernel = oracles.gaussian(blur)
    image = oracles.degrade(scene, kernel, 2, noise)[1]
    assert super_resolve(image, 2, kernel).noise_std == pytest.approx(noise, rel=0.15)


def test_a_rule_with_no_interior_minimum_says_so():
    ramp = np.add.outer(np.arange(64.0), np.arange(64.0)) % 2
    assert any("no minimum" in warning for warning in super_resolve(ramp).warnings)


def test_stripes_do_not_set_mu_and_are_named(observed):
    striped = super_resolve(observed + 0.2 * np.sin(2.1 * np.arange(observed.shape[1])), 2, KERNEL)
    assert striped.mu == pytest.approx(super_resolve(observed, 2, KERNEL).mu, rel=0.3)
    assert "stripes" in striped.verdict


def test_an_unreachable_discrepancy_is_warned_of(observed):
    result = super_resolve(observed, 2, KERNEL, mu="discrepancy", noise_std=10)
    assert any("lower noise level" in warning for warning in result.warnings)


def test_a_blur_that_is_too_wide_is_warned_of(observed):
    assert any("too wide" in text for text in super_resolve(observed, 2, GaussianPSF(1.5)).warnings)


def test_ringing_that_stays_within_the_images_range_is_noticed(scene):
    faint = 0.45 + 0.1 * scene
    faint[20:40, 20:40], faint[-40:-20, -40:-20] = 0, 1
    faint = (
        ndimage.gaussian_filter(faint, 8) - ndimage.gaussian_filter(0.1 * scene, 8) + 0.1 * scene
    )
    image = oracles.degrade(faint, oracles.gaussian(1.5), 2, 0.0005)[1]
    assert not super_resolve(image, 2, oracles.gaussian(1.5)).warnings
    wide = super_resolve(image, 2, oracles.gaussian(3.0))
    assert wide.image.min() > image.min() - 0.1 * np.ptp(image)
    assert wide.verdict.startswith("The result rings")


def test_a_floor_does_not_hide_the_ringing_of_a_huge_mu(observed):
    image, floor = observed[:64, :64].astype(np.float32), observed.min()
    sound = super_resolve(image, 2, KERNEL, floor=floor)
    ruined = super_resolve(image, 2, KERNEL, floor=floor, mu=1000 * sound.mu)
    assert not sound.warnings and "Lower μ" in ruined.warnings[-1]


def test_identity_says_when_the_image_is_too_noisy_for_it(scene):
    kernel = oracles.gaussian(1.0)
    for noise, warned in ((0.002, False), (0.15, True)):
        image = oracles.degrade(scene, kernel, 2, noise)[1]
        said = " ".join(super_resolve(image, 2, kernel, prior="identity").warnings)
        assert ("too noisy" in said) == warned
