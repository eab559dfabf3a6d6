"""What a file knows, and the plan that follows from it."""

import json
from dataclasses import replace

import numpy as np
import ome_types
import pytest
import tifffile
from pytest import approx
from sample_files import geotiff, scene

from napari_rwpsr import GaussianPSF, MicroscopePSF, SatellitePSF
from napari_rwpsr.io import Calibration, read_image, write_image
from napari_rwpsr.io.automatic.plan import plan_for
from napari_rwpsr.io.metadata.acquisition import Acquisition, Channel
from napari_rwpsr.io.other_readers import with_layer_metadata

GREEN = Channel(520, 488, "widefield", colour="#00ff00", window=(10, 900))
RED = Channel(610, 561, "confocal", pinhole_au=1.2, colour="#ff0000")
OIL = Acquisition((GREEN,), na=1.4, immersion="oil", immersion_index=1.518)
TWO = Calibration(
    "CYX", (1, 0.11, 0.11), (None, "um", "um"), channel_names=("GFP", "mCherry"),
    acquisition=replace(OIL, channels=(GREEN, RED)),
)  # fmt: skip


def plan(planes=0, step=0.3, pixel=0.11, channel=GREEN, **changes):
    acquisition = replace(OIL, **{"channels": (channel,)} | changes)
    units = ("um" if step else None, *["um" if pixel else None] * 2)
    calibration = Calibration("ZYX", (step or 1, pixel or 1, pixel or 1), units)
    calibration = replace(calibration, acquisition=acquisition)
    if not planes:
        return plan_for((64, 64), calibration.without_axes([0]))
    return plan_for((planes, 64, 64), calibration)


def test_the_blur_comes_from_the_file():
    found = plan()
    assert found.summary == "Widefield, NA 1.4, 520 nm, from the file"
    assert found.settings.psf == MicroscopePSF(1.4, 520, 1.518, model="vectorial")
    assert (found.settings.factor, found.settings.prior) == (2, "auto")
    assert (found.settings.pixel_size, found.cautions) == ((0.11, 0.11), ())
    assert found.advice == (
        "Pixels of 110 nm miss Nyquist (93 nm): finer ones recover some detail.",
    )
    assert plan(na=0.3).settings.psf.model == "scalar"


def test_a_plain_array_takes_its_blur_from_the_image():
    found = plan_for((9, 64, 64), Calibration("QYX"))
    assert (found.summary, found.settings.psf, found.is_volume) == (
        "PSF from the image",
        "auto",
        0,
    )
    assert "each plane" in found.advice[0]
    assert plan_for((9, 64, 64), Calibration("QYX"), volume=True).settings.factor == (1, 2, 2)


def test_each_channel_has_its_own_blur_and_transmitted_light_is_not_fluorescence():
    channels = (GREEN, RED, Channel(colour="#ffffff"), Channel(None, 488, "widefield"))
    acquisition, names = replace(OIL, channels=channels), ("GFP", "Phalloidin", "Mono", "DIC")
    found = plan_for((4, 9, 9), TWO.described((4, 9, 9), acquisition, names))
    assert found.settings.prior == ("auto", "auto", "adaptive", "adaptive")
    assert found.settings.psf[1:] == (
        MicroscopePSF(1.4, 610, 1.518, "confocal", 1.2, 561, "vectorial"),
        *("auto", "auto"),
    )
    assert found.summary.endswith("520/610 nm, from the file; 2 channels from the image")


@pytest.mark.parametrize(
    ("planes", "step", "changes", "reason"),
    [
        (30, 0.3, {}, None),
        (30, 0.3, {"na": None}, None),
        (3, 0.3, {}, "too few"),
        (30, 3.0, {}, "apart"),
        (30, 3.0, {"na": None}, "apart"),
        (6, 1.0, {"na": 0.3}, "depth of focus"),
    ],
)
def test_a_stack_is_a_volume_unless_planes_are_right(planes, step, changes, reason):
    found = plan(planes, step, **changes)
    assert found.is_volume == (reason is None)
    assert found.settings.factors[0] == 1 if found.is_volume else reason in found.advice[-1]


def test_finer_pixels_are_not_offered_where_they_add_nothing():
    found = plan(pixel=0.09)  # 520 nm / (4 × 1.4) is 93 nm
    assert found.settings.factor == 1 and "add nothing" in found.advice[0]
    assert plan(pixel=0.095).settings.factor == 2


