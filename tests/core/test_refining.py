"""Optics that are fitted to the image, a blur that changes with depth, and haze left out."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from scipy import fft, ndimage, signal

from napari_rwpsr import Cancelled, GaussianPSF, MicroscopePSF, super_resolve
from napari_rwpsr.core.analysis.blur.misfit import Misfit
from napari_rwpsr.core.api import resolve_blur, restore
from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.open_boundary import OpenBoundaryModel
from napari_rwpsr.core.psf.base import Grid, Layer
from napari_rwpsr.core.run.result import fits_of
from napari_rwpsr.core.run.settings import Settings

VOXEL, SHAPE = (0.25, 0.1, 0.1), (20, 36, 36)
LABEL = MicroscopePSF(1.3, 520, "oil")
VOLUME = {"prior": "fluorescence", "axes": (-3, -2, -1), "pixel_size": VOXEL}


def plane_waves(psf, planes):
    """The scalar widefield spot by a direct transform of its pupil, around its best focus."""
    y, x = np.meshgrid(*[0.52 * fft.fftfreq(192, VOXEL[-1])] * 2, indexing="ij")
    square, (along, across) = (y * y + x * x) / psf.na**2, psf.astigmatism_nm
    cosine = np.sqrt(np.maximum(1.515**2 - y * y - x * x, 0))
    round_part = psf.spherical_nm * np.sqrt(5) * (6 * square**2 - 6 * square + 1) / 1000
    astigmatic = np.sqrt(6) * (along * (y * y - x * x) + across * 2 * x * y) / psf.na**2 / 1000
    comatic = np.sqrt(8) * (3 * square - 2) * np.tensordot(psf.coma_nm, [y, x], 1) / psf.na / 1000

    def light(z, path):
        phase = 2j * np.pi / 0.52 * (path - z * cosine)
        return np.abs(fft.fft2((square < 1) * np.exp(phase - psf.apodisation * square))) ** 2

    focus = max(np.arange(-0.4, 0.4, 0.01), key=lambda z: light(z, round_part)[0, 0])
    path = round_part + astigmatic + comatic
    return fft.fftshift([light(focus + z, path) for z in planes], (1, 2))


def core(kernel, half=(5, 10, 10)):
    part = kernel[
        tuple(slice(n // 2 - k, n // 2 + k + 1) for n, k in zip(kernel.shape, half, strict=True))
    ]
    return part / part.sum()


@pytest.mark.parametrize(
    "flaw",
    [
        {"spherical_nm": 35},
        {"astigmatism_nm": (30, 0)},
        {"spherical_nm": -20, "astigmatism_nm": (-10, 25), "apodisation": 0.8},
        {"coma_nm": (20, -30)},
    ],
)
def test_aberrations_equal_a_direct_sum_of_plane_waves(flaw):
    psf = replace(LABEL, **flaw)
    expected = core(plane_waves(psf, VOXEL[0] * np.arange(-5, 6)))
    found, perfect = (core(one.kernel(Grid((1, 1, 1), "area", VOXEL))) for one in (psf, LABEL))
    assert np.abs(found - expected).max() < 0.04 * expected.max() < np.abs(perfect - expected).max()


def test_coma_moves_the_centroid_as_rays_do():
    row = replace(LABEL, coma_nm=(0, 30)).kernel(Grid((1, 1), "area", (0.05, 0.05))).sum(0)
    centroid = 50 * np.average(np.arange(len(row)) - len(row) // 2, weights=row)
    assert 0.8 < centroid / (np.sqrt(8) * 30 / LABEL.na) < 1  # the faint tails are cut off


def test_coma_leaves_the_peak_in_place_under_an_aperture_that_dims():
    kernel = replace(LABEL, coma_nm=(0, 40), apodisation=2).kernel(
        Grid((1, 1), "area", (0.02,) * 2)
    )
    assert kernel.argmax() == kernel.size // 2  # Zernike's own tilt would move it by 30 nm


def test_coma_does_not_ring_on_coarse_pixels():
    kernel = replace(LABEL, coma_nm=(0, 40)).kernel(Grid((1, 1, 1), "area", (0.3, 0.3, 0.3)))
    row = core(kernel, (0, 0, 6)).ravel()
    assert kernel.min() >= 0 and row[:4].max() < 0.01 * row.max()


@pytest.mark.parametrize("mode", ["widefield", "confocal"])
def test_reversing_the_planes_reverses_every_sign_but_the_comas(mode):
    def kernel(sign):
        flaws = {"depth_um": 3 * sign, "spherical_nm": 20 * sign, "astigmatism_nm": (15 * sign, 0)}
        psf = replace(LABEL, mode=mode, sample_index="water", coma_nm=(10, 15), **flaws)
        return psf.kernel(Grid((1, 1, 1), "area", VOXEL))

    np.testing.assert_allclose(kernel(1)[::-1], kernel(-1), atol=1e-9)


@pytest.mark.parametrize(
    ("flaw", "message"),
    [
        ({"astigmatism_nm": 20}, "two numbers"),
        ({"coma_nm": (1, 2, 3)}, "two numbers"),
        ({"spherical_nm": 1e4}, "nanometres rms"),
        ({"apodisation": -1}, "between 0 and"),
        ({"depth_slope": 0.9}, "needs depth_um"),
    ],
)
def test_impossible_aberrations_are_refused(flaw, message):
    with pytest.raises(ValueError, match=message):
        replace(LABEL, **flaw)


def test_a_blur_in_layers_equals_direct_sums_and_has_its_adjoint():
    rng, shape = np.random.default_rng(0), (7, 6, 5)
    layers = tuple(Layer(plane, rng.random((3, 3, 5))) for plane in (0.0, 2.5, 6.0))
    model = OpenBoundaryModel(shape, Imaging(layers[1].kernel, Grid((1, 1, 1)), layers=layers))
    scene, image = rng.random(model.scene_shape, np.float32), rng.random(shape, np.float32)
    planes = np.arange(len(scene)) - model.inside[0].start
    shares = (np.interp(planes, [0, 2.5, 6], row)[:, None, None] for row in np.eye(3))
    expected = sum(
        signal.convolve(scene * share, layer.kernel, "same", "direct")[model.inside]
        for share, layer in zip(shares, layers, strict=True)
    )
    np.testing.assert_allclose(model.apply(scene), expected, rtol=1e-4)
    assert np.sum(model.adjoint(image) * scene) == pytest.approx(np.sum(expected * image), rel=1e-4)


def stack(psf, seed=0, shape=SHAPE):
    """Spots, each under the blur of its own plane, and the counts that they give."""
    rng, scene = np.random.default_rng(seed), np.zeros(shape)
    scene[tuple(rng.integers(3, np.subtract(shape, 3), (scene.size // 1200, 3)).T)] = 4e4
    scene, light = ndimage.gaussian_filter(scene, (0, 0.5, 0.5)), np.zeros(shape)
    groups = np.array_split(np.arange(shape[0]), shape[0] // 2 if psf.varies else 1)
    for planes in groups:
        own = psf.moved(VOXEL[0] * (planes.mean() - (shape[0] - 1) / 2))
        slab = scene * np.isin(np.arange(shape[0]), planes)[:, None, None]
        light += signal.fftconvolve(slab, own.kernel(Grid((1, 1, 1), "area", VOXEL, shape)), "same")
    return scene, 100 + rng.poisson(3 + np.maximum(light, 0)) + rng.normal(0, 1.5, shape)


def likeness(scene, image):
    return -10 * np.log10(1 - np.corrcoef(scene.ravel(), image.ravel())[0, 1] ** 2)


def refine(image, label=LABEL, **options):
    return resolve_blur(image, Settings(1, label, refine_psf=True, **VOLUME | options)).psf


def test_a_watery_sample_is_found_described_and_can_be_used_again():
    scene, image = stack(replace(LABEL, sample_index=1.34, depth_um=-5))
    result = super_resolve(image, 1, LABEL, refine_psf=True, **VOLUME)
    assert result.psf.depth_um == pytest.approx(-5, abs=1.2)
    assert "like water, about" in result.notes[0]
    labelled = super_resolve(image, 1, LABEL, **VOLUME).image
    assert likeness(scene, result.image) > likeness(scene, labelled) + 2
    assert not result.settings.refine_psf
    np.testing.assert_array_equal(super_resolve(image, 1, result.psf, **VOLUME).image, result.image)


def test_a_perfect_lens_keeps_its_label_after_few_solves(monkeypatch):
    solved, fit = [], Misfit._fit
    monkeypatch.setattr(Misfit, "_fit", lambda *given: solved.append(given) or fit(*given))
    assert refine(stack(LABEL)[1]) == LABEL
    assert len(solved) <= 4  # the whole search takes 11


@pytest.mark.parametrize("coma", [0, 35])
def test_a_body_that_is_wider_than_the_crop_shows_its_coma_and_no_other_fault(coma):
    rng, shape = np.random.default_rng(0), (32, 112, 96)
    z, y, x = np.indices(shape)
    texture = ndimage.gaussian_filter(rng.normal(size=shape), (1, 2, 2))
    inside = ((z - 16) / 6) ** 2 + ((y - 56) / 48) ** 2 + ((x - 48) / 36) ** 2 < 1
    kernel = plane_waves(replace(LABEL, coma_nm=(0, coma)), VOXEL[0] * np.arange(-31, 32))
    dye = inside * np.exp(texture / texture.std() / 4) + 0.002
    light = signal.fftconvolve(dye, kernel[:, 1:, 1:], "same")
    found = refine(100 + rng.poisson(500 * light / light.max()) + rng.normal(0, 1.5, shape))
    assert found.coma_nm == pytest.approx((0, coma), abs=coma / 4)
    assert replace(found, coma_nm=(0, 0)) == LABEL


def test_a_confocal_stack_shows_its_astigmatism_and_what_was_set_is_kept():
    label = replace(LABEL, mode="confocal", sample_index="water", depth_um=1, apodisation=0.1)
    found = refine(stack(replace(label, astigmatism_nm=(0, 45)))[1], label)
    assert found.astigmatism_nm == pytest.approx((0, 45), abs=15)
    assert (found.depth_um, found.sample_index, found.apodisation) == (1, 1.33, 0.1)


def test_an_empty_channel_gets_the_optics_that_another_shows():
    label = replace(LABEL, mode="confocal")
    image = stack(replace(label, spherical_nm=45))[1]
    empty = np.random.default_rng(0).poisson(100, SHAPE)
    labels = [replace(label, wavelength_nm=670), label, "auto"]
    red, green, other = refine(np.stack([empty, image, image]), labels, channel_axis=0)
    assert green.focal_spread > 0
    assert red == replace(green, wavelength_nm=670)
    assert not isinstance(other, MicroscopePSF | str)


def test_a_blur_that_changes_with_depth_beats_the_middle_one_and_tiles_keep_their_depth():
    psf = MicroscopePSF(1.3, 520, "oil", "confocal", sample_index=1.34, depth_um=4, depth_slope=0.9)
    scene, image = stack(psf, shape=(32, 24, 48))
    result, fixed = (
        super_resolve(image, 1, replace(psf, depth_slope=s), **VOLUME) for s in (0.9, 0)
    )
    assert likeness(scene, result.image) > likeness(scene, fixed.image) + 1
    tiled = restore(image, result.settings, fits=fits_of(result), tile_size=(8, 24, 24)).image
    assert tiled.chunks[0] == (32,)
    assert np.corrcoef(tiled.compute().ravel(), result.image.ravel())[0, 1] > 0.995


def test_a_part_of_a_stack_has_the_depth_of_its_own_middle():
    psf = replace(LABEL, sample_index="water", depth_um=-4, depth_slope=1)
    settings = Settings(1, psf, **VOLUME)
    assert [settings.moved(n).psf.depth_um for n in (-4, 4, 40)] == pytest.approx(
        [-5, -3, 0], abs=0.01
    )


def test_refining_can_be_cancelled_and_needs_optics():
    steps = []

    def stop(fraction, step):
        steps.append(step)
        if step == "Fitting the PSF":
            raise Cancelled

    with pytest.raises(Cancelled):
        super_resolve(stack(LABEL)[1], 1, LABEL, refine_psf=True, progress=stop, **VOLUME)
    assert steps.count("Fitting the PSF") == 1
    with pytest.raises(ValueError, match="starts from a microscope's optics"):
        super_resolve(np.eye(32), 1, GaussianPSF(1), refine_psf=True)


@pytest.mark.parametrize(
    "image", [np.zeros(SHAPE), np.full(SHAPE, np.nan), np.eye(8)[:, None] + np.eye(8)]
)
def test_an_image_that_shows_nothing_keeps_its_label(image):
    assert refine(image) == LABEL


def points(shape, count, seed=0):
    scene = np.zeros(shape)
    scene[tuple(np.random.default_rng(seed).integers(8, np.subtract(shape, 8), (count, 2)).T)] = 1
    return scene


def test_soft_objects_in_a_plane_are_not_taken_for_bad_optics():
    light = ndimage.gaussian_filter(3000 * points((96, 96), 40), 1.3)
    image = np.random.default_rng(0).poisson(5 + light)
    assert refine(image, axes=(0, 1), pixel_size=0.08) == LABEL


def test_a_dim_and_finely_sampled_image_gets_its_wide_blur_and_is_not_enlarged():
    light = ndimage.gaussian_filter(1500 * points((192, 192), 60), 4.0)
    image = np.random.default_rng(0).poisson(0.3 + light)
    result = restore(image, Settings(2, "auto", "auto"), open_factor=True)
    assert 6 < result.settings.imaging().blur_width[0] < 11  # the true one is 10
    assert result.image.shape == image.shape
    assert "not made finer" in " ".join(result.notes)


def test_haze_is_left_out_of_a_plane_only_when_asked():
    kernel, scene = oracles.gaussian(1.2), 3000 * points((96, 96), 30)
    haze = ndimage.gaussian_filter(4e4 * points((96, 96), 12, seed=1), 9)
    image = 100 + np.random.default_rng(0).poisson(ndimage.convolve(scene, kernel) + haze)
    kept, cleared = (
        super_resolve(image, 1, kernel, prior="auto", remove_haze=on) for on in (False, True)
    )
    empty = ndimage.maximum_filter(scene, 7) == 0
    assert cleared.image[empty].std() < haze.std() / 5 < haze.std() / 2 < kept.image[empty].std()
    above = cleared.image - np.median(cleared.image)
    assert above[~empty].sum() == pytest.approx(scene.sum(), rel=0.15)
    assert "left out, as asked" in " ".join(cleared.notes) and "haze left out" in cleared.method
    assert cleared.residual.std() == pytest.approx(kept.residual.std(), rel=0.15)


def test_haze_removal_is_refused_where_it_would_do_nothing():
    with pytest.raises(ValueError, match="for single planes"):
        Settings(remove_haze=True, **VOLUME)
    with pytest.raises(ValueError, match="needs the prior"):
        Settings(remove_haze=True)
