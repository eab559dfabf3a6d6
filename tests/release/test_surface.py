"""Programs and command lines written for a release keep working."""

import pkgutil
import shutil

import numpy as np
import pytest
from release import cases
from release.cases import FIXTURES, RELEASES, assert_holds, of_each_release, parameters, stored

import napari_rwpsr as rwpsr
from napari_rwpsr.cli import main
from napari_rwpsr.cli.options import run_parser, viewer_parser
from napari_rwpsr.io import Calibration, Image, load_recipe, read_image, save_recipe, write_image
from napari_rwpsr.io.stored.recipe import VERSION

SIGNATURES, FLAGS, COMMANDS = (
    {release: stored(release, f"{name}.json") for release in RELEASES}
    for name in ("signatures", "flags", "commands")
)
INPUTS = cases.stored_inputs()


@pytest.mark.parametrize(("release", "address"), of_each_release(SIGNATURES.get))
def test_each_name_keeps_its_arguments_their_order_and_their_defaults(release, address):
    module, name = address.split(":")
    assert name.split(".")[0] in pkgutil.resolve_name(module).__all__
    found = pkgutil.resolve_name(address)
    if SIGNATURES[release][address] is None:
        return
    today = parameters(found)
    added = {one["name"]: one for one in today}
    for position, released in enumerate(SIGNATURES[release][address]):
        assert_holds(added.pop(released["name"], None), released, released["name"])
        if released["kind"] == "POSITIONAL_OR_KEYWORD":
            assert today[position]["name"] == released["name"]
    assert all("default" in one or one["kind"].startswith("VAR") for one in added.values())


def test_a_result_keeps_its_attributes_and_goes_to_files(tmp_path):
    plane, steps = INPUTS["plane"], []
    result = rwpsr.super_resolve(plane, 3, progress=lambda done, step: steps.append((done, step)))
    assert isinstance(result, rwpsr.Result) and steps
    assert (result.image.shape, result.residual.shape) == ((72, 72), plane.shape)
    assert result.mu > 0 and result.noise_std > 0 and "gradient" in result.method.lower()
    assert len(result.curve.mu) == len(result.curve.whiteness) == len(result.curve.residual_std)
    assert all(isinstance(warning, str) for warning in result.warnings)

    save_recipe(tmp_path / "recipe.json", result.settings)
    assert load_recipe(tmp_path / "recipe.json").factor == result.settings.factor == 3
    finer = Calibration("YX", (0.3, 0.3), ("um", "um")).refined(result.settings)
    assert write_image(tmp_path / "finer.tif", result.image, finer) == ()
    image = read_image(tmp_path / "finer.tif")
    assert isinstance(image, Image) and image.calibration.scale == pytest.approx((0.1, 0.1))


def test_a_run_can_be_cancelled_and_tiled():
    def stop(fraction, step):
        raise rwpsr.Cancelled

    with pytest.raises(rwpsr.Cancelled):
        rwpsr.super_resolve(INPUTS["plane"], progress=stop)
    assert rwpsr.super_resolve(INPUTS["plane"], tile_size=16).image.compute().shape == (48, 48)


def test_the_scores_keep_their_meaning():
    truth = INPUTS["plane"]
    assert rwpsr.psnr(truth, truth - 1) == pytest.approx(20 * np.log10(truth.max()))
    assert rwpsr.isnr(truth, truth + 1, truth + 10) == pytest.approx(20)
    assert rwpsr.ssim(truth, truth) == pytest.approx(1)


@pytest.mark.parametrize("release", RELEASES)
def test_each_flag_keeps_its_choices(release):
    today = {
        f"{parser.prog} {flag}": action.choices
        for parser in (viewer_parser(), run_parser())
        for action in parser._actions
        for flag in action.option_strings
    }
    for flag, choices in FLAGS[release].items():
        assert today[flag] is None or (choices and set(choices) <= set(today[flag])), flag


@pytest.mark.parametrize("release", RELEASES)
def test_the_commands_below_use_every_flag(release):
    """But for those that print and exit, and those that need a cluster, a product or a folder."""
    used = {"-o", *" ".join(COMMANDS[release]).split()}
    unused = {flag.split()[-1] for flag in FLAGS[release]} - used
    tested_elsewhere = set() if release == "091a0de" else {"--bands", "--cloud-mask", "--stack"}
    if release == "914b676":
        tested_elsewhere |= {"--bbox", "--bbox-crs", "--aoi", "--same-as"}
    assert unused == {"-h", "--help", "--version", "--scheduler", *tested_elsewhere}


@pytest.mark.parametrize(("release", "line"), of_each_release(COMMANDS.get))
def test_each_command_makes_the_same_files_with_the_same_settings(release, line, tmp_path):
    folder = shutil.copytree(FIXTURES / "inputs", tmp_path / "inputs")
    # A recipe is written in today's version, which has all the released keys.
    released = COMMANDS[release][line]
    today = released | {"recipe": released["recipe"] | {"rwpsr_recipe": VERSION}}
    if "--guide guide.npy" in line and isinstance(today["recipe"]["prior"], dict):
        today["recipe"]["prior"] = "gradient"  # a lone guide is now fitted: see the changelog
    assert_holds(cases.run_command(line, folder), today)


@pytest.mark.parametrize("line", ["--version", "--help", "-h", "run --help", "run -h"])
def test_the_flags_that_print_and_exit(line, capsys):
    with pytest.raises(SystemExit) as stopped:
        main(line.split())
    assert stopped.value.code == 0 and "rwpsr" in capsys.readouterr().out
