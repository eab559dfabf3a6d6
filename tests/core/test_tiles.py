from unittest import mock

import dask.array as da
import numpy as np
import oracles
import pytest
from scipy import ndimage
from skimage import data

from napari_rwpsr import GaussianPSF, PhotonNoise, super_resolve
from napari_rwpsr.core.api import restore
from napari_rwpsr.core.run.image import WindowSolver
from napari_rwpsr.core.run.result import fits_of

PSF = GaussianPSF(0.8)


def observe(scene, noise=0.02):
    noisy = ndimage.gaussian_filter(scene, 0.85) + np.random.default_rng(0).normal(
        0, noise, scene.shape
    )
    return noisy.astype(np.float32)


def tiled_error(image, tile, **options):
    whole = super_resolve(image, 2, options.pop("psf", PSF), **options)
    tiled = restore(image, whole.settings, fits=fits_of(whole), tile_size=tile)
    assert tiled.image.npartitions > 1
    computed = tiled.image.compute()
    np.testing.assert_array_equal(np.isnan(computed), np.isnan(whole.image))
    return np.abs(computed - whole.image) / (np.nanmax(image) - np.nanmin(image))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"prior": "laplacian"},
        {"prior": "identity"},
        {"prior": "adaptive"},
        {"mu": 0.05},
        {"mu": 3000},
        {"boundary": "periodic"},
        {"floor": 0.1},
        {"noise": PhotonNoise(1e-3, 1e-4)},
    ],
)
def test_tiled_equals_whole(scene, options):
    assert tiled_error(observe(scene[:200, :263]), 64, **options).max() < 1e-3


@pytest.mark.parametrize("options", [{"sampling": "point"}, {"psf": np.eye(5)}])
def test_tiled_equals_whole_for_lopsided_models(scene, options):
    assert tiled_error(observe(scene[:200, :200]), 64, **options).max() < 1e-3


@pytest.mark.parametrize("mu", [4, "whiteness"])
@pytest.mark.parametrize("prior", ["gradient", "adaptive"])
def test_tiled_equals_whole_beside_large_gaps(scene, mu, prior):
    image = observe(scene[:200, :263])
    rows, columns = np.indices(image.shape)
    image[(rows + columns < 150) | (np.hypot(rows - 120, columns - 150) < 45)] = np.nan
    assert np.nanmax(tiled_error(image, 64, mu=mu, prior=prior)) < 1e-3


@pytest.mark.parametrize("lopsided", [False, True])
def test_a_volume_in_tiles_equals_whole_beside_gaps_and_borders(scene, lopsided):
    volume = observe(np.stack([scene[z : z + 110, :110] for z in range(10)]))
    volume[:, np.add.outer(range(110), range(110)) < 80] = np.nan
    psf = np.pad(oracles.gaussian(1.2, 3), 1)
    psf += 0.4 * lopsided * np.roll(psf, 1, (0, 1, 2))
    assert np.nanmax(tiled_error(volume, 40, psf=psf, axes=(0, 1, 2))) < 1e-3


@pytest.mark.parametrize("prior", ["tv", "patch", "auto"])
def test_iterative_priors_show_no_seam(scene, prior):
    image = observe(scene[:80, :192])
    whole = super_resolve(image, 2, PSF, prior=prior)
    tiled = restore(image, whole.settings, fits=fits_of(whole), tile_size=(80, 96)).image.compute()
    across_seam = [np.abs(item[:, 192] - item[:, 191]).mean() for item in (tiled, whole.image)]
    assert across_seam[0] == pytest.approx(across_seam[1], rel=0.1)
    assert np.abs(tiled - whole.image).mean() < 0.1 * whole.noise_std


def test_a_volume_in_tiles_equals_whole():
    volume = observe(np.random.default_rng(1).random((10, 70, 70)).cumsum(1) / 40)
    assert tiled_error(volume, 32, axes=(0, 1, 2)).max() < 1e-3