def test_the_z_step_is_set_beside_nyquists():
    """Along z the OTF ends at (n - sqrt(n² - NA²)) / λ, which is 1 / 558 nm here."""
    assert plan(20, 0.25, pixel=0.09).advice == (
        "Pixels of 90 nm meet Nyquist (93 nm), z steps of 250 nm meet it (279 nm): finer pixels "
        "would add nothing.",
    )
    assert (
        plan(20, 0.3)
        .advice[0]
        .endswith("miss it (279 nm): finer pixels recover some detail, and z stays coarse.")
    )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"na": 14}, "NA of 14"),
        ({"channel": replace(GREEN, emission_nm=0.52)}, "emission of 0.52"),
        ({"channel": replace(GREEN, modality="STED")}, "STED"),
        ({"channel": replace(GREEN, modality="light-sheet"), "planes": 20}, "light sheet"),
        ({"pixel": 110}, "110 µm"),
        ({"pixel": 1e-7}, "1e-07 µm"),
        ({"pixel": 1}, "placeholder"),
        ({"pixel": None}, "no pixel size"),
        ({"step": None, "planes": 20}, "distance between"),
    ],
)
def test_optics_that_cannot_be_right_are_not_used(changes, cause):
    found = plan(**changes)
    assert found.settings.psf == "auto" and cause in found.cautions[0]


@pytest.mark.parametrize(
    ("changes", "field", "value", "is_doubt"),
    [
        ({"immersion_index": 1.0}, "immersion_index", 1.515, True),
        (
            {"immersion": None, "immersion_index": None, "na": 1.2, "planes": 20},
            "immersion_index",
            1.33,
            False,
        ),
        ({"channel": replace(RED, pinhole_au=55)}, "pinhole_au", 1, True),
        ({"channel": replace(RED, pinhole_au=None)}, "pinhole_au", 1, False),
        ({"channel": replace(RED, excitation_nm=640)}, "excitation_nm", None, True),
        ({"channel": replace(RED, excitation_nm=None)}, "excitation_nm", 575, False),
        ({"channel": replace(RED, emission_nm=None)}, "wavelength_nm", 595, False),
        ({"channel": replace(GREEN, modality=None), "planes": 20}, "mode", "widefield", True),
    ],
)
def test_what_is_assumed_is_said_and_only_a_doubt_warns(changes, field, value, is_doubt):
    found = plan(**changes)
    assert getattr(found.settings.psf, field) == value
    assert (len(found.cautions), len(found.notes)) == ((1, 0) if is_doubt else (0, 1))


def test_deconvolved_data_are_not_deblurred_again():
    found = plan(planes=20, deconvolved=True)
    assert (found.settings.psf, found.is_volume) == (GaussianPSF(0.3), False)
    assert "NA 1.4" in found.summary and "already deconvolved" in found.notes[0]
    assert not found.cautions


def test_a_disk_an_infrared_laser_and_an_xz_scan():
    disk = Channel(520, modality="spinning-disk", pinhole_um=50)
    assert plan(channel=disk, magnification=100).settings.psf.pinhole_au == approx(1.1, abs=0.01)
    assert plan(channel=replace(RED, excitation_nm=920)).settings.psf.mode == "two-photon"
    section = plan(channel=RED, rows_are_depth=True).settings.psf
    assert isinstance(section, GaussianPSF) and section.sigma[0] > 2 * section.sigma[1]


@pytest.mark.parametrize(
    ("name", "tags", "line"),
    [
        ("T33UUU_20170216T102101_B8A.tif", {}, "Sentinel-2 B8A, from the file"),
        ("S2B_MSIL2A_x.SAFE/GRANULE/IMG_DATA/B05_20m.tif", {}, "Sentinel-2 B5, from the file"),
        ("b11.tif", {"SPACECRAFT_NAME": "Sentinel-2A"}, "Sentinel-2 B11, from the file"),
        ("T33UUU_20170216T102101_B04_20m.tif", {}, "Sentinel-2 B4, PSF from the image"),
        ("LC08_L1TP_190024_20200101_B4.TIF", {}, "Landsat 8 B4, PSF from the image"),
        ("B05.tif", {}, "PSF from the image"),
    ],
)
def test_a_satellite_is_known_by_its_tags_and_names(tmp_path_factory, name, tags, line):
    path = tmp_path_factory.mktemp("maps") / name
    path.parent.mkdir(parents=True, exist_ok=True)
    image = read_image(geotiff(path, scene(8, 8), tags))
    found = plan_for(image.data.shape, image.calibration)
    assert found.summary == line
    assert isinstance(found.settings.psf, SatellitePSF) == line.endswith("file")
    assert bool(found.notes) == ("B04" in name)  # its native pixel is 10 m
    write_image(path.parent / "out.tif", image.data, image.calibration)
    moved = (path.parent / "out.tif").rename(tmp_path_factory.mktemp("away") / "out.tif")
    assert read_image(moved).calibration.acquisition == image.calibration.acquisition


