import pickle
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from vendor_files import ics

from napari_rwpsr.io import read_image

DATA = np.random.default_rng(0).integers(0, 120, (2, 3, 8, 9))
OPTICS = [
    "parameter scale 1 50 60 0.2 1",
    "parameter origin 0 100 0 0 0",
    "parameter units relative nm nanometers micrometers undefined",
    "sensor type confocal widefield",
    "sensor s_params NumAperture 1.4",
    "sensor s_params RefrInxLensMedium 1.515",
    "sensor s_params PinholeRadius 0.25 0",
    "sensor s_params LambdaEx 488 561",
    "sensor s_params LambdaEm 520 610",
    "sensor s_states LambdaEx reported default",
]


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize(("version", "dtype"), [(1, "<u2"), (1, "i1"), (2, ">i2"), (2, ">f4")])
def test_pixels(tmp_path, version, dtype, packed):
    path = ics(tmp_path / "a.ics", DATA.astype(dtype), "t z y x", (), version, packed)
    image = read_image(path)
    assert (image.calibration.axes, image.data.dtype) == ("TZYX", np.dtype(dtype).newbyteorder("="))
    np.testing.assert_array_equal(image.data, DATA)
    lazy = pickle.loads(pickle.dumps(read_image(path, lazy=True).data))
    for time in (1, 0):
        np.testing.assert_array_equal(lazy[time, :, 2:].compute(), DATA[time, :, 2:])
    holder = path.with_suffix(".ids") if version == 1 else path
    holder.write_bytes(holder.read_bytes()[:-30])
    with pytest.raises(ValueError, match="truncated"):
        read_image(path)


def test_channels_that_are_stored_fastest(tmp_path):
    image = read_image(ics(tmp_path / "a.ics", DATA.astype("u1"), "z y x ch", packed=True))
    np.testing.assert_array_equal(image.data, DATA.transpose(3, 0, 1, 2))


@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda text: text.replace("micrometers", "µm").encode(),
        lambda text: text.replace("micrometers", "μm").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-16-le"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("micrometers", "µm").replace("0.2", "0,2").encode("cp1252"),
    ],
)
def test_calibration_and_optics(tmp_path, save):
    path = ics(tmp_path / "a.ics", DATA.astype("u2"), "ch z y x", OPTICS, version=1)
    path.write_bytes(save(path.read_text()))
    found = read_image(path.with_suffix(".ids")).calibration
    assert (found.axes, found.scale, found.origin[-1]) == (
        "CZYX",
        approx((1, 0.2, 0.06, 0.05)),
        0.1,
    )
    green, red = found.acquisition.channels
    assert (found.acquisition.na, found.acquisition.immersion_index) == (1.4, 1.515)
    assert (green.modality, green.excitation_nm, green.emission_nm) == ("confocal", 488, 520)
    assert green.pinhole_au == approx(0.5 / (1.22 * 0.52 / 1.4), abs=1e-3)
    assert (red.modality, red.excitation_nm, red.emission_nm) == ("widefield", None, 610)


def test_an_unknown_unit_is_named(tmp_path):
    lines = ["parameter scale 1 2 2", "parameter units relative furlongs undefined"]
    image = read_image(ics(tmp_path / "a.ics", DATA[0, 0].astype("u2"), "y x", lines))
    assert image.calibration.units == (None, None)
    assert len(image.notes) == 1 and "furlongs" in image.notes[0]


def test_a_restoration_in_the_history_is_a_deconvolution(tmp_path):
    path = ics(tmp_path / "a.ics", DATA.astype("u2"), "t z y x", ["history a cmle psf -it 40"])
    assert read_image(path).calibration.acquisition.deconvolved


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("uncompressed", "compress", "compression.*not supported"),
        ("integer", "complex", "complex"),
        ("byte_order\t1\t2", "byte_order", "byte_order"),
        ("\t50\t", "\t", "parameter scale"),
        ("\t50\t", "\t5 0\t", "parameter scale"),
        ("\t9\t8", "\t9.5\t8", "whole numbers"),
        ("sensor\ttype", "parameter\tscale", "twice"),
    ],
)
def test_a_header_that_cannot_be_followed_is_refused(tmp_path, old, new, cause):
    path = ics(tmp_path / "a.ics", DATA.astype("u2"), "ch z y x", OPTICS, version=1)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=cause):
        read_image(path)


def test_a_pair_is_needed_whole(tmp_path):
    path = ics(tmp_path / "a.ics", DATA.astype("u2"), "t z y x", version=1)
    assert read_image(path).files == (tmp_path / "a.ids",)
    (tmp_path / "a.ids").rename(tmp_path / "b.ids")
    for name, lost in (("a.ics", "a.ids"), ("b.ids", "b.ics")):
        with pytest.raises(ValueError, match=f"{lost}.* missing"):
            read_image(tmp_path / name)


@pytest.mark.parametrize("radius", ["0.25", "250.0"])
def test_a_header_as_huygens_writes_it(tmp_path, radius):
    lines = [line.replace("0.25 0", radius).replace("undefined", "BLANK") for line in OPTICS]
    path = ics(tmp_path / "a.ics", DATA.astype("u1"), "p z y x", lines, 1)
    path.write_bytes(path.read_bytes().replace(b"BLANK", b" "))
    found = read_image(path).calibration
    assert found.scale[1:] == approx((0.2, 0.06, 0.05))
    assert found.acquisition.of_channel(0).pinhole_au == approx(1.1, abs=0.01)


WORDS = st.sampled_from(["", " ", "0", "-1", "1e999", "nan", "1,5", "9" * 30, "x", "²", "nm"])


@given(st.lists(st.tuples(st.integers(0, 200), WORDS), min_size=1, max_size=3))
def test_any_header_gives_an_image_or_a_clear_error(tmp_path_factory, changes):
    path = ics(tmp_path_factory.getbasetemp() / "any.ics", DATA.astype("u2"), "p z y x", OPTICS, 1)
    parts = re.split(r"([\t\n])", path.read_text("latin-1"))
    for at, word in changes:
        parts[2 * at % len(parts)] = word
    path.write_text("".join(parts), "utf-8")
    try:
        assert np.isfinite(read_image(path).calibration.scale).all()
    except ValueError as error:
        assert path.name in str(error)