@pytest.mark.parametrize("prior", ["gradient", "adaptive"])
def test_the_pooled_mu_is_within_five_percent_of_the_whole_images(prior):
    mosaic = np.block([[data.camera(), data.moon()], [data.brick(), data.camera().T]]) / 255
    image = observe(np.roll(mosaic, 100, (0, 1)))  # so that tiles hold its joins too
    whole = super_resolve(image, 2, PSF, prior=prior)
    tiled = super_resolve(image, 2, PSF, prior=prior, tile_size=256)
    assert tiled.mu == pytest.approx(whole.mu, rel=0.05)
    assert tiled.noise_std == pytest.approx(whole.noise_std, rel=0.02)


def test_tiles_of_a_periodic_image_are_not_taken_to_wrap(scene):
    image = observe(np.pad(scene, ((0, 288), (0, 288)), "symmetric"))
    whole = super_resolve(image, 2, PSF, boundary="periodic")
    tiled = super_resolve(image, 2, PSF, boundary="periodic", tile_size=200)
    assert tiled.mu == pytest.approx(whole.mu, rel=0.15)


def test_a_dask_array_gives_a_lazy_result_with_the_same_numbers(scene):
    grey = observe(scene[:64, :80])
    image = np.stack([grey, grey**2, grey > 0.2], -1) * np.ones((2, 1, 1, 1), np.float32)
    options = {"axes": (1, 2), "alpha": True, "mu": 20}
    lazy, eager = (
        super_resolve(da.from_array(image, 20), **options),
        super_resolve(image, **options),
    )
    assert isinstance(lazy.image, da.Array)
    np.testing.assert_allclose(lazy.image.compute(), eager.image, atol=1e-6)
    np.testing.assert_allclose(lazy.residual.compute(), eager.residual, atol=1e-6)


def test_a_huge_scene_is_sampled_and_one_tile_reads_only_its_neighbours(monkeypatch):
    monkeypatch.setattr("napari_rwpsr.core.run.channels._BUDGET", 2**21)
    reads = []

    def block(block_id):
        reads.append(block_id)
        return (
            np.random.default_rng(block_id)
            .integers(0, 99, (549, 549), np.uint16)
            .cumsum(0, np.uint16)
        )

    source = da.map_blocks(block, chunks=((549,) * 20,) * 2, meta=np.empty((0, 0), np.uint16))
    result = super_resolve(source, 4)
    assert result.image.shape == (43920, 43920)
    assert "tiles" in result.method
    reads.clear()
    assert np.isfinite(result.image[20000:20010, 20000:20010].compute()).all()
    assert len(reads) <= 16


@pytest.mark.parametrize("sigma", [0.8, 0.3])
def test_the_verdict_on_a_lazy_result_is_the_wholes_and_solves_one_window(
    scene, sigma, monkeypatch
):
    monkeypatch.setattr("napari_rwpsr.core.analysis.diagnosis._WINDOW_PIXELS", 2**14)
    image = observe(scene, 0.005)
    whole = super_resolve(image, 2, GaussianPSF(sigma))
    tiled = restore(image, whole.settings, fits=fits_of(whole), tile_size=144)
    counted = mock.create_autospec(WindowSolver.solve, side_effect=WindowSolver.solve)
    monkeypatch.setattr(WindowSolver, "solve", counted)
    assert tiled.verdict == whole.verdict
    assert 0 < sum(call.args[1].size for call in counted.call_args_list) <= 2**14
    assert tiled.verdict.startswith("Good fit") == (sigma == 0.8)


def test_a_prime_size_is_padded_without_changing_the_result():
    image = observe(np.pad(data.camera() / 255, ((0, 9), (0, 11)), "reflect"))
    assert image.shape == (521, 523)
    exact = super_resolve(image.astype(float), 2, PSF)
    padded = super_resolve(image, 2, PSF, mu=exact.mu)
    np.testing.assert_allclose(padded.image, exact.image, atol=1e-4)
    np.testing.assert_allclose(padded.residual, exact.residual, atol=1e-4)
    assert super_resolve(image, 2, PSF).mu == pytest.approx(exact.mu, rel=0.03)
    assert oracles.decibels(exact.image, padded.image) > 90
