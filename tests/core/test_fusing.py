"""One image from many frames: the mathematics, what is gained and left out, and what is claimed."""

import weakref

import dask.array as da
import numpy as np
import oracles
import pytest
from scipy import ndimage
from skimage import data

from napari_rwpsr import Cancelled, GaussianPSF, SatellitePSF, super_resolve
from napari_rwpsr.core.api import restore
from napari_rwpsr.core.run.fused import _Image
from napari_rwpsr.core.run.result import fits_of
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.progress import SILENT
from napari_rwpsr.core.time import scene as scenes
from napari_rwpsr.core.time.shifted import Band, Law, Sums

PSF = GaussianPSF(0.3)
WORLD = ndimage.gaussian_filter(data.camera()[70:230, 170:330].astype(float), 0.6)
TRUTH = WORLD[32:128, 32:128]
SHIFTS = np.array([(0, 0), (0.5, 1.1), (-1.1, 0.4), (1.4, -1.5), (0.3, 0.7), (-0.7, -1.2)])


def burst(shifts=SHIFTS, noise=1.0, world=WORLD, sigma=0.3, seed=0):
    """Frames of 48 pixels at half the resolution, whose first pixels lie at these shifts."""
    blurred = ndimage.gaussian_filter(world, 2 * sigma)
    views = np.array([ndimage.shift(blurred, -2 * shift)[32:128, 32:128] for shift in shifts])
    frames = views.reshape(-1, 48, 2, 48, 2).mean((2, 4))
    return frames + np.random.default_rng(seed).normal(0, noise, frames.shape)


def fused(frames, psf=PSF, **options):
    return super_resolve(frames, 2, psf, **{"fuse_axis": 0} | options)


def error(image, truth=TRUTH):
    return np.sqrt(np.mean((image - truth) ** 2))


@pytest.fixture(scope="module")
def plain():
    return fused(burst())


@pytest.mark.parametrize("even", [True, False])
def test_the_solver_finds_the_dense_minimiser_and_with_even_weights_in_one_step(even):
    rng, shape, steps = np.random.default_rng(0), (5, 7), [(0, 0), (1, 2), (2, 0), (-1, 1)]
    kernel, frames = rng.random((3, 3)), rng.random((4, *shape), np.float32)
    weights = np.ones_like(frames) if even else rng.random(frames.shape, np.float32).round(1)
    one = oracles.forward_matrix(kernel, shape, (3, 3), "periodic").reshape(-1, 15, 21)
    forward = np.vstack([np.roll(one, step, (1, 2)).reshape(len(one), -1) for step in steps])
    prior = oracles.prior_matrix("gradient", (15, 21), "periodic")
    band = Band(shape, Settings(3, kernel).imaging())
    nothing = np.zeros_like(band.blur)
    sums = Sums(band, nothing)
    for frame, weight, step in zip(frames, weights, steps, strict=True):
        sums.add(frame, weight, np.divide(step, 3))
    found = band.image(sums.solver(Law(1, 30), SILENT, 1 if even else 30)(nothing, 0))
    expected = oracles.dense_solve(forward, prior, frames, 30, weights=weights)
    np.testing.assert_allclose(found.ravel(), expected, atol=5e-3)


def test_shifts_are_found_and_undo_aliasing_at_a_mu_near_the_best(plain):
    assert plain.image.shape == (96, 96) and plain.residual.shape == (48, 48)
    np.testing.assert_allclose(plain.shifts, SHIFTS, atol=0.02)
    still = fused(burst(0 * SHIFTS))
    assert error(plain.image) < 0.8 * error(still.image)
    assert error(still.image) < error(super_resolve(burst()[0], 2, PSF).image)
    for change in (0.1, 10):
        assert error(plain.image) < error(fused(burst(), mu=change * plain.mu).image)
    assert plain.curve.mu[plain.curve.whiteness.argmin()] == pytest.approx(plain.mu, rel=0.4)
    assert plain.noise_std == pytest.approx(1, rel=0.15) and plain.verdict.startswith("Good")
    assert "6 of 6 frames counted" in plain.notes[0] and "fitted together" in plain.methods
    assert "1.0 of a pixel's 2 × 2 places, so the finest pixels are partly" in still.notes[1]
    assert "hardly shift along y and x" in still.verdict
    assert "along y, so" in fused(burst(SHIFTS * (0, 1))).verdict


def test_shifts_are_found_to_thousandths_of_a_pixel_in_strongly_aliased_frames():
    shifts = np.random.default_rng(0).uniform(-1, 1, (16, 2)) * (np.arange(16) > 0)[:, None]
    world = ndimage.gaussian_filter(data.brick()[100:220, 100:220] / 1, 1.05)
    views = np.array([ndimage.shift(world, -3 * by)[12:-12, 12:-12] for by in shifts])
    frames = views.reshape(16, 32, 3, 32, 3).mean((2, 4))
    found = super_resolve(frames, 3, GaussianPSF(0.35), mu=1000, fuse_axis=0).shifts
    assert (found - shifts).std(0).max() < 0.008


