from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from sample_files import scene
from scipy import ndimage

from napari_rwpsr import MicroscopePSF
from napari_rwpsr.cli import main
from napari_rwpsr.io import Calibration, load_recipe, read_image, write_image
from napari_rwpsr.io.metadata.acquisition import Acquisition, Channel

pytestmark = pytest.mark.usefixtures("hasty")

OPTICS = Acquisition((Channel(520, modality="widefield"),), na=0.6, immersion="air")
PLANE = Calibration("YX", (0.3, 0.3), ("um", "um"), acquisition=OPTICS)
STACK = Calibration("ZYX", (1.5, 0.3, 0.3), ("um",) * 3, acquisition=OPTICS)


@pytest.fixture(autouse=True)
def in_a_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_image("in/a.ome.tif", scene(24, 24), PLANE)
    write_image("in/b.ome.tif", scene(24, 24), replace(PLANE, acquisition=replace(OPTICS, na=60)))
    write_image("stack.ome.tif", scene(6, 12, 12), STACK)


def run(line):
    return main(["run", *line.split(), "--auto", "--prior", "gradient"])


def test_a_wavelength_for_each_channel_overrides_transmitted_light():
    optics = replace(OPTICS, channels=(*OPTICS.channels, Channel(transmitted=True)))
    pair = Calibration("CYX", (1, 0.3, 0.3), (None, "um", "um"), acquisition=optics)
    write_image("pair.ome.tif", scene(2, 24, 24), pair)
    assert run("pair.ome.tif -o out.ome.tif --wavelength transmitted,600") == 0
    first, second = read_image("out.ome.tif").record["asked"]["psf"]
    assert (first, second["wavelength_nm"]) == ("auto", 600)


def test_each_file_gets_its_own_plan_which_is_said_recorded_and_resumed(capsys):
    assert run("in -o out") == 0
    said = capsys.readouterr()
    assert "a.ome.tif: Widefield, NA 0.6, 520 nm, from the file. As planes, factor 2." in said.out
    assert "b.ome.tif: The file's NA of 60 is not plausible" in said.err
    first, second = (read_image(f"out/{name}_rwpsr.ome.tif").record for name in "ab")
    assert first["auto"] == "Widefield, NA 0.6, 520 nm, from the file"
    assert load_recipe("out/a_rwpsr.ome.tif").psf == MicroscopePSF(0.6, 520, 1.0)
    assert second["asked"]["psf"] == "auto" and "kind" in second["recipe"]["psf"]
    assert run("in -o out --skip-existing") == 0
    assert "2 skipped" in capsys.readouterr().out
    assert run("out/a_rwpsr.ome.tif -o again.ome.tif") == 0
    said = capsys.readouterr()
    assert "is already deconvolved" in said.out and "deconvolved" not in said.err


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("stack.ome.tif", {"factor": (1, 2, 2), "axes": (-3, -2, -1)}),
        ("stack.ome.tif --factor 3", {"factor": (1, 3, 3)}),
        ("stack.ome.tif --no-volume", {"factor": 2, "axes": (-2, -1)}),
        (
            "stack.ome.tif --pixel-size 200 --unit nm",
            {"pixel_size": (1500, 200, 200), "factor": (1, 1, 1)},
        ),
        ("in/a.ome.tif --wavelength 600", {"psf": MicroscopePSF(0.6, 600, 1.0)}),
        ("in/b.ome.tif --na 0.5", {"psf": MicroscopePSF(0.5, 520, 1.0)}),
        ("in/a.ome.tif --psf satellite:mtf=0.3 --mu 5", {"mu": 5}),
    ],
)
def test_flags_override_the_plan(line, expected):
    assert run(f"{line} -o out.ome.tif --save-recipe r.json") == 0
    for recipe in map(load_recipe, ("out.ome.tif", "r.json")):
        assert {name: getattr(recipe, name) for name in expected} == expected


def test_what_contradicts_it_is_refused(capsys):
    assert run("in -o out --recipe r.json") == run("in -o out --save-recipe r.json") == 2
    assert run("in -o out --na 1.4 --psf-sigma 1") == 2
    assert not Path("out").exists()
    write_image("plain.ome.tif", scene(24, 24))
    assert run("plain.ome.tif -o out.ome.tif --na 1.4") == 1
    assert "wavelength" in capsys.readouterr().err


def test_without_it_the_optics_are_not_used():
    assert main(["run", "in/a.ome.tif", "-o", "out.ome.tif"]) == 0
    assert load_recipe("out.ome.tif").psf.sigma == 0.3