def test_channels_come_apart_and_join_again():
    parts = [
        Calibration.from_dict(json.loads(json.dumps(TWO.channel(c).to_dict()))) for c in (0, 1)
    ]
    assert (parts[1].channel_names, parts[1].acquisition.channels) == (("mCherry",), (RED,))
    assert Calibration.joined(parts) == TWO
    with pytest.raises(ValueError, match="pixel size"):
        Calibration.joined([parts[0], replace(parts[1], scale=(0.2, 0.2))])


@pytest.mark.parametrize("name", ["a.ome.tif", "a.zarr"])
def test_outputs_carry_it(tmp_path, name):
    write_image(tmp_path / name, scene(2, 8, 8), TWO)
    assert read_image(tmp_path / name).calibration == TWO


NOTES = """ SizeC = 2
Information|Image|Channel|AcquisitionMode #1 = LaserScanningConfocalMicroscopy
Information|Image|Channel|AcquisitionMode #2 = WideField
Information|Image|Channel|EmissionWavelength #1 = 454.7
Information|Image|Channel|EmissionWavelength #2 = 610
Information|Image|Channel|Name #1 = Hoechst
Information|Image|Channel|Name #2 = mCherry
Information|Instrument|Objective|Immersion = Water
Information|Instrument|Objective|LensNA = 1.2"""


@pytest.mark.parametrize(
    ("count", "label", "names", "waves"),
    [
        (2, None, ("Hoechst", "mCherry"), [454.7, 610]),
        (1, "c:2/2 - cells", ("mCherry",), [610]),
        (1, None, (), []),  # split off, and nothing says which it was
    ],
)
def test_the_notes_of_bio_formats(tmp_path, count, label, names, waves):
    about = {"axes": "CYX", "Info": NOTES} | ({"Labels": [label]} if label else {})
    tifffile.imwrite(tmp_path / "a.tif", scene(count, 8, 8), imagej=True, metadata=about)
    found = read_image(tmp_path / "a.tif").calibration
    assert (found.acquisition.na, found.acquisition.immersion) == (1.2, "water")
    assert found.channel_names == names
    assert [channel.emission_nm for channel in found.acquisition.channels] == waves


def test_imagej_colours_windows_labels_and_angstroms(tmp_path):
    tables = [np.outer(colour, np.arange(256)).astype("u1") for colour in ((0, 1, 1), (1, 0, 1))]
    about = {"axes": "ZCYX", "unit": "\\u00C5", "Labels": ["DAPI", "GFP"] * 3, "spacing": 2}
    about |= {"LUTs": tables, "Ranges": (1, 50, 2, 60)}
    tifffile.imwrite(tmp_path / "a.tif", scene(3, 2, 8, 8), imagej=True, metadata=about)
    found = read_image(tmp_path / "a.tif").calibration
    assert (found.channel_names, found.units[-1]) == (("DAPI", "GFP"), "angstrom")
    shown = [(channel.colour, channel.window) for channel in found.acquisition.channels]
    assert shown == [("#00ffff", (1, 50)), ("#ff00ff", (2, 60))]


def test_layers_of_other_readers(tmp_path):
    for name in ("a.ome.tif", "a.zarr"):
        write_image(tmp_path / name, scene(2, 8, 8), TWO)
    model, blank = {"ome_metadata": ome_types.from_tiff(tmp_path / "a.ome.tif")}, Calibration("YX")
    for found in (
        with_layer_metadata(blank, (8, 8), model, "mCherry :: 0 :: Image0 :: a"),  # ndevio's
        with_layer_metadata(blank, (8, 8), {}, "image: mCherry", tmp_path / "a.zarr"),
    ):
        assert (found.channel_names, found.acquisition.na) == (("mCherry",), 1.4)
        assert found.acquisition.channels[0].emission_nm == 610
    renamed = with_layer_metadata(blank, (8, 8), model, "my layer").acquisition
    assert (renamed.na, renamed.channels) == (1.4, ())
    assert with_layer_metadata(blank, (8, 8), {"x": object()}, "a", tmp_path / "gone") == blank
