import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sample_files import scene

import napari_rwpsr
from napari_rwpsr import (
    AiryPSF,
    GaussianPSF,
    KernelPrior,
    MeasuredPSF,
    MicroscopePSF,
    PhotonNoise,
    SatellitePSF,
    super_resolve,
)
from napari_rwpsr.cli.options import run_parser
from napari_rwpsr.cli.run import choices_from
from napari_rwpsr.core.psf import PSF_KINDS
from napari_rwpsr.core.psf.base import PSF
from napari_rwpsr.core.psf.gaussian import gaussian_kernel
from napari_rwpsr.core.run.result import fits_of
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.io import (
    Calibration,
    Image,
    load_recipe,
    read_image,
    save_recipe,
    super_resolve_file,
    write_image,
)
from napari_rwpsr.io.stored import snippets
from napari_rwpsr.io.stored.recipe import (
    STORED,
    VERSION,
    from_dict,
    portable,
    settings_for,
    to_dict,
)
from napari_rwpsr.io.stored.record import make_record, recipe_of, settings_of
from napari_rwpsr.job.choices import Choices
from napari_rwpsr.job.execute import execute
from napari_rwpsr.job.plan import plan

FIXTURES = Path(__file__).parent / "fixtures"
VOLUME = (-3, -2, -1)
RECIPES = [
    Settings(),
    Settings(3, GaussianPSF((0.1, 0.2), "um"), mu=1e-7, pixel_size=(65, 70), unit="nm"),
    Settings(psf="auto"),
    Settings(prior=("adaptive", "auto")),
    Settings(psf=AiryPSF(2.4)),
    Settings((1, 2, 2), MicroscopePSF(1.4, 520, 1.515, "confocal", 0.8, 488), axes=VOLUME),
    Settings(psf=(SatellitePSF(0.3), SatellitePSF((0.2, 0.25))), mu=("gcv", 3.0), nodata=-3.4e38),
    Settings(prior="tv", noise=PhotonNoise(2, -90), floor=-1, share_mu=False),
    Settings(mu="discrepancy", noise_std=2, tau=0.9, boundary="periodic", sampling="point"),
    Settings(psf=MeasuredPSF(gaussian_kernel((4, 4)), 0.05, background=0, symmetrise=True)),
    Settings(psf=(np.ones((2, 3)), GaussianPSF(1)), prior=KernelPrior([np.array([[1.0, -1]])])),
]


def test_every_kind_of_psf_is_public_described_and_in_a_recipe_above():
    psfs = {psf.kind: psf for one in RECIPES for psf in one.blurs if isinstance(psf, PSF)}
    assert set(psfs) == set(PSF_KINDS)
    assert {kind.__name__ for kind in PSF_KINDS.values()} <= set(napari_rwpsr.__all__)
    assert len({psf.describe(2) for psf in psfs.values()}) == len(psfs)
    # A new kind needs a new version, so that an older release asks to be updated.
    assert (VERSION, len(PSF_KINDS)) == (4, 5)


@pytest.mark.parametrize("recipe", RECIPES)
def test_a_recipe_survives_a_file_the_command_and_python(recipe, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_recipe("recipe.json", recipe)
    assert to_dict(load_recipe("recipe.json")) == to_dict(recipe)

    given = {name: getattr(recipe, name) for name in STORED}
    given = {name: value for name, value in given.items() if value is not None}
    given = given | {"volume": len(recipe.axes) > 2}
    if recipe.pixel_size is None:
        del given["unit"]
    given = {"recipe": snippets.RECIPE_FILE} if snippets.needs_recipe_file(given) else given
    words = shlex.split(snippets.command_line(given, "my image.tif"))
    arguments = run_parser().parse_args(words[2:])
    assert arguments.inputs == ["my image.tif"]
    assert to_dict(choices_from(arguments, Path()).as_recipe) == to_dict(recipe)

    monkeypatch.setattr("napari_rwpsr.super_resolve", lambda image, **given: Settings(**given))
    namespace = {"image": None}
    exec(snippets.python_call(recipe), namespace)
    assert to_dict(namespace["result"]) == to_dict(recipe)


def test_a_large_array_comes_back_exactly():
    kernel = np.random.default_rng(0).random((40, 41))
    assert np.array_equal(from_dict(to_dict(Settings(psf=kernel))).psf, kernel)


def test_a_recipe_takes_axes_pixel_size_and_nodata_from_each_image():
    settled = Settings((1, 2, 2), axes=(1, 3, 4), channel_axis=2, pixel_size=0.1, nodata=7)
    other = Calibration("CZYX", (1, 500, 0.2, 0.3), (None, "nm", "um", "um"), nodata=0)
    settings = settings_for(other, from_dict(to_dict(portable(settled))))
    assert (settings.axes, settings.channel_axis, settings.nodata) == ((1, 2, 3), 0, 0)
    assert settings.grid.pixel_size_um == pytest.approx((0.5, 0.2, 0.3))

    overridden = settings_for(other, portable(settled, keep=("pixel_size", "nodata")))
    assert (overridden.pixel_size, overridden.nodata) == (0.1, 7)
    with pytest.raises(ValueError, match="needs a Z axis"):
        settings_for(Calibration("TYX"), portable(settled))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_recipes_edited_on_windows_load(encoding, tmp_path):
    text = '{\r\n"rwpsr_recipe": 1,\r\n"pixel_size": 2, "unit": "µm"\r\n}\r\n'
    (tmp_path / "r.json").write_bytes(text.encode(encoding))
    assert load_recipe(tmp_path / "r.json").grid.pixel_size_um == (2, 2)


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ('"rwpsr_recipe": 5, "future": 1', "version 5.*Update"),
        ('"factor": 2', "not a recipe"),
        ('"rwpsr_recipe": 1, "facter": 2', 'Did you mean "factor"'),
        ('"rwpsr_recipe": 1, "factor": 2, "factor": 3', "twice"),
        ('"rwpsr_recipe": 1,\n"factor": 2,', "line 2"),
        ('"rwpsr_recipe": 1, "mu": NaN', "finite"),
        ('"rwpsr_recipe": 1, "unit": [1]', "unit"),
        pytest.param(
            f'"rwpsr_recipe": 3, "prior": "fluorescence", "mu": {10**400}', "size", id="vast mu"
        ),
        ('"rwpsr_recipe": 1, "psf": {"kind": "os.system", "command": "x"}', "kind of psf"),
        ('"rwpsr_recipe": 1, "psf": {"kind": "gaussian"}', 'needs a value for "sigma"'),
        ('"rwpsr_recipe": 1, "psf": {"kind": "gaussian", "sigma": "1+1"}', "finite number"),
        ('"rwpsr_recipe": 1, "psf": {"kind": "array", "shape": [9], "packed": "AA"}', "damaged"),
    ],
)
def test_a_bad_recipe_is_refused_by_name(entries, message, tmp_path):
    (tmp_path / "bad.json").write_text("{" + entries + "}")
    with pytest.raises(ValueError, match=f"bad.json.*{message}"):
        load_recipe(tmp_path / "bad.json")


