"""A product in the viewer: opened without a freeze, and sharpened to the command's pixels."""

import shutil
import tempfile
import threading
from pathlib import Path

import numpy as np
import pytest
from map_files import EAST, NORTH, run, save, seen
from plugin.driver import PATIENCE, choose, click, record, wait
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication, QComboBox, QProgressDialog
from scipy import ndimage

from napari_rwpsr.io import read_image
from napari_rwpsr.io.bands import product
from napari_rwpsr.plugin import widget
from napari_rwpsr.plugin.launch import PLUGIN
from napari_rwpsr.plugin.panel import composite
from napari_rwpsr.plugin.work.source import Source

pytestmark = pytest.mark.usefixtures("hasty")

SCENE = "LC08_L1TP_090084_20160121_20200907_02_T1"
CORNER = np.array([-NORTH, EAST])  # of the scene, in the viewer


@pytest.fixture
def landsat(tmp_path, monkeypatch, newcomer):
    """Its pan grid lies half a pixel off, its thermal band is enlarged, and it has a cloud."""
    monkeypatch.chdir(tmp_path)
    noise = np.random.default_rng(0).normal(0, 10, (32, 32))
    thermal = ndimage.zoom(seen(24), 4, grid_mode=True, mode="nearest")
    flags = np.where(np.indices((32, 32))[0] < 6, 22280, 21824)
    bands = {
        "B4": seen(6) + noise,
        "B10": thermal,
        "QA_PIXEL": flags,
    }
    for name, values in bands.items():
        save(f"scene/{SCENE}_{name}.TIF", values, 6)
    save(f"scene/{SCENE}_B8.TIF", seen(3, 1), 3, 1.5)
    Path(f"scene/{SCENE}_MTL.txt").write_text("SPACECRAFT_ID = LANDSAT_8")
    newcomer.options.method.value = "gradient"
    return str(tmp_path / "scene")


def assert_as_written(results, line):
    assert run(f"{line} -o out.tif --auto --prior gradient --overwrite") == 0
    written = read_image("out.tif")
    names, planes = (
        written.calibration.channel_names,
        written.data.reshape(-1, *written.data.shape[-2:]),
    )
    for layer in results:
        source = Source.of(layer)
        assert source.calibration.geo.transform == pytest.approx(
            written.calibration.geo.transform, abs=1e-6
        )
        at = names.index(source.calibration.channel_names[0]) if names else 0
        np.testing.assert_allclose(source.data, planes[at], atol=0.01)


def test_a_large_product_gets_the_commands_grid_and_pixels(newcomer, landsat, monkeypatch):
    monkeypatch.setattr("napari_rwpsr.job.execute._IN_MEMORY", 0)
    newcomer.viewer.open(f"{landsat}/{SCENE}_MTL.txt", plugin=PLUGIN)
    results = newcomer.run_all()
    assert [layer.name for layer in results] == ["B4 RWP ×2", "B10 RWP ×6"]
    assert results[0].multiscale
    assert record(results[0])["guides"] == ["B8"] and "guides" not in record(results[1])
    assert "under the clouds" in " ".join(record(results[0])["notes"])
    assert_as_written(results, "scene")

    (red, thermal), panel = results, newcomer.panel
    thermal.visible = False  # the panel describes the band on show
    wait(lambda: panel.tuner.layer is red)
    newcomer.viewer.layers.selection.active = thermal
    assert panel.tuner.layer is thermal and thermal.visible and not red.visible


def test_the_preview_follows_the_choice_of_the_cloud_mask(newcomer, landsat):
    user = newcomer
    user.viewer.open(landsat, plugin=PLUGIN)
    masked = user.form.requests()[0]
    assert widget._preview_key(masked) == widget._preview_key(user.form.requests()[0])
    user.form.guides.native.setCurrentText("Finest selected, without the cloud mask")
    assert widget._preview_key(masked) != widget._preview_key(user.form.requests()[0])


def test_a_polygon_is_an_area_of_interest_that_outlasts_a_drag(newcomer, landsat):
    user = newcomer
    bands = user.viewer.open(landsat, plugin=PLUGIN)
    corners = np.array([(203, 101), (203, 508), (611, 101)])
    shapes = user.viewer.add_shapes([corners + CORNER], shape_type="polygon", units=("m", "m"))
    user.viewer.layers.selection = set(bands)
    user.subject.region.native.setCurrentText(shapes.name)
    results = user.run_all()
    ring = (corners[:, ::-1] * (1, -1) + (EAST, NORTH)).tolist()
    crs = '"crs": {"properties": {"name": "EPSG:32633"}}'
    Path("field.json").write_text(f'{{"type": "Polygon", {crs}, "coordinates": [{ring}]}}')
    assert_as_written(results, "scene --aoi field.json")

    thermal, before = results[-1], results[-1].data
    assert 0.4 < np.isnan(before).mean() < 0.6
    user.panel.set_mu(user.panel.plot.fit.mu / 100)
    user.settle()
    assert np.nanmax(abs(thermal.data - before)) > 1
    user.panel.set_mu(None)
    user.settle()
    np.testing.assert_allclose(thermal.data, before, atol=0.01)
    for act, text in ((choose, "Add the cubic"), (click, "Uncertainty")):
        act(user.panel, text)
        user.settle()
        np.testing.assert_allclose(
            user.viewer.layers[-1].extent.world, thermal.extent.world, rtol=1e-12
        )


