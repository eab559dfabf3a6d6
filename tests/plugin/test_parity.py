"""The form, the batch widget, the command and Python give the same pixels and the same record."""

import shlex
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import tifffile
from exposures import exposures
from map_files import save, seen
from plugin.driver import choose, click, type_into, wait
from qtpy.QtWidgets import QApplication
from scipy import ndimage

from napari_rwpsr.cli import main
from napari_rwpsr.io import Calibration, read_image, super_resolve_file, write_image
from napari_rwpsr.io.metadata.acquisition import Acquisition, Channel
from napari_rwpsr.plugin import parts, samples
from napari_rwpsr.plugin.launch import PLUGIN
from napari_rwpsr.plugin.work.outcome import whole_record

pytestmark = pytest.mark.usefixtures("hasty")

DYES = (Channel(450, modality="confocal"), Channel(600, modality="confocal"))
TILE = "T33UUU_20240101T101010"


def micrograph(axes, pixels, channels=DYES[:1]):
    steps = {"T": (2, "s"), "C": (1, None), "Z": (0.25, "um"), "Y": (0.1, "um"), "X": (0.1, "um")}
    scale, units = zip(*map(steps.get, axes), strict=True)
    optics = Acquisition(channels, 1.2, "oil")
    write_image("in.ome.tif", pixels, Calibration(axes, scale, units, acquisition=optics))
    return "in.ome.tif"


def plane():
    return micrograph("YX", exposures(40, 24, 1)[0])


def stack():
    """Its channels lie between z and y."""
    return micrograph("ZCYX", exposures(40, 16, 12).reshape(6, 2, 16, 16), DYES)


def oversampled_channels():
    """With no optics, the factor follows from the blur that all the channels show."""
    rng = np.random.default_rng(0)
    light = ndimage.gaussian_filter(3e5 * (rng.random((2, 64, 64)) < 0.004), 3.5, axes=(1, 2))
    dyes = Acquisition((Channel(450), Channel(600)))
    write_image("in.ome.tif", rng.poisson(light + 5), Calibration("CYX", acquisition=dyes))
    return "in.ome.tif"


def movie():
    return micrograph("TYX", exposures(40, 16, 3))


def product():
    for band, step in (("B02", 4), ("B05", 8), ("B06", 8)):
        save(f"scene/{TILE}_{band}.tif", seen(step) + int(band[-1]), step)
    return "scene"


