import numpy as np
import oracles
import pytest
from scipy import ndimage, signal
from skimage import data

from napari_rwpsr import AiryPSF, Cancelled, GaussianPSF, MicroscopePSF, PhotonNoise, super_resolve
from napari_rwpsr.core.api import restore
from napari_rwpsr.core.noise.camera import find_camera
from napari_rwpsr.core.priors.fluorescence.selection import WeightedResidual
from napari_rwpsr.core.run.image import make_problem
from napari_rwpsr.core.run.result import fits_of
from napari_rwpsr.core.run.settings import Settings

KERNEL = oracles.gaussian(2.0)
OBJECTIVE = MicroscopePSF(1.2, 520, 1.33)
VOXEL = (0.3, 0.12, 0.12)


def camera(light, seed=0):
    """An offset of 100, 2 counts per photon, and read noise of 1.5 photons."""
    rng = np.random.default_rng(seed)
    return 100 + 2 * (rng.poisson(np.maximum(light, 0)) + rng.normal(0, 1.5, light.shape))


def seen(scene):
    blurred = ndimage.convolve(scene, KERNEL)
    return blurred.reshape(len(scene) // 2, 2, -1, 2).mean((1, 3))


def fluorescence(image, factor=2, psf=KERNEL, **options):
    return super_resolve(image, factor, psf, **{"prior": "fluorescence"} | options)


def rings(shape, seed=0):
    rng, (rows, columns) = np.random.default_rng(seed), np.indices(shape)
    centres = rng.uniform(0, shape, (shape[0] * shape[1] // 1200, 2))
    distances = (np.hypot(rows - y, columns - x) - rng.uniform(4, 10) for y, x in centres)
    return 2 + sum(600 * np.exp(-(item**2) / 1.5) for item in distances)


@pytest.fixture(scope="module")
def vesicles():
    scene = rings((128, 128))
    image = camera(seen(scene))
    return 100 + 2 * scene, image, fluorescence(image)


def test_a_noise_level_that_no_mu_reaches_is_warned_of(vesicles):
    result = fluorescence(vesicles[1][:32, :32], mu="discrepancy", tau=0.01)
    assert any("No usable μ" in warning for warning in result.warnings)


def test_it_beats_the_linear_methods_and_stays_above_the_background(vesicles):
    truth, image, result = vesicles
    linear = super_resolve(image, 2, KERNEL, prior="adaptive").image
    assert oracles.decibels(truth, result.image) > oracles.decibels(truth, linear) + 2
    assert linear.min() < 50 < 95 < result.image.min()
    inside = np.s_[6:-6, 6:-6]
    np.testing.assert_allclose(
        result.residual[inside], (seen(result.image) - image)[inside], atol=1
    )


def test_its_choice_is_near_the_best_and_is_explained(vesicles):
    truth, image, result = vesicles
    fit = fits_of(result).item()
    others = (
        restore(image, result.settings, fits=np.array(fit.with_mu(fit.mu * k))) for k in (0.3, 3)
    )
    best = max(oracles.decibels(truth, other.image) for other in others)
    assert oracles.decibels(truth, result.image) > best - 0.6
    assert fit.rule == "whiteness"
    assert fit.curve.mu[0] < fit.whitest <= fit.mu <= 2.001 * fit.whitest < fit.curve.mu[-1]
    assert np.count_nonzero(np.diff(np.sign(np.diff(fit.curve.whiteness)))) <= 1  # one valley
    assert fit.whiteness == pytest.approx(1, abs=0.25)
    np.testing.assert_allclose(fluorescence(image, mu=result.mu).image, result.image, rtol=1e-5)


def test_gcv_runs_when_it_is_asked_for(vesicles):
    truth, image, whitest = vesicles
    result = fluorescence(image, mu="gcv")
    fit = fits_of(result).item()
    assert (fit.rule, fit.mu) == ("gcv", fit.choices["gcv"])
    assert fit.mu != whitest.mu
    assert oracles.decibels(truth, result.image) > oracles.decibels(truth, whitest.image) - 1


def test_it_finds_each_channels_camera_unless_told(vesicles):
    image = camera(seen(rings((256, 256)) / 6 + np.linspace(0, 150, 256)))[:, :96]
    fits = fits_of(fluorescence(np.stack([image, 5 * image + 1000]), 1, channel_axis=0, mu=1e-3))
    assert [fit.photons.gain for fit in fits] == pytest.approx([2, 10], rel=0.2)
    assert [fit.parameters.camera.floor for fit in fits] == pytest.approx([104, 1520], rel=0.06)
    told = fluorescence(vesicles[1], floor=103, noise=PhotonNoise(3, -250))
    assert told.image.min() >= 103
    assert fits_of(told).item().photons.gain == 3


def test_spots_keep_their_light_and_their_place():
    rng, (rows, columns) = np.random.default_rng(1), np.indices((160, 160))
    places = 16 + 32 * np.indices((5, 5)).reshape(2, -1).T + rng.uniform(-1, 1, (25, 2))
    photons = np.tile([100, 300, 1000, 3000, 10000], 5)
    squares = [(rows - y) ** 2 + (columns - x) ** 2 for y, x in places]
    scene = 1 + sum(4 * n * np.exp(-d) / np.pi for n, d in zip(photons, squares, strict=True))
    image = camera(seen(scene))
    found, caught = (
        (item - 102) / 8 for item in (fluorescence(image).image, image.repeat(2, 0).repeat(2, 1))
    )
    light = np.array([found[d < 49].sum() / caught[d < 49].sum() for d in squares])
    # Read noise alone moves the faintest ones' sums by 5 %.
    assert (np.abs(light.reshape(5, 5).mean(0) - 1) < [0.15, 0.05, 0.03, 0.03, 0.03]).all()
    centres = np.array([ndimage.center_of_mass(found * (d < 25)) for d in squares])
    noise = 1.6 / np.sqrt(photons)  # of a centroid, in input pixels
    assert (np.abs(centres - places).max(1) / 2 < 0.1 + 3 * noise).all()


def lumpiness(image, centres):
    """The third to eighth angular harmonics around the centres, against the round part."""
    angle, radius = np.linspace(0, 2 * np.pi, 64, endpoint=False), np.arange(2, 13, 0.5)[:, None]
    polar = [[y + radius * np.sin(angle), x + radius * np.cos(angle)] for y, x in centres]
    waves = np.abs(np.fft.rfft([ndimage.map_coordinates(image, at, order=1) for at in polar]))
    round_part = waves[..., :1] - waves[..., :1].min(1, keepdims=True)
    return np.sqrt(2 * np.sum(radius * waves[..., 3:9] ** 2) / np.sum(radius * round_part**2))


@pytest.mark.parametrize("noise", ["photons", "gaussian"])
def test_noisy_discs_are_as_round_under_auto_as_under_a_linear_filter(noise):
    rng, (rows, columns) = np.random.default_rng(0), np.indices((240, 240))
    centres = 20 + 40 * np.indices((6, 6)).reshape(2, -1).T + rng.uniform(-2, 2, (36, 2))
    light = seen(sum(np.clip(7.5 - np.hypot(rows - y, columns - x), 0, 1) for y, x in centres))
    image = camera(20 * light + 1) if noise == "photons" else rng.normal(1 + light, 0.15)
    auto, linear = (super_resolve(image, 2, KERNEL, prior=p).image for p in ("auto", "adaptive"))
    assert lumpiness(auto, centres) < lumpiness(linear, centres)


def test_auto_takes_it_for_fluorescence_but_not_for_a_photograph(vesicles, scene):
    _, image, result = vesicles
    np.testing.assert_array_equal(super_resolve(image, 2, KERNEL, prior="auto").image, result.image)
    photograph = oracles.degrade(1 - scene[:112, :112] ** 3, KERNEL, 2, 0.02)[1]
    assert "fluorescence" not in super_resolve(photograph, 2, KERNEL, prior="auto").method


def test_data_that_are_not_photons_still_beat_cubic(scene):
    truth, image = oracles.degrade(scene[:160, :160] - 0.5, KERNEL, 2, 0.02)
    cubic = ndimage.zoom(image, 2, grid_mode=True, mode="reflect")
    assert oracles.decibels(truth, fluorescence(image).image) > oracles.decibels(truth, cubic) + 1


def test_gaps_cost_little_away_from_them(vesicles):
    truth, image, whole = vesicles
    gaps = np.zeros(image.shape, bool)
    gaps[10:30, :25] = gaps[::7, ::5] = True
    result = fluorescence(np.where(gaps, np.nan, image)).image
    kept = np.isfinite(result)
    np.testing.assert_array_equal(kept, np.kron(~gaps, np.ones((2, 2), bool)))
    assert (
        oracles.decibels(truth[kept], result[kept])
        > oracles.decibels(truth[kept], whole.image[kept]) - 1
    )


def test_tiles_equal_the_whole():
    image = camera(seen(rings((96, 320))))
    whole = fluorescence(image)
    tiled = restore(image, whole.settings, fits=fits_of(whole), tile_size=(48, 64)).image
    assert tiled.npartitions > 1
    assert np.abs(tiled.compute() - whole.image).max() < 0.02 * np.ptp(whole.image)


@pytest.fixture(scope="module")
def widefield():
    """Balls in the middle planes of a sample wider than the field, under a flickering lamp."""
    rng, grid = np.random.default_rng(0), np.indices((14, 56, 56)).T * np.array(VOXEL)
    centres = rng.uniform((1.5, 0, 0), (2.7, 6.7, 6.7), (14, 3))
    scene = 5 + sum(4000.0 * (np.linalg.norm(grid - c, axis=-1).T < 0.4) for c in centres)
    settings = Settings(1, OBJECTIVE, "fluorescence", axes=(0, 1, 2), pixel_size=VOXEL)
    light = signal.fftconvolve(scene, settings.kernel(0, (14, 40, 40)), "same")[:, 8:-8, 8:-8]
    return 100 + 2 * scene[:, 8:-8, 8:-8], camera(light * rng.normal(1, 0.05, (14, 1, 1)))


def test_haze_goes_from_a_widefield_stack_and_auto_knows_it(widefield):
    truth, image = widefield
    result = super_resolve(image, 1, OBJECTIVE, prior="auto", axes=(0, 1, 2), pixel_size=VOXEL)
    assert "fluorescence" in result.method
    assert "higher than the input's" in result.notes[-1]
    assert not result.warnings
    assert oracles.decibels(truth, result.image) > oracles.decibels(truth, image) + 4
    before, after = ((item - 100).mean((1, 2)) for item in (image, result.image))
    assert before[[0, -1]].mean() / before.max() > 0.5
    assert after[[0, -1]].mean() / after.max() < 0.1


def through_widefield(scene):
    given = {"axes": (0, 1, 2), "pixel_size": VOXEL}
    kernel = Settings(1, OBJECTIVE, "fluorescence", **given).kernel(0, scene.shape)
    image = camera(signal.fftconvolve(scene, kernel, "same"))
    return (fluorescence(image, 1, OBJECTIVE, **given).image - 100) / 2


def test_an_even_wedge_is_as_bright_where_it_is_thin_as_where_it_is_thick():
    z, y, x = np.ogrid[-12:12, -28:28, -28:28]
    wedge = (np.abs(z) < 3.5 + x / 12) & (np.hypot(y, x) < 20)  # from 5 planes to 9
    middle = through_widefield(3 + 3000.0 * wedge)[12, 22:34]
    assert 0.8 < middle[:, 11:17].mean() / middle[:, 39:45].mean() < 1.25


def test_faint_spots_in_haze_keep_light_in_proportion_to_bright_ones():
    scene, places = np.zeros((16, 72, 72)), 12 + 12 * np.indices((5, 5)).reshape(2, -1).T
    scene[3:13, 4:-4, 4:-4], photons = 40, np.resize([6000, 24000], 25)
    scene[8, *places.T] += photons
    slab = through_widefield(scene)[6:11].sum(0)
    core, box = (ndimage.uniform_filter(slab, n)[*places.T] * n * n for n in (5, 9))
    kept = (core - (box - core) * 25 / 56) / photons
    assert 0.75 < kept[::2].mean() / kept[1::2].mean() < 1.33  # 0.66 with no plain iterations


def test_it_can_be_cancelled_and_refuses_lines(vesicles):
    def stop(fraction, step):
        if fraction > 0.1:
            raise Cancelled

    with pytest.raises(Cancelled):
        fluorescence(vesicles[1], progress=stop)
    with pytest.raises(ValueError, match="planes and volumes"):
        fluorescence(vesicles[1], psf=GaussianPSF(1), axes=(1,))


def test_a_huge_mu_on_single_photons_does_not_run_away():
    counts = np.random.default_rng(0).poisson(seen(rings((64, 64))) / 40)
    assert fluorescence(counts, mu=400).image.mean() == pytest.approx(counts.mean(), rel=0.2)


def test_the_floor_lies_below_the_darkest_of_the_frames_that_share_it():
    light = seen(rings((48, 48))) / 10
    frames = np.array([camera(light + (0 if k == 7 else 30), k) for k in range(9)])
    result = fluorescence(frames, 1, GaussianPSF(1), mu=0.01).image
    np.testing.assert_allclose(result.mean((1, 2)), frames.mean((1, 2)), rtol=0.01)


@pytest.mark.parametrize("prior", ["fluorescence", "auto"])
def test_too_wide_a_blur_is_warned_of_and_does_not_thin_the_objects(vesicles, prior):
    truth, image, sound = vesicles
    wide = fluorescence(image, psf=oracles.gaussian(3.0), prior=prior)
    cubic = ndimage.zoom(image, 2, order=3, grid_mode=True, mode="reflect")
    assert "too wide" in wide.verdict
    assert wide.warnings
    assert wide.mu < sound.mu and "convex" in wide.method
    assert not sound.warnings
    assert np.std(wide.image - truth) < np.std(cubic - truth)


@pytest.mark.usefixtures("hasty")
def test_points_under_nearly_the_true_blur_are_judged_as_points():
    rng, (y, x) = np.random.default_rng(0), np.ogrid[:128, :128]
    points = rng.uniform(6, 122, (50, 2))
    light = sum(np.exp(-((y - row) ** 2 + (x - column) ** 2) / 2) for row, column in points)
    result = fluorescence(camera(20 + 80 * light), 1, oracles.gaussian(1.15))
    assert 0 < fits_of(result).item().excess_detail < 0.01
    assert not result.warnings


def test_objects_that_a_slightly_too_wide_blur_has_thinned_are_warned_of():
    scene = data.camera()[60:252, 140:332] / 255
    image = oracles.degrade(scene, oracles.gaussian(1.5), 2, 0.02)[1]
    assert not fluorescence(image, psf=oracles.gaussian(1.5)).warnings
    wide = fluorescence(image, psf=oracles.gaussian(2.5))
    assert "trained" in wide.method and "too thin" in wide.warnings[0]


@pytest.mark.usefixtures("hasty")
@pytest.mark.parametrize("slant", [np.ones((1, 1)), np.eye(3)])
def test_bright_lines_that_the_borders_cut_do_not_make_the_true_blur_too_wide(slant):
    kernel = ndimage.gaussian_filter(np.pad(slant, 8), 1.8) / slant.sum()
    rng, (y, x) = np.random.default_rng(2), np.mgrid[-48:48, -48:48]
    lines = rng.uniform((0, -30), (np.pi, 30), (5, 2))
    scene = sum(np.exp(-((y * np.cos(turn) + x * np.sin(turn) - at) ** 2)) for turn, at in lines)
    result = fluorescence(camera(2e4 * ndimage.convolve(scene, kernel)[16:-16, 16:-16]), 1, kernel)
    assert "too wide" not in result.verdict


def test_a_confocal_stack_under_a_widefield_blur_is_restored_as_confocal():
    rng, scene = np.random.default_rng(1), np.zeros((14, 40, 40))
    scene[tuple(rng.integers(3, n - 3, 12) for n in scene.shape)] = 2e4
    scene = ndimage.gaussian_filter(scene, 0.8)
    options = {"axes": (0, 1, 2), "pixel_size": VOXEL}
    confocal = Settings(1, MicroscopePSF(1.2, 520, 1.33, "confocal"), **options).kernel()
    image = camera(signal.fftconvolve(scene, confocal, "same"))
    result = fluorescence(image, 1, OBJECTIVE, **options)
    assert "restores it as a confocal one" in result.warnings[0]
    assert np.std(result.image - 2 * scene) < 0.7 * np.std(image - 2 * scene)
    fixed = fluorescence(image, 1, OBJECTIVE, mu=result.mu, **options)
    assert "that PSF distorts it" in fixed.warnings[0]


def test_a_mu_far_above_the_automatic_one_is_warned_of(vesicles):
    _, image, result = vesicles
    assert "noise becomes spots" in fluorescence(image, mu=50 * result.mu).warnings[0]


def test_a_thin_dark_line_on_a_bright_ground_is_not_cut_off_by_the_floor():
    scene = np.full((96, 96), 3000.0)
    ring = np.abs(np.hypot(*(np.indices(scene.shape) - 48)) - 28) < 2
    scene[ring] = 500
    image = seen(scene) + np.random.default_rng(0).normal(0, 5, (48, 48))
    assert fluorescence(image).image[ring].mean() < image.min() - 200


@pytest.mark.parametrize("peak", [25, 60])
def test_auto_takes_it_for_a_few_dim_spots_in_a_confocal_stack(peak):
    """Too few pixels are bright to show photon noise, and noise makes the ground look uneven."""
    rng, kernel = np.random.default_rng(3), oracles.gaussian(1.2, 3)
    spots = np.zeros((16, 64, 64))
    spots[tuple(rng.integers(3, np.subtract(spots.shape, 3), (10, 3)).T)] = peak / kernel.max()
    stack = camera(ndimage.convolve(spots, kernel) + 3)
    result = super_resolve(stack, 1, kernel, prior="auto", axes=(0, 1, 2))
    assert "which chose fluorescence" in result.method


@pytest.mark.parametrize("photons", [10, 100])
def test_a_cell_gets_no_texture_no_moat_and_no_rim(photons):
    rows, columns = np.indices((128, 128))
    from_centre, from_spot = np.hypot(rows - 64, columns - 64), np.hypot(rows - 44, columns - 64)
    dye = ndimage.gaussian_filter((from_centre < 52) + 300.0 * (from_spot == 0), 0.5)
    kernel = oracles.gaussian(1.4)
    image = camera(photons * ndimage.convolve(dye, kernel))
    found = (fluorescence(image, 1, kernel).image - 100) / (2 * photons)
    even = found[66:96, 44:84]
    assert even.mean() == pytest.approx(1, abs=0.03)
    assert even.std() < 0.07
    assert min(found[from_spot.round() == radius].mean() for radius in range(2, 9)) > 0.9
    assert max(found[from_centre.round() == radius].mean() for radius in range(44, 54)) < 1.1
    assert found[from_centre > 58].max() < 0.1


def test_auto_changes_gradually_from_a_textured_ground_to_spots_on_it():
    """The spots brighten by 6 % a step. The two kinds of method raise their peaks very unlike."""
    ground, points = 100 + 1.6 * data.gravel()[:96, :96], np.zeros((96, 96))
    points[12::24, 12::24] = 1
    kernel, noise = oracles.gaussian(1.2), np.random.default_rng(0).normal(0, 20, (96, 96))
    gains, methods = [], []
    for light in np.geomspace(5.6e3, 1.35e4, 16):
        image = ndimage.convolve(ground + light * points, kernel) + noise
        result = super_resolve(image, 1, kernel, prior="auto")
        gains.append(np.log(result.image[points > 0].mean() / image[points > 0].mean()))
        methods.append(result.method)
    assert "fluorescence" not in methods[0] and "chose fluorescence" in methods[-1]
    assert np.abs(np.diff(gains)).max() < np.ptp(gains) / 4


def test_an_image_that_is_called_fluorescence_always_gets_the_method(scene):
    image = camera(ndimage.gaussian_filter(200 * (1 - scene[:64, :64] ** 3), 1.2))
    result = super_resolve(image, 1, OBJECTIVE, prior="auto", pixel_size=0.1)
    assert "which chose fluorescence" in result.method


@pytest.mark.parametrize("kind", ["plane", "stack"])
def test_a_hundredth_of_a_photon_hardly_moves_a_voxel(kind, vesicles, widefield):
    image, given = vesicles[1], {}
    if kind == "stack":
        image = widefield[1]
        given = {"factor": 1, "psf": OBJECTIVE, "axes": (0, 1, 2), "pixel_size": VOXEL}
    nudged = image + np.random.default_rng(0).normal(0, 0.02, image.shape)
    one, other = (fluorescence(item, **given).image for item in (image, nudged))
    assert np.abs(one - other).max() < 0.003 * np.ptp(one)


def test_richardson_lucy_stops_near_its_best_iteration_and_says_what_it_is(vesicles):
    truth, image, ours = vesicles
    result = fluorescence(image, prior="richardson-lucy")
    scores = [
        oracles.decibels(truth, fluorescence(image, prior="richardson-lucy", mu=count).image)
        for count in (3, 6, 12, 24, 48)
    ]
    assert max(scores) - 0.7 < oracles.decibels(truth, result.image)
    assert result.curve.mu[0] < result.mu < result.curve.mu[-1]
    assert "Richardson-Lucy" in result.methods and "network" not in result.methods
    assert "trained on simulated specimens and on no real image" in ours.methods


def test_a_psf_unlike_any_in_the_training_gets_the_convex_iterations(vesicles):
    result = fluorescence(vesicles[1], 1, GaussianPSF((0.3, 1.5)))
    assert "convex" in result.method and "network" not in result.methods


def test_a_stain_that_fills_the_field_grows_no_puncta():
    rng, (rows, columns) = np.random.default_rng(3), np.indices((96, 96))
    holes = np.any([np.hypot(rows - y, columns - x) < 2 for y, x in rng.uniform(0, 96, (20, 2))], 0)
    kernel, even = oracles.gaussian(1.1), ~ndimage.binary_dilation(holes, iterations=5)
    found = fluorescence(camera(ndimage.convolve(200.0 * ~holes, kernel)), 1, kernel).image
    assert np.abs(found[even] - 500).max() < 60
    assert found[holes].mean() < 300


@pytest.mark.parametrize(
    ("shape", "crosstalk", "psf"),
    [
        ((128, 128), 0, GaussianPSF(1)),
        ((5, 32, 32), 0.06, GaussianPSF(0.4)),
        ((8, 32, 32), 0, None),
    ],
)
def test_noise_alone_stays_blank(shape, crosstalk, psf):
    noise = camera(np.full(shape, 20.0))
    for axis in (-1, -2):
        noise = ndimage.convolve1d(noise, [crosstalk, 1 - 2 * crosstalk, crosstalk], axis)
    volume = {} if psf else {"axes": (0, 1, 2), "pixel_size": VOXEL}
    found = fluorescence(noise, 1, psf or OBJECTIVE, **volume).image
    assert found.std() < 0.15 * noise.std()
    assert found.max() - np.median(found) < noise.std()


@pytest.mark.parametrize("axis", [0, 2])
@pytest.mark.usefixtures("hasty")
def test_a_faint_smooth_layer_is_not_taken_for_noise_alone(axis):
    light = 20 + 3 * np.exp(-(((np.indices((12, 24, 24))[axis] - 8) / 4) ** 2))
    result = fluorescence(camera(light), 1, GaussianPSF(1), axes=(0, 1, 2))
    assert "nothing but noise" not in fits_of(result).item().departure


@pytest.mark.parametrize("shape", [(1, 400, 400), (12, 48, 48)])
def test_one_spot_in_much_noise_is_not_smoothed_away_with_it(shape):
    spot = np.zeros(shape)
    spot[-1, 30, 21] = 600
    light = ndimage.gaussian_filter(spot, 1.2, axes=(1, 2))
    found = fluorescence(camera(20 + light), 1, GaussianPSF(1.2)).image[-1]
    assert (found[30, 21] - np.median(found)) / 2 > light.max()


def test_spots_that_are_narrower_than_a_pixel_are_no_hot_pixels_and_keep_their_light():
    lens, points = MicroscopePSF(0.75, 520), np.zeros((360, 360))
    points[32::60, 32::60] = 3000  # each in the middle of its pixel
    fine = signal.fftconvolve(points, Settings(5, lens, pixel_size=0.65).kernel(), "same")
    light = 20 + fine.reshape(72, 5, 72, 5).sum((1, 3))
    found = fluorescence(camera(light), 2, lens, pixel_size=0.65).image
    sums = (found - 140).reshape(6, 24, 6, 24).sum((1, 3)) / 8
    np.testing.assert_allclose(sums, 3000, rtol=0.15)


def test_a_sharp_confocal_stack_with_correlated_noise_does_not_run_away():
    """Whitening gives its PSF negative lobes, which predict negative light beside a bright body."""
    rng, (z, y, x) = np.random.default_rng(0), np.indices((12, 64, 64))
    scene = 400.0 * (9 * (z - 6) ** 2 + (y - 32) ** 2 + (x - 32) ** 2 < 200) + 1
    stack = ndimage.gaussian_filter(
        camera(scene * rng.uniform(0.8, 1.2, scene.shape)), (0, 0.5, 0.5)
    )
    result = fluorescence(stack, 1, GaussianPSF(0.4), axes=(0, 1, 2))
    assert any("correlated" in note for note in result.notes)
    assert result.image.max() < 1.5 * stack.max()


@pytest.mark.usefixtures("hasty")
def test_a_stack_whose_planes_share_one_focus_is_named():
    still = camera(np.broadcast_to(ndimage.gaussian_filter(rings((48, 48)), 1), (14, 48, 48)))
    given = {"factor": 1, "psf": OBJECTIVE, "axes": (0, 1, 2), "pixel_size": VOXEL}
    result = fluorescence(still, **given)
    assert "show the same focus" in result.warnings[0]
    assert result.image.max() < 3 * still.max()


@pytest.mark.usefixtures("hasty")
def test_a_gap_through_all_planes_is_not_taken_for_one_focus(widefield):
    image = widefield[1].copy()
    image[:, 10:25, 10:25] = np.nan
    assert not fluorescence(image, 1, OBJECTIVE, axes=(0, 1, 2), pixel_size=VOXEL).warnings


def test_one_camera_reads_as_one_in_a_dim_a_bright_and_a_blank_field():
    light, given = seen(rings((192, 192))), {"factor": 1, "psf": GaussianPSF(1), "mu": 1.0}
    fits = [fits_of(fluorescence(camera(20 + k * light), **given)).item() for k in (1, 0.2, 0)]
    bright, dim, blank = (fit.parameters.camera for fit in fits)
    assert (bright.gain, dim.gain) == pytest.approx((2, 2), rel=0.15)
    assert not blank.photon_like
    assert all(item.floor < 140 for item in (bright, dim, blank))


@pytest.mark.parametrize("seed", range(6))
def test_the_floor_errs_low_where_haze_leaves_no_pixel_dark(seed):
    light = ndimage.gaussian_filter(rings((168, 168), seed), 12).reshape(3, 56, 168)
    light *= 600 / light.mean()
    settings = Settings(1, OBJECTIVE, "fluorescence", axes=(0, 1, 2), pixel_size=VOXEL)
    found = find_camera([make_problem(camera(light + 150, seed), settings)], None, None, None)
    assert -300 < found.floor < 106
    variance = found.noise.gain * 1600 + found.noise.intercept
    assert variance == pytest.approx(4 * 752, rel=0.1)


def test_an_even_widefield_body_that_is_dim_keeps_its_level(monkeypatch):
    monkeypatch.setattr("napari_rwpsr.core.priors.fluorescence.prior._TRIAL_PIXELS", {3: 2**13})
    z, y, x = np.ogrid[-8:8, -44:44, -44:44]
    body = 1.0 * ((z / 5.5) ** 2 + (y * y + x * x) / 40**2 < 1)
    volume = {"axes": (0, 1, 2), "pixel_size": VOXEL}
    kernel = Settings(1, OBJECTIVE, "fluorescence", **volume).kernel(0, body.shape)
    light, levels = signal.fftconvolve(body, kernel, "same"), []
    for photons in (25, 5):
        result = fluorescence(camera(photons * light, photons), 1, OBJECTIVE, **volume)
        levels.append((result.image[8, 24:64, 24:64].mean() - 100) / 2 / photons)
    assert levels == pytest.approx([1, 1], rel=0.12)


def test_a_very_wide_psf_is_solved_on_bins_and_keeps_light_and_place():
    scene = np.full((121, 131), 2.0)
    scene[50:71, 40:61] = 60
    image = camera(ndimage.gaussian_filter(scene, 4))
    result = fluorescence(image, 2, GaussianPSF(4))
    found = result.image - 104
    assert found.shape == (242, 262)
    assert found.sum() / 8 == pytest.approx(58 * 21**2, rel=0.03)
    assert ndimage.center_of_mass(found * (found > 30)) == pytest.approx((120.5, 100.5), abs=0.5)
    assert result.residual.std() == pytest.approx(np.sqrt(4 * (scene.mean() + 2.25)), rel=0.1)


def test_the_network_takes_bright_beads_at_the_borders_but_not_shaken_ones():
    rng, options = np.random.default_rng(0), {"axes": (0, 1, 2), "pixel_size": (0.2, 0.08, 0.08)}
    beads, confocal = np.zeros((30, 56, 56)), MicroscopePSF(1.2, 520, 1.33, "confocal")
    beads[tuple(rng.integers(0, n, 60) for n in beads.shape)] = 1
    light = signal.fftconvolve(beads, Settings(1, confocal, **options).kernel(), "same")
    still = 3000 / light.max() * light[8:-8, 8:-8, 8:-8] + 2
    shaken = np.array([np.roll(plane, rng.integers(-1, 2, 2), (0, 1)) for plane in still])
    sound, wrong = (fluorescence(camera(a), 1, confocal, **options) for a in (still, shaken))
    assert "trained" in sound.method and "finer detail" not in sound.verdict
    assert "convex" in wrong.method


@pytest.mark.usefixtures("hasty")
def test_the_network_gives_way_where_the_model_leaves_more_than_noise(widefield, monkeypatch):
    monkeypatch.setattr(WeightedResidual, "model_error", lambda *_: 3.0)
    result = fluorescence(widefield[1], 1, OBJECTIVE, axes=(0, 1, 2), pixel_size=VOXEL)
    assert "convex" in result.method
    assert "leaves more than noise" in fits_of(result).item().departure


def test_objects_that_an_estimated_width_includes_are_not_drawn_as_points():
    rng = np.random.default_rng(3)
    scene = ndimage.gaussian_filter(9000.0 * (rng.random((96, 96)) < 0.004), 1.6) + 2
    kernel = Settings(2, AiryPSF(2.0)).kernel()
    image = camera(signal.fftconvolve(scene, kernel, "same").reshape(48, 2, 48, 2).mean((1, 3)))
    estimated = fluorescence(image, psf="auto")
    as_if_known = fluorescence(image, psf=estimated.settings.kernel()).image
    truth = 100 + 2 * scene
    assert oracles.decibels(truth, estimated.image) > oracles.decibels(truth, as_if_known) + 1
    np.testing.assert_array_equal(fluorescence(image, psf=estimated.psf).image, estimated.image)


def test_a_lower_mu_leaves_less_of_the_noise(vesicles):
    noise, fit = camera(np.full((64, 64), 20.0)), fits_of(vesicles[2]).item()
    left = [
        restore(noise, vesicles[2].settings, fits=np.array(fit.with_mu(mu))).image.std()
        for mu in (0.001, 0.004, 1)
    ]
    assert left == sorted(left)