def test_without_a_display_files_get_what_run_would_give_them(monkeypatch):
    monkeypatch.setattr("napari_rwpsr.cli.has_display", lambda: False)
    assert main(["in/a.ome.tif"]) == 0
    assert load_recipe("rwpsr_results/a_rwpsr.ome.tif").psf == MicroscopePSF(0.6, 520, 1.0)


def test_given_optics_are_not_said_to_be_the_files(capsys):
    write_image("plain.ome.tif", scene(24, 24))
    assert run("plain.ome.tif -o out.ome.tif --na 1.4 --wavelength 520") == 1
    said = capsys.readouterr().err
    assert "--pixel-size" in said and "gives its optics" not in said


def test_the_optics_are_fitted_unless_the_flag_or_an_instant_method_says_no():
    def asked(flags):
        assert (
            main(["run", "in/a.ome.tif", "-o", "a.ome.tif", "--auto", "--overwrite", *flags]) == 0
        )
        record = read_image("a.ome.tif").record
        assert not record["recipe"]["refine_psf"]  # it holds the fit, to be used as it is
        return record.get("asked", {}).get("refine_psf", False)

    assert asked([])
    assert not asked(["--no-refine-psf"])
    assert not asked(["--prior", "gradient"])
    assert not asked(["--psf-sigma", "1", "--remove-haze"])
    assert "haze left out" in read_image("a.ome.tif").record["method"]


def test_a_stack_of_beads_serves_a_stack_as_a_volume_and_a_plane_as_a_plane(capsys):
    beads = np.zeros((15, 40, 40))
    beads[7, 10::20, 10::20] = 1e5
    write_image("beads.ome.tif", ndimage.gaussian_filter(beads, 1.2) + 100, STACK)
    for name, spatial, factor in (("stack", "volume", [1, 2, 2]), ("in/a", "planes", 2)):
        assert run(f"{name}.ome.tif -o {spatial}.ome.tif --psf-beads beads.ome.tif --factor 2") == 0
        recipe = read_image(f"{spatial}.ome.tif").record["recipe"]
        assert (recipe["spatial"], recipe["factor"]) == (spatial, factor)
        assert "Beads: 4 used, 0 rejected" in capsys.readouterr().out


def test_fine_pixels_of_unknown_optics_are_enlarged_only_on_request():
    rng = np.random.default_rng(0)
    light = ndimage.gaussian_filter(3e5 * (rng.random((96, 96)) < 0.004), 3.5)
    write_image(
        "fine.ome.tif",
        rng.poisson(light + 5).astype("u2"),
        Calibration("YX", (22, 22), ("nm",) * 2),
    )
    for flags, scale in (("", 22), ("--factor 2", 11)):
        assert run(f"fine.ome.tif -o out.ome.tif --overwrite {flags}") == 0
        result = read_image("out.ome.tif")
        assert result.calibration.scale == (scale, scale)
        assert result.data.shape[0] * scale == 96 * 22


def test_frames_are_joined_on_request_and_a_recipe_remembers_it(capsys):
    movie = Calibration("CTYX", (1, 2, 0.3, 0.3), (None, "s", "um", "um"))
    write_image("movie.ome.tif", scene(2, 3, 24, 24), movie)
    line = "run movie.ome.tif -o a.ome.tif --auto --psf-sigma 1 --time"
    assert main(line.split()) == 0
    assert "no longer independent" in capsys.readouterr().out
    first = read_image("a.ome.tif")
    assert (first.record["recipe"]["time"], first.record["applied"]["time_axis"]) == (True, 1)
    again = ["-o", "b.ome.tif", "--recipe", "a.ome.tif", "--overwrite"]
    assert main(["run", "movie.ome.tif", *again, "--tile-size", "24"]) == 0
    np.testing.assert_allclose(read_image("b.ome.tif").data, first.data, rtol=1e-3)
    assert main(["run", "in/a.ome.tif", *again]) == 1
    assert "needs a time axis" in capsys.readouterr().err
    assert main(["run", "in/a.ome.tif", *again, "--no-time"]) == 0


def test_an_automatic_batch_from_before_the_fit_of_the_optics_is_resumed(capsys):
    line = ["run", "in/a.ome.tif", "-o", "a.ome.tif", "--auto"]
    assert main([*line, "--no-refine-psf"]) == 0
    assert main([*line, "--skip-existing"]) == 1
    made = read_image("a.ome.tif", lazy=False)
    for key in ("refine_psf", "remove_haze", "time"):
        del made.record["recipe"][key]
    made.record["recipe"]["rwpsr_recipe"] = 2
    del made.record["fingerprint"]
    write_image("a.ome.tif", made.data, made.calibration, made.record, overwrite=True)
    capsys.readouterr()
    assert main([*line, "--skip-existing"]) == 0
    assert "1 skipped" in capsys.readouterr().out