@pytest.fixture
def user(newcomer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return newcomer


def assert_all_alike(user, results, source, others=(), **given):
    """Runs the copied command and Python, and compares their files and `others` with the layers."""
    choose(user.widget, "Copy as a command")
    assert main([*shlex.split(QApplication.clipboard().text())[1:], "--quiet"]) == 0
    (commands,) = Path("results").glob("*.tif")
    record = super_resolve_file(source, f"python_{commands.name}", auto=True, **given)
    assert whole_record(results[0].metadata) == record
    expected = read_image(f"python_{commands.name}")
    for path in (commands, *others):
        found = read_image(path)
        assert (found.record, found.calibration.axes) == (record, expected.calibration.axes)
        np.testing.assert_array_equal(found.data, expected.data)
    axis = expected.calibration.channel_axis
    channels = [expected.data] if axis is None else np.moveaxis(expected.data, axis, 0)
    for layer, channel in zip(results, channels[-len(results) :], strict=True):
        np.testing.assert_array_equal(layer.data, channel)
    return expected


@pytest.mark.parametrize("make", [plane, stack, oversampled_channels, movie, product])
def test_an_automatic_run(user, make, monkeypatch):
    source = Path(make()).absolute()
    user.viewer.open(source, plugin=PLUGIN)
    results, others = user.run_all(), ["saved.tif" if make is product else "saved.ome.tif"]
    monkeypatch.setattr(parts, "ask_save_path", lambda *_: (Path(others[0]), ""))
    click(user.panel, "Save…")
    user.settle()

    batch = user.viewer.window.add_plugin_dock_widget(PLUGIN, "RWP batch")[1]
    batch.report.value = False
    batch.set_inputs([source])
    click(batch, "Run")
    wait(lambda: not batch.runs.busy)
    others += [row.output for row in batch.table.finished.values()]
    user.viewer.window.remove_dock_widget(batch)
    expected = assert_all_alike(user, results, source, others)
    if make is oversampled_channels:
        assert expected.data.shape == (2, 64, 64)


def test_a_movie_whose_frames_are_joined(user):
    user.viewer.open(source := movie(), plugin=PLUGIN)
    user.subject.time.value, user.options.factor.value = True, 1
    assert_all_alike(user, user.run_all(), source, time=True, factor=1)


def test_a_movie_that_is_fused_and_then_retuned(user):
    frames = np.array([seen(4, start)[:16, :16] for start in (0, 2)], "f4")
    user.viewer.open(
        source := micrograph("TCYX", np.stack([frames, frames / 2], 1), DYES), plugin=PLUGIN
    )
    user.subject.time.value = user.subject.fuse.value = True
    user.options.method.value = "gradient"
    assert not user.subject.time.value
    results = user.run_all()
    assert (
        assert_all_alike(user, results, source, fuse=True, prior="gradient").calibration.axes
        == "CYX"
    )
    np.testing.assert_allclose(results[1].translate, (-0.025, -0.025))
    before = results[1].data
    assert "2 of 2 frames counted" in user.notes()
    user.drag(whole_record(results[1].metadata)["mu"][1] / 300)
    assert np.diff(results[1].data).std() < np.diff(before).std()


def test_dates_in_layers_and_in_a_batch(user):
    for start in (0, 2):
        save(f"dates/d{start}.tif", seen(4, start)[:16, :16], 4, start)
        user.viewer.open(f"dates/d{start}.tif", plugin=PLUGIN)
    wait(lambda: not user.subject.fuse.visible)
    user.viewer.layers.select_all()
    wait(lambda: user.subject.fuse.visible)
    user.subject.fuse.value = True
    results = user.run_all()
    with batch_of(user, "dates") as batch:
        batch.fuse.value = True
    assert_all_alike(user, results, "dates", ["batch/dates_fused_rwpsr.tif"], fuse=True)


@pytest.mark.parametrize("finest", [("B02",), ("B02", "B03")])
def test_products_of_several_resolutions_are_fused_by_their_finest_bands(user, finest):
    for start in (0, 2):
        for band, step in (*((name, 4) for name in finest), ("B05", 8)):
            values = seen(step, start)[: 64 // step, : 64 // step] + int(band[-1])
            save(f"d{start}/{TILE}_{band}.tif", values, step, start)
        user.viewer.open(f"d{start}", plugin=PLUGIN)
    user.viewer.layers.select_all()
    wait(lambda: user.subject.fuse.visible)
    user.subject.fuse.value, user.options.method.value = True, "gradient"
    assert "Factor" in user.labels() and "Guides" not in user.labels()
    results = user.run_all()
    record = super_resolve_file(["d0", "d2"], "python.tif", auto=True, fuse=True, prior="gradient")
    assert whole_record(results[0].metadata) == record
    choose(user.widget, "Copy as a command")
    assert main(shlex.split(QApplication.clipboard().text())[1:]) == 0
    for path in ("python.tif", *Path("results").glob("*.tif")):
        written = np.reshape(read_image(path).data, (-1, 32, 32))
        np.testing.assert_array_equal([layer.data for layer in results], written)


def test_colours_that_are_aligned_by_beads(user):
    beads, cells = samples.two_colours()
    write_image("beads.ome.tif", beads.image[:, 88:168, 88:168], beads.calibration)
    write_image("in.ome.tif", cells.image[:, 88:168, 88:168], cells.calibration)
    user.viewer.open("in.ome.tif", plugin=PLUGIN)
    assert "Align by beads" not in user.labels()
    own = user.viewer.layers.selection.copy()
    user.viewer.open("beads.ome.tif", plugin=PLUGIN)
    user.viewer.layers.selection = own
    wait(lambda: "Align by beads" in user.labels())
    user.options.method.value = "gradient"
    _, entry = user.form.align.choices  # the specimen is not offered
    user.form.align.value = entry
    wait(lambda: "held out" in user.message)
    results = user.run_all()
    expected = assert_all_alike(
        user, results, "in.ome.tif", align_beads="beads.ome.tif", prior="gradient"
    )
    assert np.isnan(expected.data[1, -1]).all()
    user.form.show_recipe(user.form.recipe())
    assert user.form.align.current_choice == "As in the recipe"
    assert user.form.requests()[1].settings.shift_of(0).report


@contextmanager
def batch_of(user, source):
    """Yields the batch widget to be set, and then runs it into the folder "batch"."""
    batch = user.viewer.window.add_plugin_dock_widget(PLUGIN, "RWP batch")[1]
    batch.set_inputs([source])
    batch.output.value, batch.report.value = "batch", False
    yield batch
    click(batch, "Run")
    wait(lambda: not batch.runs.busy)
    user.viewer.window.remove_dock_widget(batch)


def test_a_guided_band(user):
    save("pan.tif", seen(4), 4)
    save("band.tif", seen(8) + 50, 8)
    user.viewer.open("pan.tif", plugin=PLUGIN)
    user.viewer.open("band.tif", plugin=PLUGIN)
    user.form.guides.native.setCurrentText("pan")
    assert_all_alike(user, user.run_all(), "band.tif", guides=["pan.tif"])


@pytest.mark.parametrize("channels", [1, 2])
def test_notes_on_reading_a_file_reach_the_record(user, channels):
    with tifffile.TiffWriter("in.ome.tif") as file:
        for _ in range(2):
            file.write(exposures(40, 16, channels), metadata={"axes": "CYX"})
    user.viewer.open("in.ome.tif", plugin=PLUGIN)
    user.options.method.value = "gradient"
    results = user.run_all()
    assert "holds 2 separate images" in whole_record(results[0].metadata)["warnings"][0]
    assert_all_alike(user, results, "in.ome.tif", prior="gradient")


@pytest.mark.parametrize("axes", [None, "CYX"])
def test_a_guess_at_the_axes_is_noted_until_they_are_named(user, axes):
    tifffile.imwrite("in.tif", exposures(40, 16, 5), photometric="minisblack", metadata=None)
    user.viewer.open("in.tif", plugin=PLUGIN)
    user.options.method.value = "gradient"
    if axes:
        user.subject.channel_axis.value = 0
    results = user.run_all()
    record = super_resolve_file("in.tif", "out.ome.tif", auto=True, prior="gradient", axes=axes)
    assert whole_record(results[0].metadata) == record
    assert any("Name the axes" in text for text in record["warnings"]) == (axes is None)


def test_optics_that_are_typed_for_a_bare_stack(user):
    write_image("in.ome.tif", exposures(40, 16, 12).reshape(2, 6, 16, 16), Calibration("CZYX"))
    user.viewer.open("in.ome.tif", plugin=PLUGIN)
    user.type_optics("1.2", "450; 600", "confocal")
    type_into(user.subject.pixel_size, "0.1")
    type_into(user.subject.z_step, "0.25")
    user.options.method.value = "gradient"
    optics = {"na": 1.2, "wavelength_nm": (450, 600), "mode": "confocal"}
    given = {"optics": optics, "pixel_size": (0.25, 0.1, 0.1), "prior": "gradient"}
    assert_all_alike(user, user.run_all(), "in.ome.tif", **given)


def test_a_lone_guide_without_georeferencing(user):
    for name, values in (("pan.tif", seen(4)), ("band.tif", seen(8) + 50)):
        write_image(name, values, Calibration("YX"))
        user.viewer.open(name, plugin=PLUGIN)
    user.form.guides.native.setCurrentText("pan")
    user.options.method.value = "gradient"
    assert_all_alike(user, user.run_all(), "band.tif", guides=["pan.tif"], prior="gradient")
    assert main(["run", "band.tif", "-o", "plain.tif", "--guide", "pan.tif", "--quiet"]) == 0
    record = super_resolve_file("band.tif", "python.tif", guides=["pan.tif"])
    assert read_image("plain.tif").record == record and record["ran"][0]["guided"]
    np.testing.assert_array_equal(read_image("plain.tif").data, read_image("python.tif").data)
