"""Guides and satellite bands in the viewer."""

import shlex
import shutil

import numpy as np
import pytest
from plugin.driver import choose, click, record, scene
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_rwpsr import super_resolve
from napari_rwpsr.cli import main
from napari_rwpsr.io import Calibration, read_image, write_image
from napari_rwpsr.io.metadata.calibration import Georeference
from napari_rwpsr.plugin.files import get_reader
from napari_rwpsr.plugin.launch import PLUGIN

pytestmark = pytest.mark.usefixtures("hasty")

FINE = scene(48, 48)
COARSE = FINE.reshape(16, 3, 16, 3).mean((1, 3)) + scene(16, 16, seed=1) / 20


def test_the_chooser_offers_finer_layers_and_aligns_them_by_their_transforms(user, viewer):
    band = viewer.add_image(COARSE, scale=(3, 3), translate=(1, 1), name="band")
    assert user.form.guides.native.isHidden()
    wider = np.pad(FINE, ((5, 0), (0, 2)), "reflect")
    viewer.add_image(7 * wider, translate=(-5, 0), name="pan")
    viewer.add_image(FINE, translate=(500, 0), name="elsewhere")
    viewer.layers.selection.active = band
    chooser = user.form.guides.native
    assert [chooser.itemText(at) for at in range(chooser.count())] == ["None", "pan"]
    chooser.setCurrentText("pan")
    result = user.run()
    np.testing.assert_allclose(result.data, super_resolve(COARSE, 3, guides=FINE).image, atol=0.01)
    assert record(result)["guides"] == ["pan"]
    assert "The guides explain" in user.notes()

    user.drag(user.panel.plot.fit.mu / 20)
    expected = super_resolve(COARSE, 3, guides=FINE, mu=record(result)["mu"]).image
    np.testing.assert_allclose(result.data, expected, atol=0.01)


def test_the_sample_of_two_resolutions_needs_only_run(user, viewer):
    fine, _ = viewer.open_sample(PLUGIN, "bands")
    result = user.run()
    assert result.data.shape == fine.data.shape and record(result)["explained"] > 0.5
    np.testing.assert_allclose(result.extent.world, fine.extent.world)
    assert user.request().guides


def test_the_uncertainty_is_offered_only_without_guides(user, viewer):
    _, coarse = viewer.open_sample(PLUGIN, "bands")
    user.run()
    (button,) = (one for one in user.panel.outputs if one.text() == "Uncertainty")
    (dim,) = (one for one in user.panel.more.menu().actions() if one.text().startswith("Dim"))
    assert not button.isEnabled() and not dim.isEnabled() and "guides" in button.toolTip()
    viewer.layers.selection.active = coarse
    user.form.guides.native.setCurrentText("None")
    user.run()
    assert button.isEnabled() and dim.isEnabled() and "guides" not in button.toolTip()


def save(path, values, size, names=()):
    geo = Georeference(None, (size, 0, 0, 0, -size, 480))
    axes = "CYX" if names else "YX"
    write_image(path, values, Calibration(axes, channel_names=names).placed(geo))


def test_a_product_opens_in_true_colour_and_runs_whole(user, viewer, tmp_path):
    pytest.importorskip("rasterio")
    for name in ("B2", "B3", "B4", "B5", "QA_PIXEL"):
        save(tmp_path / f"LC08_L1TP_{name}.tif", COARSE, 30)
    save(tmp_path / "LC08_L1TP_B8.tif", FINE, 10)
    opened = viewer.open(tmp_path, plugin=PLUGIN)
    shown = [(layer.name, layer.colormap.name) for layer in opened if layer.visible]
    assert shown == [("B2", "blue"), ("B3", "green"), ("B4", "red")]
    assert [layer.name for layer in user.run_all()] == [f"B{n} RWP ×3" for n in (5, 2, 3, 4)]


def test_a_stack_of_named_bands_also_opens_in_true_colour(user, viewer, tmp_path):
    pytest.importorskip("rasterio")
    bands = np.stack([FINE + 10 * n for n in range(4)])
    bands[0, 0, 0] = 400
    save(tmp_path / "a.tif", bands, 10, ("blue", "green", "red", "nir"))
    stack, colour = viewer.open(tmp_path / "a.tif", plugin=PLUGIN)
    assert stack.data.shape == bands.shape and colour.rgb and colour.contrast_limits[1] < 300
    np.testing.assert_array_equal(colour.data, np.moveaxis(bands[2::-1], 0, -1))
    assert user.request().calibration().channel_names == ("red", "green", "blue")


@pytest.fixture
def product(tmp_path):
    pytest.importorskip("rasterio")
    folder, fine, other = tmp_path / "product", scene(96, 96), scene(96, 96, seed=2)
    folder.mkdir()
    for name, values, n in (("01", fine, 6), ("02", fine, 1), ("05", other, 2), ("06", fine, 2)):
        binned = values.reshape(96 // n, n, 96 // n, n).mean((1, 3))
        save(folder / f"T33UUB_20170527T102031_B{name}.tif", binned, 10 * n)
    return folder


def test_the_finest_band_guides_all_coarser_bands_as_in_the_copied_command(
    user, product, tmp_path, monkeypatch
):
    user.form.reset()
    user.options.method.value = "gradient"
    user.viewer.open(product, plugin=PLUGIN)
    choose(user.widget, "Copy as a command")
    words = shlex.split(QApplication.clipboard().text())
    coarsest, *middle = user.run_all()
    assert record(coarsest)["guides"] == record(middle[0])["guides"] == ["B02"]
    assert record(coarsest)["explained"] > 0.5

    monkeypatch.chdir(tmp_path)
    assert words[2] == str(product) and main(words[1:]) == 0
    (written,) = (tmp_path / "results").glob("*.tif")
    expected = np.asarray(read_image(written).data[0])
    np.testing.assert_array_equal(coarsest.data, expected)

    user.viewer.layers.selection = set(middle)
    user.viewer.layers.save(str(tmp_path / "both.tif"), selected=True, plugin=PLUGIN)
    bands = read_image(tmp_path / "both.tif").record["bands"]
    assert [(band["name"], band["guides"]) for band in bands] == [
        ("B05", ["B02"]),
        ("B06", ["B02"]),
    ]


def test_a_zipped_product_opens_and_another_zip_is_declined(viewer, product, tmp_path):
    opened = viewer.open(shutil.make_archive(tmp_path / "S2", "zip", product), plugin=PLUGIN)
    assert [layer.name for layer in opened] == ["B01", "B02", "B05", "B06"]
    (tmp_path / "empty").mkdir()
    assert get_reader(shutil.make_archive(tmp_path / "other", "zip", tmp_path / "empty")) is None


def test_save_proposes_a_place_beside_the_archive(user, product, tmp_path, monkeypatch):
    """The bands' own files lie in a folder that is removed when napari quits."""
    user.viewer.open(shutil.make_archive(tmp_path / "S2", "zip", product), plugin=PLUGIN)
    user.run_all()
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda _, __, name, ___: (name, ""))
    click(user.panel, "Save…")
    user.settle()
    assert (tmp_path / "S2_rwpsr.tif").is_file()


def test_the_band_chosen_in_the_panel_is_the_one_on_show(user, product):
    def on_top():
        user.settle()
        return [layer.name for layer in user.viewer.layers if layer.visible][-1]

    user.viewer.open(product, plugin=PLUGIN)
    user.run_all()
    for position, band, factor in ((0, "B01", 6), (1, "B05", 2)):
        user.panel.channel.activated.emit(position)
        assert on_top() == f"{band} RWP ×{factor}"
