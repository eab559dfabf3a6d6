from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from sample_files import scene
from scipy import ndimage

from napari_rwpsr import GaussianPSF, MicroscopePSF, SatellitePSF
from napari_rwpsr.cli.options import run_parser
from napari_rwpsr.cli.run import choices_from
from napari_rwpsr.core.analysis.blur.estimate import estimate_psf
from napari_rwpsr.core.psf.gaussian import gaussian_kernel
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.io import Calibration, write_image
from napari_rwpsr.io.stored.recipe import STRUCTURE, to_dict


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def recipe(line=""):
    flags = run_parser().parse_args(f"a.npy -o out {line}".split())
    return choices_from(flags, Path("a.npy")).as_recipe


def test_every_setting_has_a_flag_and_the_defaults_are_the_functions():
    text = run_parser().format_help()
    for field in fields(Settings):
        flag = "align-beads" if field.name == "alignment" else field.name.replace("_", "-")
        assert field.name in STRUCTURE or f"--{flag}" in text
    assert to_dict(recipe()) == to_dict(Settings())


def test_the_reference_lists_every_flag():
    reference = (Path(__file__).parents[2] / "docs" / "command.md").read_text(encoding="utf-8")
    flags = [flag for action in run_parser()._actions for flag in action.option_strings]
    assert [flag for flag in flags if f"`{flag}" not in reference] == []


@pytest.mark.parametrize(
    ("line", "psf"),
    [
        ("--psf-fwhm 200 --psf-unit nm", GaussianPSF.from_fwhm(200, "nm")),
        (
            "--na 1.4 --wavelength 520 --immersion oil --diffraction vectorial --depth -5 "
            "--sample-index 1.38 --microscope spinning-disk --pinhole-spacing 10",
            MicroscopePSF(
                1.4, 520, 1.515, "spinning-disk", 1, None, "vectorial", 1.38, -5, None, 10
            ),
        ),
        (
            "--na 1 --wavelength 520 --microscope light-sheet --sheet 3",
            MicroscopePSF(1, 520, mode="light-sheet", sheet_um=3),
        ),
        ("--psf auto", "auto"),
        ("--psf auto --psf satellite:mtf=0.3", ("auto", SatellitePSF(0.3))),
        ("--na 1.2 --wavelength 455,600", (MicroscopePSF(1.2, 455), MicroscopePSF(1.2, 600))),
        (
            "--na 1.2 --wavelength 455 --immersion 1.33 --microscope confocal --pinhole 2 "
            "--excitation 405",
            MicroscopePSF(1.2, 455, 1.33, "confocal", 2, 405),
        ),
        ("--mtf 0.3,0.2", (SatellitePSF(0.3), SatellitePSF(0.2))),
        ("--sensor Sentinel-2 --band B8A", SatellitePSF.from_sensor("Sentinel-2", "B8A")),
        ("--psf satellite:mtf=0.3,0.2", SatellitePSF((0.3, 0.2))),
    ],
)
def test_each_kind_of_blur(line, psf):
    assert recipe(line).psf == psf


def test_a_measured_psf_brings_its_pixel_size_and_loses_its_background():
    spot = 100 + 1e4 * np.pad(gaussian_kernel((2, 2)), 6)
    write_image("psf.tif", [spot, spot], Calibration("CYX", (1, 50, 50), (None, "nm", "nm")))
    settings = recipe("--psf-file psf.tif --pixel-size 0.1")
    assert len(settings.psf) == 2
    assert settings.kernel(1).max() == pytest.approx(gaussian_kernel((2, 2)).max(), rel=0.05)
    assert recipe("--psf-file psf.tif --psf-pixel-size image").psf[0].pixel_size is None
    assert np.allclose(recipe("--psf-kernel psf.tif").psf[0], spot)
    with pytest.raises(ValueError, match="one plane or"):
        recipe("--psf-file psf.tif --volume")


def test_beads_and_an_estimate():
    beads = np.zeros((100, 100))
    beads[25::50, 25::50] = 1e5
    np.save("beads.npy", ndimage.gaussian_filter(beads, 2) + scene(100, 100) / 100)
    peak = recipe("--psf-beads beads.npy --factor 1").kernel().max()
    assert peak == pytest.approx(gaussian_kernel((2, 2)).max(), rel=0.1)

    np.save("a.npy", scene(64, 64))
    assert recipe("--psf-estimate").psf.sigma == pytest.approx(estimate_psf(scene(64, 64)).sigma)
