"""What users stored with a release opens whole, and gives the same pixels."""

import shutil

import numpy as np
import pytest
from release import cases
from release.cases import FIXTURES, RELEASES, arrays, assert_holds, of_each_release, plain, stored

from napari_rwpsr import super_resolve
from napari_rwpsr.cli import main
from napari_rwpsr.io import load_recipe, read_image, super_resolve_file
from napari_rwpsr.io.stored.recipe import from_dict

INPUTS = cases.stored_inputs()
OUTPUTS = {release: stored(release, "outputs.json") for release in RELEASES}
RUNS = {release: cases.runs(release, INPUTS) for release in RELEASES}
RECIPES = {release: cases.recipes(release, INPUTS) for release in RELEASES}
# The largest error, in standard deviations of the result. It is stored as float32.
ROUNDING, SOLVER = 2e-6, 2e-3
ITERATIVE = ("tv", "patch", "floor", "photons", "poisson", "gaps", "array")


@pytest.mark.parametrize(("release", "name"), of_each_release(RUNS.get))
def test_results_at_a_fixed_mu_are_unchanged(release, name):
    (image, given), released = RUNS[release][name], arrays(release, "results.npz")[name]
    tolerance = (SOLVER if name in ITERATIVE else ROUNDING) * np.nanstd(released)
    found = super_resolve(INPUTS[image], **given).image
    np.testing.assert_allclose(found, released, rtol=0, atol=tolerance)


def sharpness(image):
    """The root mean square frequency within a plane."""
    image = image.astype(float)
    return np.sqrt(sum(np.var(np.diff(image, axis=axis)) for axis in (-2, -1)) / np.var(image))


def stored_mu(version, **keys):
    return from_dict({"rwpsr_recipe": version, **keys}).mu


def test_a_stored_fluorescence_mu_gives_about_the_released_sharpness():
    """Over a hundredfold range of mu."""
    released, ratios = {r: arrays(r, "fluorescence.npz") for r in RELEASES[1:]}, {}
    for name, given in cases.fluorescence_runs().items():
        spatial = "volume" if len(given["axes"]) == 3 else "planes"
        mu = stored_mu(3, prior="fluorescence", spatial=spatial, mu=given["mu"])
        found = sharpness(super_resolve(**given | {"mu": mu}).image)
        ratios |= {(r, name): found / sharpness(images[name]) for r, images in released.items()}
    assert np.exp(np.log([*ratios.values()]).mean()) == pytest.approx(1, abs=0.1)
    # The last release's own scale matched the one before it only within these bounds.
    assert {k: v for k, v in ratios.items() if k[0] == RELEASES[2] and not 0.7 < v < 1.7} == {}


def test_only_the_fluorescence_mu_of_an_older_recipe_changes():
    lens = {"kind": "microscope", "na": 1.2, "wavelength_nm": 520}
    assert stored_mu(3, prior="auto", psf=lens, mu=4) == pytest.approx(0.4)
    assert stored_mu(2, prior=["fluorescence", "tv"], mu=4) == pytest.approx((0.4, 4))
    assert stored_mu(3, prior="fluorescence", mu=[4, "gcv"]) == (pytest.approx(0.4), "gcv")
    assert stored_mu(3, prior="gradient", psf=lens, mu=4) == 4
    assert stored_mu(4, prior="fluorescence", mu=4) == 4


@pytest.mark.parametrize("name", cases.reference_runs())
def test_a_released_reference_treats_its_image_about_as_it_did(name, tmp_path):
    reference = FIXTURES / "914b676" / "references" / f"{name}.ome.tif"
    source = cases.written(cases.reference_runs()[name]["image"], tmp_path)
    super_resolve_file(source, tmp_path / "again.ome.tif", same_as=reference)
    found, released = (read_image(path).data for path in (tmp_path / "again.ome.tif", reference))
    assert 0.7 < sharpness(found) / sharpness(released) < 1.6
    assert found.mean() == pytest.approx(released.mean(), rel=0.02)


@pytest.mark.parametrize(("release", "name"), of_each_release(RECIPES.get))
def test_recipes_open_whole(release, name):
    signature = stored(release, "signatures.json")["napari_rwpsr:super_resolve"]
    defaults = {one["name"]: one["default"] for one in signature if "default" in one}
    recipe = load_recipe(FIXTURES / release / "recipes" / f"{name}.json")
    for key, value in (defaults | plain(RECIPES[release][name][1])).items():
        if (name, key) == ("fixed", "mu"):
            assert recipe.mu == pytest.approx(0.2 * value**0.5)
        elif key not in (
            "channel_axis",
            "guides",
            "tile_size",
            "progress",
        ):  # no recipe holds these
            assert_holds(plain(getattr(recipe, key)), value, key)


@pytest.mark.parametrize(("release", "name"), of_each_release(OUTPUTS.get))
def test_outputs_open_whole(release, name):
    path, released = FIXTURES / release / "outputs" / name, OUTPUTS[release][name]
    image = read_image(path)
    np.testing.assert_array_equal(image.data, arrays(release, "outputs.npz")[name], strict=True)
    assert [list(level.shape) for level in image.levels] == released["levels"]
    assert_holds(plain(image.calibration), released["calibration"], "calibration")
    assert_holds(image.record, released["record"], "record")
    assert_holds(plain(load_recipe(path)), released["recipe"], "recipe")


@pytest.mark.parametrize("release", RELEASES)
def test_a_batch_that_a_release_began_is_resumed(release, tmp_path):
    done = shutil.copy(FIXTURES / release / "outputs" / "map.tif", tmp_path / "map_rwpsr.tif")
    source = shutil.copy(FIXTURES / "inputs/maps/north/bands.tif", tmp_path / "map.tif")
    before = done.read_bytes()
    assert main(["run", str(source), "-o", str(tmp_path), "--mu", "20", "--skip-existing"]) == 0
    assert done.read_bytes() == before