def test_one_enlarged_band_in_a_rectangle_is_as_the_command_makes_it(newcomer, landsat):
    user, name = newcomer, "T33UUU_20240101T101010_B11.tif"
    save(name, seen(4).repeat(2, 0).repeat(2, 1), 2)
    user.viewer.open(name, plugin=PLUGIN)
    shapes = user.viewer.add_shapes([np.array([(210, 110), (500, 400)]) + CORNER], units=("m", "m"))
    user.subject.region.native.setCurrentText(shapes.name)
    box = f"{EAST + 110},{NORTH - 500},{EAST + 400},{NORTH - 210}"
    assert_as_written([user.run()], f"{name} --bbox {box}")


@pytest.mark.parametrize("cancels", [False, True])
def test_the_window_lives_while_an_archive_unpacks(viewer, landsat, cancels, tmp_path, monkeypatch):
    begun, heard, unpack = threading.Event(), threading.Event(), product.unpack

    def slow(*arguments):
        begun.set()
        assert heard.wait(PATIENCE)
        unpack(*arguments)

    def in_the_window():
        if not begun.is_set():
            QTimer.singleShot(5, in_the_window)
            return
        if cancels:
            dialogs = (one for one in QApplication.allWidgets() if isinstance(one, QProgressDialog))
            for dialog in dialogs:
                dialog.canceled.emit()
        heard.set()

    monkeypatch.setattr(product, "unpack", slow)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    archive = shutil.make_archive(SCENE, "gztar", landsat)
    QTimer.singleShot(0, in_the_window)
    opened = viewer.open(archive, plugin=PLUGIN)
    assert [layer.name for layer in opened] == ([] if cancels else ["B4", "B8", "B10"])
    wait(lambda: bool(list(tmp_path.glob("rwpsr-*"))) != cancels)


@pytest.mark.parametrize("held", [2**24, 2**10])
def test_a_product_is_shown_in_colour_over_its_source(newcomer, tmp_path, monkeypatch, held):
    monkeypatch.setattr(composite, "_HELD_PIXELS", held)
    for band, step in (("B02", 4), ("B03", 4), ("B04", 4), ("B8A", 8), ("B12", 8)):
        save(tmp_path / f"T33UUU_20240101T101010_{band}.tif", seen(step) + ord(band[-1]), step)
    user, viewer = newcomer, newcomer.viewer
    user.options.method.value = "gradient"
    viewer.open(tmp_path, plugin=PLUGIN)
    results, chooser = user.run_all(), user.panel.composite.chooser

    def shown(name):
        wait(lambda: viewer.layers[-1].name == f"{name} RWP")
        assert viewer.layers[-2].name == f"{name} source" and not any(r.visible for r in results)
        np.testing.assert_allclose(viewer.layers[-1].extent.world, results[0].extent.world)
        return (np.asarray(Source.of(layer).data, float) for layer in viewer.layers[-2:])

    before, after = shown("B12 B8A B04")
    assert chooser.currentText() == "SWIR colour"
    assert np.corrcoef(after[..., 0].flat, results[-1].data.flat)[0, 1] > 0.999
    np.testing.assert_array_equal(before[::2, :, 0], before[1::2, :, 0])
    np.testing.assert_array_equal(before[..., 2], after[..., 2])
    chooser.textActivated.emit("True colour")
    np.testing.assert_array_equal(*shown("B04 B03 B02"))

    def pick_red():
        dialog = QApplication.activeModalWidget()
        dialog.findChild(QComboBox).setCurrentText("B12")
        dialog.accept()

    QTimer.singleShot(0, pick_red)
    chooser.textActivated.emit(composite.CHOSEN)
    shown("B12 B03 B02")
    user.panel.set_mu(user.panel.plot.fit.mu / 100)  # which outdates the composite
    user.settle()
    assert viewer.layers[-1] is user.panel.tuner.layer and viewer.layers[-1].visible
    assert chooser.currentText() == composite.ONE_BAND
