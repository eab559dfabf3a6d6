from dataclasses import replace

import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal

from napari_rwpsr import GaussianPSF, MeasuredPSF, MicroscopePSF, super_resolve
from napari_rwpsr.core.api import restore
from napari_rwpsr.core.flaws import Flaw
from napari_rwpsr.core.priors.table import PRIORS
from napari_rwpsr.core.run.result import fits_of
from napari_rwpsr.core.run.settings import Settings

PSF = GaussianPSF(1.0)
OIL = MicroscopePSF(1.4, 520, 1.515)
VOLUME = {"axes": (0, 1, 2), "pixel_size": (0.2, 0.1, 0.1)}


def cells(side, seed=0):
    rng = np.random.default_rng(seed)
    outline = ndimage.gaussian_filter(rng.normal(size=(side, side)), 9) > 0
    return 10 + 120 * outline * np.exp(
        3 * ndimage.gaussian_filter(rng.normal(size=(side, side)), 2)
    )


def camera(light, seed=0):
    rng, blurred = np.random.default_rng(seed), ndimage.gaussian_filter(light, 2)
    binned = blurred.reshape(len(light) // 2, 2, -1, 2).mean((1, 3))
    return 100 + rng.poisson(binned) + rng.normal(0, 2, binned.shape)


def cubic(image):
    return ndimage.zoom(image, 2, grid_mode=True, mode="reflect")


def away(flaw, pixels=6):
    return np.kron(~ndimage.binary_dilation(flaw, iterations=pixels), np.ones((2, 2), bool))


def gain(truth, result, baseline, where=...):
    return oracles.decibels(truth[where], result[where]) - oracles.decibels(
        truth[where], baseline[where]
    )


def spoil(kind, image, rng):
    """The flawed image, and where the flaw is."""
    (rows, columns), (y, x) = np.indices(image.shape), rng.integers(8, len(image) - 8, 2)
    slope = rng.uniform(-1, 1)
    flaw, value = {
        "hot": ((rows == y) & (columns == x), rng.uniform(1000, 65535)),
        "dead": ((rows == y) & (columns == x), 0),
        "salt": (rng.random(image.shape) < 0.003, 4095),
        "clump": ((abs(rows - y - 0.5) < 1) & (abs(columns - x - 0.5) < 1), 9000),
        "track": ((abs(columns - x) < 7) & (rows == y + np.round(slope * (columns - x))), 20000),
        "stuck column": (columns == x, rng.choice([4095, 7])),
        "hot row": (rows == y, image + 300),
        "dropped rows": ((rows >= y) & (rows < y + rng.integers(1, 5)), 0),
        "corner": (rows + columns < y, 0),
        "untagged": (columns < x // 2, -9999),
        "row offsets": (rows < 0, image),
        "column offsets": (rows < 0, image),
        "hum": (rows < 0, image),
    }[kind]
    pattern = {
        "row offsets": rng.normal(0, 5, (len(image), 1)),
        "column offsets": rng.normal(0, 5, len(image)),
        "hum": 8 * np.sin(rng.uniform(1.5, 3) * rows + rng.uniform(0.5, 2) * columns),
    }
    return np.where(flaw, value, image) + pattern.get(kind, 0), flaw


FOUND = {
    "hot": Flaw.SPIKE,
    "salt": Flaw.SPIKE,
    "clump": Flaw.SPIKE,
    "track": Flaw.SPIKE,
    "stuck column": Flaw.LINE,
    "hot row": Flaw.LINE,
    "dropped rows": Flaw.FILLED,
    "corner": Flaw.FILLED,
    "untagged": Flaw.FILLED,
}
KINDS = [*FOUND, "dead", "row offsets", "column offsets", "hum"]


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=4)
@given(seed=st.integers(0, 999), prior=st.sampled_from(["gradient", "laplacian", "adaptive", "tv"]))
def test_away_from_any_one_flaw_the_result_is_no_worse_than_cubic(kind, seed, prior):
    light = cells(144, seed)
    image, flaw = spoil(kind, camera(light, seed), np.random.default_rng(seed))
    result = super_resolve(image, 2, PSF, prior=prior)
    assert np.isfinite(result.image).all()
    assert gain(100 + light, result.image, cubic(image), away(flaw)) > -0.2


@pytest.mark.parametrize("kind", FOUND)
def test_each_flaw_is_marked_and_counted_and_costs_the_rest_nothing(kind):
    light = cells(192)
    clean = camera(light)
    image, flaw = spoil(kind, clean, np.random.default_rng(1))
    result = super_resolve(image, 2, PSF)
    np.testing.assert_array_equal(result.flaws, flaw * FOUND[kind])
    assert f"{flaw.sum():,} " in result.notes[0]
    assert result.warnings == ()
    assert (
        gain(100 + light, result.image, super_resolve(clean, 2, PSF).image, away(flaw, 2)) > -0.15
    )
    if FOUND[kind] == Flaw.FILLED:
        assert (result.image[np.kron(flaw, np.ones((2, 2), bool))] == image[flaw][0]).all()
    assert not super_resolve(image, 2, PSF, mend_flaws=False).flaws.any()


@pytest.mark.parametrize("prior", [name for name in PRIORS if name != "identity"])
def test_every_prior_survives_several_flaws_at_once(prior):
    light, rng = cells(112), np.random.default_rng(2)
    image, flaws = camera(light), False
    for kind in ("row offsets", "hot", "dropped rows"):
        image, flaw = spoil(kind, image, rng)
        flaws = flaws | flaw
    result = super_resolve(image, 2, PSF, prior=prior)
    assert gain(100 + light, result.image, cubic(image), away(flaws)) > 0


@given(st.floats(0, 1.6), st.integers(0, 999), st.sampled_from([1, 2, 3]))
def test_a_real_point_is_never_a_flaw(sigma, seed, factor):
    rng, scene = np.random.default_rng(seed), np.full((48 * factor,) * 2, 5.0)
    scene[tuple(rng.integers(0, len(scene), (2, 6)))] += 10 ** rng.uniform(2, 5.5, 6)
    blurred = ndimage.convolve(scene, Settings(factor, GaussianPSF(sigma)).kernel())
    image = rng.poisson(blurred.reshape(48, factor, 48, factor).mean((1, 3)))
    assert not super_resolve(image, factor, GaussianPSF(sigma), mu=1).flaws.any()


def test_sparse_counts_and_a_clipped_background_are_not_flaws():
    rng = np.random.default_rng(0)
    for image in (rng.poisson(cells(96) / 400), np.maximum(camera(cells(192)) - 118, 0)):
        assert super_resolve(image, 2, PSF).notes == ()


def test_one_frames_flaw_costs_the_others_nothing_in_memory_or_in_tiles():
    light = cells(192)
    clean = np.array([camera(light, seed) for seed in range(3)])
    movie = clean.copy()
    movie[0, 47, 50], movie[1, 60], movie[1, :, :20] = 65535, 4095, 0
    whole, tiled = (super_resolve(movie, 2, PSF, tile_size=size) for size in (None, 48))
    assert whole.mu == pytest.approx(super_resolve(clean, 2, PSF).mu, rel=0.1)
    assert tiled.mu == pytest.approx(whole.mu, rel=0.2)
    same = restore(movie, whole.settings, fits=fits_of(whole), tile_size=48)
    np.testing.assert_array_equal(same.flaws.compute(), whole.flaws)
    assert np.abs(same.image.compute() - whole.image).max() < 0.02 * np.ptp(light)
    assert "sampled" in tiled.notes[0]


@pytest.mark.parametrize("top", [np.inf, 4095])
@pytest.mark.parametrize("prior", ["gradient", "tv", "fluorescence"])
def test_bright_beads_do_not_set_the_strength_for_dim_cells(top, prior):
    light, beads = cells(224), np.zeros((224, 224))
    beads[tuple(np.random.default_rng(0).integers(20, 200, (2, 4)))] = 3e5
    image = np.minimum(camera(light + ndimage.gaussian_filter(beads, 1.5)), top)
    result = super_resolve(image, 2, PSF, prior=prior)
    assert gain(100 + light, result.image, cubic(image), away(image > 2000, 8)) > 0
    assert ("saturated" in " ".join(result.notes)) == (top == 4095)
    if prior == "gradient" and top > 4095:
        fit = fits_of(result).item()
        assert "bright" in fit.departure
        assert fit.whitest > 3 * fit.mu


@pytest.fixture(scope="module")
def stack():
    """Truth and light, from within a sample of balls that goes on in every direction."""
    rng, shape = np.random.default_rng(0), (36, 64, 64)
    seeds = 1.0 * (rng.random(shape) < 3e-4)
    truth = 3000.0 * (ndimage.gaussian_filter(seeds, (1, 2, 2)) > 0.004)
    kernel = Settings(1, OIL, "fluorescence", **VOLUME).kernel(0, (14, 32, 32))
    inside = np.s_[12:24, 12:52, 12:52]
    return 100 + truth[inside], signal.fftconvolve(truth, kernel, "same")[inside].clip(0), kernel


@pytest.mark.parametrize("prior", ["gradient", "adaptive"])
@pytest.mark.parametrize("flaw", ["none", "thin", "flicker", "blank plane", "wedge", "noisy psf"])
def test_widefield_volumes_are_no_worse_than_their_input(stack, flaw, prior):
    (truth, light, kernel), rng, psf = stack, np.random.default_rng(1), OIL
    if flaw == "flicker":
        light = light * rng.normal(1, 0.1, (len(light), 1, 1))
    if flaw == "noisy psf":
        psf = MeasuredPSF(100.0 + rng.poisson(2e4 * kernel.clip(0) / kernel.max()))
    image, (z, _, x) = 100.0 + rng.poisson(light), np.indices(light.shape)
    filled = {"blank plane": z == 11, "wedge": x < z}.get(flaw, z < 0)
    image[filled] = 0
    planes = slice(4, 7) if flaw == "thin" else slice(None)
    result = super_resolve(image[planes], 1, psf, prior=prior, **VOLUME)
    kept = ~ndimage.binary_dilation(filled, iterations=2)[planes]
    assert gain(truth[planes], result.image, image[planes], kept) > -0.1
    assert not result.image[filled[planes]].any()
    assert "fluorescence method" in result.verdict


@pytest.mark.parametrize("tile_size", [None, 48])
def test_a_ruined_result_is_redone_unless_mu_is_fixed(scene, tile_size):
    smooth = ndimage.gaussian_filter(scene[:96, :144], 1.0)  # with no noise to hold mu down
    wide = Settings(1, GaussianPSF(2.5))
    result = restore(smooth, wide, tile_size=tile_size)
    assert np.ptp(np.asarray(result.image)) < 2 * np.ptp(smooth)
    assert "redone" in result.notes[-1]
    fixed = restore(smooth, replace(wide, mu=1e9), tile_size=tile_size)
    assert fixed.mu == 1e9
    assert "redone" not in " ".join(fixed.notes)
    assert len(fixed.warnings) == 1
    assert "ringing" in fixed.warnings[0]


def test_the_verdict_is_one_message_in_the_blurs_own_terms(scene):
    true = Settings(1, MicroscopePSF(1.4, 520), pixel_size=0.1)
    image = oracles.degrade(scene, true.kernel(), 1, 0.005)[1]
    assert super_resolve(image, 1, true.psf, pixel_size=0.1).verdict.startswith("Good fit")
    verdict = super_resolve(image, 1, MicroscopePSF(0.7, 520), pixel_size=0.1).verdict
    assert "the NA" in verdict
    assert "arrow" not in verdict


@pytest.mark.parametrize("tile_size", [None, 32])
@pytest.mark.parametrize("guided", [False, True])
def test_flaws_are_mended_before_bands_are_mixed_or_guided(guided, tile_size):
    light = cells(96)
    clean = np.array([camera(light * share, seed) for seed, share in enumerate((1, 0.8))])
    bands = clean.copy()
    bands[0, 30, 30], bands[:, :, :6] = 60000, 0
    options = {"guides": light} if guided else {"colours": True, "prior": "tv"}
    result, sound = (
        super_resolve(image, 2, PSF, channel_axis=0, tile_size=tile_size, **options)
        for image in (bands, clean)
    )
    image = np.asarray(result.image)
    assert not image[..., :12].any()
    assert np.abs(image - np.asarray(sound.image))[..., 24:].max() < 0.2 * np.ptp(light)
    assert np.asarray(result.flaws)[0, 30, 30] == Flaw.SPIKE
