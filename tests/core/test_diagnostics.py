from types import SimpleNamespace

import dask.array as da
import numpy as np
import oracles
import pytest
from benchmarks import cases, verdicts
from benchmarks.verdicts import BLURRY, CASES, diagnosis_of
from scipy import ndimage

from napari_rwpsr import GaussianPSF, super_resolve
from napari_rwpsr.core.analysis.diagnosis import (
    ACCEPTABLE,
    asks_for_action,
    diagnose,
    fit_holds,
    judge_residual,
)
from napari_rwpsr.core.analysis.experiment import degrade
from napari_rwpsr.core.priors.fluorescence.selection import DOUBTED
from napari_rwpsr.core.run.result import fits_of
from napari_rwpsr.core.run.settings import Settings

PSF = GaussianPSF(0.75)


@pytest.fixture(scope="module")
def scene():
    return cases.bundled_scene("camera")


@pytest.fixture(scope="module")
def observed(scene):
    return cases.observe(scene, BLURRY, 0)[1]


@pytest.fixture(scope="module")
def volume():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(32, 56, 56))
    return (ndimage.gaussian_filter(noise, 2) > 0.03) + 0.0


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("image", "seed"), [("camera", 1), ("chelsea", 2), ("coffee", 3)])
def test_the_verdict_names_the_fault_that_was_put_in(name, image, seed):
    case = CASES[name]
    diagnosis = verdicts.diagnose_case(cases.bundled_scene(image), case, seed)
    assert verdicts.outcome(case, diagnosis.causes) in ("right", "hedged"), diagnosis.verdict
    assert ("cannot tell" in diagnosis.verdict) == (len(diagnosis.causes) > 1)
    assert diagnosis.verdict.removeprefix(ACCEPTABLE).count(".") == 1
    assert asks_for_action(diagnosis.verdict) == bool(diagnosis.causes)
    assert "safe" not in diagnosis.verdict


def test_the_verdict_says_which_way_the_blur_is_wrong(observed):
    assert "too wide" in diagnosis_of(observed, 2, GaussianPSF(1.5)).verdict
    assert "too narrow" in diagnosis_of(observed, 2, GaussianPSF(0.2)).verdict


def test_where_no_part_shows_the_noise_alone_both_causes_are_named():
    image = cases.observe(cases.bundled_scene("grass"), BLURRY, 0)[1]
    assert diagnosis_of(image, 2, GaussianPSF(1.5)).causes == ("wrong blur", "correlated noise")


def test_wrongly_periodic_borders_leave_signal(observed):
    diagnosis = diagnosis_of(observed + np.arange(192) / 50, 2, PSF, boundary="periodic")
    assert "mirrored borders" in diagnosis.verdict


@pytest.mark.parametrize("mu_times", [1, 10])
def test_a_good_fit_follows_the_expected_curves(observed, mu_times):
    diagnosis = diagnosis_of(observed, 2, PSF, mu_times)
    np.testing.assert_allclose(
        diagnosis.autocorrelation, diagnosis.expected_autocorrelation, atol=0.04
    )
    np.testing.assert_allclose(diagnosis.spectrum[4:], diagnosis.expected_spectrum[4:], rtol=0.3)
    if mu_times == 1:  # the finest waves are noise alone, and the fit leaves them
        assert diagnosis.spectrum[-1] == pytest.approx(1, abs=0.15)
    assert diagnosis.expected_spectrum[0] < 0.5


def test_the_autocorrelation_equals_direct_sums(observed):
    result = super_resolve(observed, 2, PSF, mu=1)
    residual = result.residual
    diagnosis = diagnose(observed, residual, fits_of(result).item(), result.settings)
    direct = np.mean([np.sum(residual * np.roll(residual, 1, axis)) for axis in (0, 1)])
    assert diagnosis.lag[:2].tolist() == [0, 1]
    assert diagnosis.autocorrelation[:2] == pytest.approx([1, direct / np.sum(residual**2)])


@pytest.mark.parametrize("gaps", ["corner", "scattered"])
def test_missing_data_do_not_change_the_verdict(observed, gaps):
    rows, columns = np.indices(observed.shape)
    scattered = np.random.default_rng(0).random(observed.shape) < 0.1
    image = np.where(rows + columns < 150 if gaps == "corner" else scattered, -9, observed)
    image = image.astype(np.float32)
    assert diagnosis_of(image, 2, PSF, nodata=-9).causes == ()
    assert "wrong blur" in diagnosis_of(image, 2, GaussianPSF(1.3), nodata=-9).causes


def test_a_tilted_blur_is_judged_as_it_is(scene):
    kernel = ndimage.gaussian_filter(np.pad(np.eye(7), 3), 0.8)
    image = oracles.degrade(scene[60:360, 100:400], kernel, 2, 0.01)[1].astype(np.float32)
    assert diagnosis_of(image, 2, kernel).causes == ()
    assert diagnosis_of(image, 2, kernel[::-1]).causes == ("wrong blur",)


def test_volumes_are_judged(volume):
    settings = Settings(factor=1, psf=GaussianPSF((1.5, 1, 1)), axes=(0, 1, 2))
    image = degrade(volume, settings, 0.03)[1]
    assert diagnosis_of(image, 1, settings.psf, axes=(0, 1, 2)).causes == ()
    assert diagnosis_of(image, 1, GaussianPSF((3, 2, 2)), axes=(0, 1, 2)).causes == ("wrong blur",)
    assert diagnosis_of(image, 1, settings.psf, 0.03, axes=(0, 1, 2)).causes == ("signal left",)


@pytest.mark.parametrize("gain", [1e-20, 1e20])
def test_the_gain_changes_nothing(observed, gain):
    plain, scaled = (diagnosis_of((observed * g).astype(np.float32), 2, PSF) for g in (1, gain))
    assert scaled.verdict == plain.verdict
    np.testing.assert_allclose(scaled.spectrum, plain.spectrum, rtol=0.02)


def test_a_large_lazy_image_is_judged_where_it_has_data(observed):
    result = super_resolve(observed, 2, PSF)
    image, residual = (da.full((4000, 4000), np.nan, chunks=1000) for _ in range(2))
    image[700:892, 700:892], residual[700:892, 700:892] = observed, result.residual
    assert "Good fit" in diagnose(image, residual, fits_of(result).item(), result.settings).verdict


@pytest.mark.parametrize("image", [np.ones((40, 40)), np.eye(6)])
def test_too_little_data_is_not_called_a_good_fit(image):
    diagnosis = diagnosis_of(image, 2, PSF)
    assert "too few" in diagnosis.verdict
    assert diagnosis.spectrum.size == 0


def test_a_non_linear_prior_is_judged_too(observed):
    image = observed[20:100, 40:120].astype(np.float32)
    assert diagnosis_of(image, 2, PSF, prior="tv").causes == ()
    smoothed = diagnosis_of(image, 2, PSF, 1 / 30, prior="tv")
    assert smoothed.causes == ("signal left",)


def test_a_mu_that_is_held_low_for_the_models_error_is_no_good_fit():
    fit = SimpleNamespace(is_white=lambda *_: True, departure=DOUBTED)
    said = judge_residual(fit, 10_000, "reflect").verdict
    assert asks_for_action(said) and fit_holds(said) and "kept soft" in said