def test_the_best_method_gains_more(plain):
    assert error(fused(burst(), prior="auto").image) < 0.95 * error(plain.image)


def test_brightness_masks_clouds_and_foreign_frames_leave_no_trace(plain):
    gains = np.array([1.3, 0.7, 1, 1.1, 0.9, 1])[:, None, None]
    frames, (y, x) = gains * burst() + 40 * (1 - gains), np.indices((48, 48))
    frames[0] += 200 * np.exp(-((np.hypot(y - 20, x - 25) / 8) ** 4))
    frames[2, 30:, :20], frames[4, 5:15, 5:15] = np.nan, 30
    frames[:, 40, 40] = np.nan
    result = fused(np.array([0 * frames[0], frames[1].T, *frames]))
    assert error(result.image) < 1.2 * error(plain.image)
    assert np.isnan(result.shifts[:2]).all() and not result.shifts[2].any()
    assert "6 of 8 frames" in result.notes[0] and "grid of frame 2" in result.notes[0]
    assert np.isnan(result.residual[40, 40]) and result.uncertainty.min() > 0


def test_alpha_comes_from_the_frame_on_whose_grid_the_result_lies():
    frames = np.concatenate([np.zeros((1, 48, 48)), burst()])
    alpha = np.full_like(frames, 255)
    alpha[0], alpha[1, :10] = 0, 128
    result = fused(np.stack([frames, alpha], 1), channel_axis=1, alpha=True)
    np.testing.assert_array_equal(result.image[1], np.kron(alpha[1], np.ones((2, 2))))


def test_only_what_no_frame_saw_is_missing():
    frames = burst(0 * SHIFTS[:2]).round().astype(np.int16)
    frames[0, :20, :10] = frames[1, 10:30, :10] = -1
    expected = np.zeros((96, 96), bool)
    expected[20:40, :20] = True
    np.testing.assert_array_equal(np.isnan(fused(frames, nodata=-1).image), expected)


def test_a_blur_that_is_too_wide_is_narrowed_and_the_settings_repeat_the_run(plain):
    assert plain.psf == PSF
    result = fused(burst(), SatellitePSF(0.1))
    assert result.psf.mtf > 0.2 and "PSF was refined" in result.notes[2]
    assert error(result.image) < error(fused(burst(), SatellitePSF(0.1), mu=result.mu).image)
    np.testing.assert_array_equal(fused(burst(), result.psf).image, result.image)


def test_a_turn_is_warned_of():
    turned = [
        ndimage.rotate(one, at, reshape=False, mode="nearest") for at, one in enumerate(burst())
    ]
    assert "turn or zoom" in fused(np.array(turned)).verdict


def test_lazy_tiles_match_the_whole_and_follow_a_long_drift():
    frames = burst(np.outer(range(6), (2.7, -1.35)))
    whole = fused(frames)
    tiled = fused(da.from_array(frames, (1, 30, 30)), tile_size=(24, 48))
    assert tiled.image.numblocks == (2, 1) and error(whole.image) < 4
    assert error(tiled.image.compute(), whole.image) < 0.1 * error(whole.image)
    np.testing.assert_allclose(tiled.residual.compute(), whole.residual, atol=0.5)


def test_only_a_few_frames_are_held_at_once(monkeypatch):
    monkeypatch.setattr(scenes, "_KEPT_BYTES", 2**14)
    read, alive, most = _Image.read, weakref.WeakValueDictionary(), [0]

    def counting(*arguments):
        found = read(*arguments)
        alive[id(found)] = found
        most[0] = max(most[0], len(alive))
        return found

    monkeypatch.setattr(_Image, "read", counting)
    assert fused(np.tile(burst()[:, :24, :24], (3, 1, 1))).shifts.shape == (18, 2)
    assert most[0] < 12


def test_a_cube_keeps_its_labels_and_its_bands_share_their_shifts(plain):
    xarray = pytest.importorskip("xarray")
    bands = np.stack([burst(), np.random.default_rng(0).normal(5, 1, (6, 48, 48))])
    coords = {"time": range(6), "x": 10.0 * np.arange(48), "band": ["red", "dark"]}
    cube = xarray.DataArray(bands, coords, ("band", "time", "y", "x"))
    result = fused(cube, fuse_axis=1, axes=(2, 3), channel_axis=0)
    image = result.to_xarray()
    assert image.dims == ("band", "y", "x") and image.x[0] == -2.5 and result.mu.shape == (2,)
    np.testing.assert_allclose(result.shifts, [SHIFTS] * 2, atol=0.02)
    assert error(image[0].values) < 1.05 * error(plain.image)