def test_an_upgrade_drops_no_value():
    recipe = from_dict({"rwpsr_recipe": 3, "prior": ["fluorescence", "tv"], "mu": [1, 2, 3]})
    assert recipe.mu == (0.2, 2, 3)


ODD = st.sampled_from([0, 1, 2, -1, 0.5, 10**400, "", "auto", "fluorescence", "array", "um"])
KEYS = st.sampled_from(["kind", "values", "shape", "packed", "sigma"])
JSON = st.recursive(
    ODD | st.none() | st.booleans() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=5,
)


def places_in(value):
    """Yields each list or dict within JSON values, with each of its first keys."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value[:2])):
            yield value, key
            yield from places_in(value[key])


@settings(max_examples=150)
@given(
    st.sampled_from(RECIPES),
    st.integers(1, VERSION),
    st.lists(st.tuples(st.integers(0, 99), JSON), min_size=1, max_size=2),
)
def test_any_json_gives_a_recipe_or_a_clear_error(tmp_path_factory, recipe, version, changes):
    stored = dict.fromkeys(STORED) | to_dict(recipe) | {"rwpsr_recipe": version}
    unset = [name for name in STORED if stored[name] is None]
    for at, value in changes:
        places = list(places_in(stored))
        holder, key = places[at % len(places)]
        holder[key] = value
    stored = {name: one for name, one in stored.items() if not (one is None and name in unset)}
    (path := tmp_path_factory.getbasetemp() / "any.json").write_text(json.dumps(stored))
    try:
        loaded = load_recipe(path)
    except ValueError as error:
        assert str(error).startswith(f"Cannot use the recipe {path}.") and str(error)[-1] in ".?"
    else:
        again = to_dict(loaded)
        assert to_dict(from_dict(json.loads(json.dumps(again, allow_nan=False)))) == again


def test_a_record_is_strict_json_and_repeats_its_result():
    rgba = np.moveaxis(scene(4, 24, 24), 0, -1)
    result = super_resolve(rgba, axes=(0, 1), alpha=True, pixel_size=0.1, nodata=0)
    record = make_record(result.settings, fits_of(result), result.warnings)
    record = json.loads(json.dumps(record, allow_nan=False))
    assert record["mu"] == [*result.mu[:3], None]
    assert recipe_of(record).pixel_size is None
    assert np.array_equal(super_resolve(rgba, **vars(settings_of(record))).image, result.image)


def test_version_1_files_still_open():
    recipe = load_recipe(FIXTURES / "recipe_v1.json")
    assert (recipe.factor, recipe.axes, recipe.mu) == ((1, 2, 2), VOLUME, "gcv")
    assert recipe.psf[:3] == (
        GaussianPSF(0.1, "um"),
        MicroscopePSF(1.4, 520, 1.515),
        SatellitePSF(0.3),
    )
    assert recipe.psf[3].image[5, 5, 5] == 1

    image = read_image(FIXTURES / "result_v1.ome.tif")
    assert (image.record["mu"], settings_of(image.record).nodata) == (2.5, 0)
    assert image.calibration.geo.transform == (10, 0, 399960, 0, -10, 5100000)


def test_an_output_serves_as_a_recipe(tmp_path):
    write_image(tmp_path / "plain.tif", np.eye(8), Calibration("YX"))
    super_resolve_file(tmp_path / "plain.tif", tmp_path / "sharp.tif", factor=3)
    assert load_recipe(tmp_path / "sharp.tif").factor == 3
    with pytest.raises(ValueError, match="holds no recipe"):
        load_recipe(tmp_path / "plain.tif")


def test_a_warning_knows_its_channels_whatever_its_words():
    bands = np.stack([scene(24, 24), scene(24, 24) + 1000])
    image = Image(bands, Calibration("CYX")).noting(looks := "Channel 1: is what a file calls it.")
    job = plan(image, Choices(mu=5, floor=1500), "")
    run = execute(job, Progress())
    low, high = (run.channel(0, at).warnings for at in range(2))
    assert high == (looks,) and low[0] == looks and low[1].startswith("Most of the image lies")
    assert run.record()["channel_warnings"] == [list(low), list(high)]
    assert run.record()["warnings"][1] == f"Channel 0: {low[1]}"