def test_separate_scenes_have_their_own_shifts_and_one_mu():
    result = fused(np.stack([burst(SHIFTS[:3]), burst(-SHIFTS[:3])], 1))
    np.testing.assert_allclose(result.shifts, [SHIFTS[:3], -SHIFTS[:3]], atol=0.03)
    assert result.mu[0] == result.mu[1]


def test_the_evidence_is_that_of_all_the_frames(plain):
    frames, fits = burst(seed=1), fits_of(plain)
    other = restore(frames[0], plain.settings, fits=fits, frames=frames).image
    scatter = np.std(other - plain.image) / np.sqrt(2)
    assert np.median(plain.uncertainty) == pytest.approx(scatter, rel=0.25)
    assert (plain.resolution.after < plain.resolution.before).all()


def test_photons_go_to_the_fluorescence_method_and_keep_their_light():
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=WORLD.shape), 6)
    world = 1 + 30 * np.exp(-((field / field.std()) ** 2) / 0.02)
    movie = np.random.default_rng(0).poisson(burst(SHIFTS, 0, world, 0.8).clip(0))
    options, truth = {"psf": GaussianPSF(0.8), "prior": "auto"}, world[32:128, 32:128]
    result = fused(movie, noise="poisson", **options)
    assert "fluorescence" in result.method
    assert error(result.image, truth) < 0.8 * error(super_resolve(movie[0], **options).image, truth)
    assert result.image.mean() == pytest.approx(truth.mean(), rel=0.03)
    assert abs(result.residual.mean()) < 0.2


def test_stacks_are_followed_along_z():
    rng, shifts = np.random.default_rng(0), [(0, 0, 0), (0.6, -1.3, 0.4), (-1.2, 0.5, 0.8)]
    world = ndimage.gaussian_filter(rng.normal(0, 100, (20, 32, 32)), 1.2)
    stacks = np.array([ndimage.shift(world, np.negative(by))[4:-4, 4:-4, 4:-4] for by in shifts])
    stacks += rng.normal(0, 1, stacks.shape)
    result = super_resolve(stacks, 1, GaussianPSF(0.1), fuse_axis=0, axes=(1, 2, 3))
    np.testing.assert_allclose(result.shifts, shifts, atol=0.05)
    assert error(result.image, world[4:-4, 4:-4, 4:-4]) < 0.8


def test_it_can_be_cancelled():
    def stop(fraction, step):
        if fraction > 0.1:
            raise Cancelled

    with pytest.raises(Cancelled):
        fused(burst(), progress=stop)


def test_constant_and_tiny_frames_have_a_result():
    np.testing.assert_allclose(fused(np.full((3, 20, 20), 7)).image, 7)
    assert np.isfinite(fused(burst()[:, :1, :3]).image).all()
    assert "No other frame" in fused(burst()[:1]).verdict


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fuse_axis": 2}, "neither spatial"),
        ({"fuse_axis": 4}, "must be an axis"),
        ({"channel_axis": 0}, "nor the channel_axis"),
        ({"prior": "tv"}, "cannot fuse"),
        ({"noise": "poisson"}, "under photon noise"),
        ({"prior": "auto", "time_axis": 0}, "Keep one"),
        ({"guides": np.eye(32)}, "under guides"),
        ({"nodata": 1}, "No frame has a valid pixel"),
    ],
)
def test_what_cannot_be_fused_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fused(np.ones((3, 16, 16)), **options)


def test_frames_that_are_no_fluorescence_help_each_other_and_do_no_harm():
    y, x = np.indices(WORLD.shape)
    bent = (ndimage.map_coordinates(WORLD, [y + k * np.sin(x / 7 + k), x]) for k in range(2))
    moving = np.concatenate([burst(SHIFTS[:1], 8, world, seed=k) for k, world in enumerate(bent)])
    psf = SatellitePSF(0.4)
    for frames, most in ((burst(SHIFTS[:2]), 0.95), (moving, 1.01)):
        alone, joined = (
            super_resolve(frames, 2, psf, prior="auto", time_axis=at) for at in (None, 0)
        )
        assert error(joined.image[0]) < most * error(alone.image[0])


def test_joined_colours_are_still_decorrelated_and_a_lazy_movie_is_the_same():
    rgb = data.astronaut()[60:86, 200:226].astype(float)
    movie = np.array([rgb[:24, :24], rgb[1:25, 2:]]) + np.random.default_rng(0).normal(
        0, 5, (2, 24, 24, 3)
    )
    result = super_resolve(movie, 1, prior="auto", time_axis=0, axes=(1, 2), colours=True)
    assert "decorrelated" in result.methods and "joined" in result.methods
    lazy = restore(da.from_array(movie, (1, -1, -1, -1)), result.settings, fits=fits_of(result))
    np.testing.assert_allclose(lazy.image[1].compute(), result.image[1], atol=0.01)
