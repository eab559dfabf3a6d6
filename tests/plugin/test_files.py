"""From a file through Run to a file, and scenes too large to solve at once."""

import threading

import dask.array as da
import numpy as np
import pytest
import tifffile
from napari.settings import get_settings
from plugin.driver import PATIENCE, choose, click, record, scene, type_into, wait
from qtpy.QtWidgets import QFileDialog
from scipy import ndimage

from napari_rwpsr import MeasuredPSF, super_resolve
from napari_rwpsr.core.run import image as windows
from napari_rwpsr.io import Calibration, read_image, write_image
from napari_rwpsr.io.metadata.calibration import Georeference
from napari_rwpsr.plugin import parts, tuning
from napari_rwpsr.plugin.files import SIXTEEN_BITS, get_reader, save_layers
from napari_rwpsr.plugin.launch import PLUGIN, open_file
from napari_rwpsr.plugin.work import request

pytestmark = pytest.mark.usefixtures("hasty")


def drawn(layer):
    return np.asarray(layer._slice.image.raw)


@pytest.mark.parametrize("turn", [0, 12])
def test_a_region_of_a_geotiff_keeps_its_place_on_the_map(user, tmp_path, turn):
    rasterio = pytest.importorskip("rasterio")
    affine = rasterio.Affine
    transform = affine(20, 0, 435_720, 0, -20, 4_179_460) @ affine.rotation(turn)
    bands = scene(2, 40, 48).astype(np.int16)
    bands[:, :14, :16] = -9999
    profile = {"crs": "EPSG:32618", "transform": transform, "nodata": -9999, "dtype": "int16"}
    with rasterio.open(tmp_path / "scene.tif", "w", "GTiff", 48, 40, 2, **profile) as file:
        file.write(bands)
    (source,) = user.viewer.open(tmp_path / "scene.tif", plugin=PLUGIN)
    assert source.contrast_limits[0] > 0
    assert user.request().settings.pixel_size == pytest.approx((20, 20))
    box = [[0, 9.5, 11.5], [0, 9.5, 35.5], [0, 29.5, 35.5], [0, 29.5, 11.5]]
    place = {name: getattr(source, name) for name in ("scale", "translate", "affine", "units")}
    user.subject.region.value = str(user.viewer.add_shapes([np.array(box)], **place).unique_id)
    user.run().save(str(tmp_path / "result.tif"), plugin=PLUGIN)
    with rasterio.open(tmp_path / "result.tif") as file:
        assert (file.count, file.shape, file.crs.to_epsg(), file.nodata) == (
            2,
            (40, 48),
            32618,
            -9999,
        )
        expected = transform @ affine.translation(12, 10) @ affine.scale(0.5)
        assert file.transform.almost_equals(expected, 1e-6)
        assert file.read(masked=True).mask.sum() == 2 * 8 * 8


@pytest.mark.parametrize("suffix", [".tif", ".zarr"])
def test_a_hyperstack_arrives_and_leaves_calibrated(user, tmp_path, monkeypatch, suffix):
    if suffix == ".zarr":
        pytest.importorskip("ngff_zarr")
    about = {"axes": "ZCYX", "spacing": 0.4, "unit": "um"}
    stack = scene(5, 2, 16, 20).astype(np.uint16)
    tifffile.imwrite(tmp_path / "in.tif", stack, imagej=True, resolution=(10, 10), metadata=about)
    sources = user.viewer.open(tmp_path / "in.tif", plugin=PLUGIN)
    assert [source.axis_labels for source in sources] == [("z", "y", "x")] * 2
    type_into(user.psf.width, "0.3; 0.5")
    results, path = user.run_all(), tmp_path / f"out{suffix}"
    results[0].colormap = "#ff8000"
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(path), ""))
    click(user.panel, "Save…")
    user.settle()
    saved = read_image(path)
    assert saved.record["recipe"]["psf"][1]["sigma"] == 0.5
    for again, result in zip(user.viewer.open(path, plugin=PLUGIN), results, strict=True):
        pixels = again.data[0] if again.multiscale else again.data
        np.testing.assert_array_equal(pixels, result.data)
        np.testing.assert_allclose(again.scale, (0.4, 0.05, 0.05))
        np.testing.assert_allclose(again.translate, result.translate)
        np.testing.assert_allclose(again.colormap.colors, result.colormap.colors)
        assert (again.units, record(again)) == (sources[0].units, record(result))


def test_a_layer_calibrated_by_hand_is_saved_so_in_its_own_type(viewer, tmp_path):
    layer = viewer.add_image(scene(16, 16).astype(np.uint16), scale=(65, 65), units="nm")
    layer.save(str(tmp_path / "plain.ome.tif"), plugin=PLUGIN)
    saved = read_image(tmp_path / "plain.ome.tif")
    assert saved.data.dtype == np.uint16
    assert saved.calibration.pixel_size((0, 1)) == ((65, 65), "nm")


def test_a_colour_layer_is_saved_in_colour(viewer, tmp_path):
    pixels = scene(8, 9, 3).astype(np.uint8)
    viewer.add_image(pixels, rgb=True).save(str(tmp_path / "a.ome.tif"), plugin=PLUGIN)
    (again,) = viewer.open(tmp_path / "a.ome.tif", plugin=PLUGIN)
    assert again.rgb and np.array_equal(again.data, pixels)


def test_a_plain_file_opens_and_a_bad_one_is_named(viewer, tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "plain.tif", scene(8, 8))
    path = str(tmp_path / "plain.tif")
    np.testing.assert_array_equal(get_reader(path)(path)[0][0], scene(8, 8))
    errors = []
    monkeypatch.setattr("napari_rwpsr.plugin.launch.show_error", errors.append)
    (tmp_path / "cut.tif").write_bytes((tmp_path / "plain.tif").read_bytes()[:40])
    for name in ("cut.tif", "plain.tif"):
        open_file(viewer, str(tmp_path / name))
    assert [layer.name for layer in viewer.layers] == ["plain"]
    assert "cut.tif" in errors[0]


def test_a_large_scene_shows_its_size_first(user):
    user.viewer.add_image(
        [da.zeros((n, n), dtype="u2") for n in (10980, 343)], contrast_limits=(0, 1)
    )
    user.options.factor.value = 4
    text = "Result: 43920 × 43920, 7.72 GB, computed as you look"
    wait(lambda: user.widget.forecast.text() == text)


def test_a_lazy_result_solves_only_what_is_looked_at(user, monkeypatch, painted):
    monkeypatch.setattr("napari_rwpsr.job.job.fits_in_memory", lambda *_: False)
    monkeypatch.setattr("napari_rwpsr.core.api.judge", lambda *_: "")
    solved, solve = [], windows.WindowSolver.solve

    def counted(self, image, *rest):
        solved.append(image.size)
        return solve(self, image, *rest)

    monkeypatch.setattr(windows.WindowSolver, "solve", counted)
    monkeypatch.setattr("napari_rwpsr.plugin.work.outcome.Outcome.diagnosis", lambda *_: None)
    image = np.tile(scene(256, 256), (12, 12))
    _, result = user.sharpen(image)
    user.viewer.screenshot(flash=False)
    assert result.multiscale and result.data_level > 0 and not solved
    user.viewer.scene.camera.center, user.viewer.scene.camera.zoom = (300, 300), 8
    user.viewer.screenshot(flash=False)
    wait(lambda: solved and np.isfinite(drawn(result)).all())
    assert result.data_level == 0
    assert 0 < sum(solved) < image.size / 4
    expected = super_resolve(image[:400, :400], mu=record(result)["mu"]).image[:600, :600]
    np.testing.assert_allclose(result.data[0][:600, :600], expected, atol=0.1)


@pytest.mark.parametrize("form_closed", [False, True])
def test_the_window_does_not_wait_for_a_lazy_results_tiles(user, monkeypatch, painted, form_closed):
    monkeypatch.setattr(request, "LAZY_ABOVE_BYTES", 0)
    monkeypatch.setattr("napari_rwpsr.plugin.work.outcome.Outcome.diagnosis", lambda *_: None)
    _, result = user.sharpen(scene(600, 600))
    if form_closed:
        user.dock.destroyOnClose()
    reached, gate, solve = threading.Event(), threading.Event(), windows.WindowSolver.solve

    def held(*arguments):
        reached.set()
        assert gate.wait(PATIENCE)
        return solve(*arguments)

    monkeypatch.setattr(windows.WindowSolver, "solve", held)
    user.viewer.scene.camera.center, user.viewer.scene.camera.zoom = (100, 100), 8
    wait(reached.is_set)
    assert result.data_level == 0 and np.isnan(drawn(result)).all()
    gate.set()
    wait(lambda: np.isfinite(drawn(result)).all())
    in_view = tuple(map(slice, result.corner_pixels[0], result.corner_pixels[1] + 1))
    np.testing.assert_array_equal(drawn(result), result.data[0][in_view])
    assert not get_settings().experimental.async_


def test_before_and_after_of_a_lazy_result_fill_in_as_it_is_solved(user, monkeypatch, painted):
    monkeypatch.setattr(request, "LAZY_ABOVE_BYTES", 0)
    monkeypatch.setattr("napari_rwpsr.plugin.work.outcome.Outcome.diagnosis", lambda *_: None)
    user.sharpen(scene(600, 600))
    click(user.panel, "Before/after")
    assert user.viewer.scene.camera.zoom / 2 * 0.5 >= 1.5  # screen pixels to one of the result's
    user.viewer.reset_view()
    user.pair()
    assert [pane.is_source for pane in user.panel.pair.shown] == [False, True]
    user.viewer.scene.camera.center, user.viewer.scene.camera.zoom = (100, 100), 8
    wait(lambda: user.pair()[1].all() and not user.panel.pair.shown[1].is_source)
    before, after = (pixels.ravel() for pixels in user.pair())
    assert 0.9 < np.corrcoef(before, after)[0, 1] < 1


def test_a_lazy_result_shows_no_raw_pixels_in_3d(user, monkeypatch, painted):
    monkeypatch.setattr(request, "LAZY_ABOVE_BYTES", 0)
    told = []
    monkeypatch.setattr("napari_rwpsr.plugin.lazy.show_info", told.append)
    _, result = user.sharpen(scene(4, 48, 48))
    user.viewer.dims.ndisplay = 3
    assert drawn(result).ndim == 3 and np.isnan(drawn(result)).all()
    assert "3D view cannot show it" in wait(lambda: told)[0] and "3D" in user.message
    user.viewer.dims.ndisplay = 2
    wait(lambda: np.isfinite(drawn(result)).all())


def test_a_lazy_result_is_scrolled_restyled_and_removed_in_mid_solve(user, monkeypatch, painted):
    monkeypatch.setattr(request, "LAZY_ABOVE_BYTES", 0)
    source, result = user.sharpen(scene(6, 48, 48))
    for frame in range(6):
        user.viewer.dims.set_current_step(0, frame)
        result.colormap, user.viewer.dims.ndisplay = ("magma", "gray")[frame % 2], 2 + (frame == 2)
        user.viewer.screenshot(flash=False)
    wait(lambda: np.isfinite(drawn(result)).all())
    np.testing.assert_array_equal(drawn(result), result.data[0][5])
    user.viewer.dims.set_current_step(0, 2)
    user.viewer.layers.remove(result)
    assert list(user.viewer.layers) == [source]


def test_a_lazy_result_can_be_tuned_saved_and_inspected(user, monkeypatch, tmp_path):
    monkeypatch.setattr(request, "LAZY_ABOVE_BYTES", 0)
    source, result = user.sharpen(scene(2, 48, 48))
    assert user.panel.plot.fit.method in user.notes()
    user.drag(5 * record(result)["mu"][0])
    click(user.panel, "Apply to all")
    user.settle()
    expected = super_resolve(source.data, mu=record(result)["mu"][0])
    np.testing.assert_allclose(result.data[0], expected.image, atol=1e-2)
    result.save(str(tmp_path / "a.ome.tif"), plugin=PLUGIN)
    np.testing.assert_array_equal(read_image(tmp_path / "a.ome.tif").data, result.data[0])
    choose(user.panel, "Add the residual")
    user.settle()
    np.testing.assert_allclose(user.viewer.layers[-1].data, expected.residual[:1], atol=1e-2)


@pytest.mark.parametrize(
    ("name", "volume", "shape"),
    [
        ("microscopy/celegans_airyscan.tif", False, (632, 632)),
        ("microscopy/nucleus_confocal_vs_widefield_3d.tif", True, (2, 45, 260, 266)),
        ("formats/imagej_hyperstack_zcyx.tif", False, (2, 17, 176, 178)),
        ("geo/sentinel2_coast_B8A_20m.tif", False, (1946, 1934)),
        ("geo/landsat7_olinda_6band.tif", False, (6, 704, 698)),
    ],
)
def test_real_files_run_from_the_form(user, data_dir, name, volume, shape):
    if name.startswith("geo"):
        pytest.importorskip("rasterio")
    user.viewer.open(data_dir / name, plugin=PLUGIN)
    if volume:
        user.subject.slices.value = "volumes"
    pixels = np.squeeze([result.data for result in user.run_all()])
    assert pixels.shape == shape
    assert np.isfinite(pixels).all()


def test_the_bars_come_closer_to_the_truth_with_their_measured_psf(user, data_dir):
    for name in ("actual", "kernel", "data"):
        open_file(user.viewer, str(data_dir / f"microscopy/bars3d_{name}.tif"))
    truth, kernel, data = user.viewer.layers
    user.subject.slices.value, user.options.factor.value = "volumes", 1
    user.psf.kind.value, user.psf.image.value = "measured", str(kernel.unique_id)
    user.psf.symmetrise.value = True
    result, psf = user.run(), MeasuredPSF(kernel.data, symmetrise=True)
    expected = super_resolve(data.data, 1, psf, axes=(0, 1, 2))
    np.testing.assert_array_equal(result.data, expected.image)
    after, before = (np.corrcoef(x.data.flat, truth.data.flat)[0, 1] for x in (result, data))
    assert after > before


@pytest.mark.parametrize("dtype", ["int64", "uint64", "float16", "bool", ">u2"])
def test_a_layer_of_any_type_is_saved_with_its_values(viewer, tmp_path, dtype):
    data = (np.arange(64).reshape(8, 8) % 5).astype(dtype)
    viewer.add_image(data).save(str(tmp_path / "a.ome.tif"), plugin=PLUGIN)
    np.testing.assert_array_equal(read_image(tmp_path / "a.ome.tif").data, data)


@pytest.mark.parametrize(("channels", "axes"), [(0, "CZYX"), (1, "ZCYX")])
def test_unnamed_axes_are_saved_as_the_form_names_them(user, tmp_path, channels, axes):
    user.viewer.add_image(np.moveaxis(scene(2, 6, 16, 16), 0, channels))
    user.subject.channel_axis.value = channels
    user.subject.slices.value = "volumes"
    user.run().save(str(tmp_path / "a.ome.tif"), plugin=PLUGIN)
    saved = read_image(tmp_path / "a.ome.tif")
    sizes = dict(zip(saved.calibration.axes, saved.data.shape, strict=True))
    assert user.request().calibration().axes == axes
    assert (sizes["C"], sizes["Z"]) == (2, 6)


def test_a_second_save_does_not_stop_the_first(user, tmp_path, monkeypatch):
    user.sharpen(scene(16, 16))
    names, gate = iter(["first.tif", "second.tif"]), threading.Event()

    def held(*arguments, **keywords):
        assert gate.wait(PATIENCE)
        return save_layers(*arguments, **keywords)

    monkeypatch.setattr(parts, "ask_save_path", lambda *_: (tmp_path / next(names), ""))
    monkeypatch.setattr("napari_rwpsr.plugin.files.save_layers", held)
    click(user.panel, "Save…")
    click(user.panel, "Save…")
    assert "still being saved" in user.panel.status.message.text()
    gate.set()
    user.settle()
    assert [path.name for path in tmp_path.iterdir()] == ["first.tif"]


def test_the_reader_declines_addresses_and_folders_that_it_cannot_read(tmp_path):
    (tmp_path / "notes.txt").write_text("no image")
    for path in ("http://127.0.0.1/a.ome.zarr", "s3://bucket/a.tif", str(tmp_path)):
        assert get_reader(path) is None
    for name in ("z0.tif", "z1.tif"):
        tifffile.imwrite(tmp_path / name, scene(8, 8))
    assert get_reader(str(tmp_path))(str(tmp_path))[0][0].shape == (2, 8, 8)


def test_a_save_applies_the_dragged_mu_and_outlives_its_dock(user, tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "LIVE_PIXELS", 32 * 32)
    told, path = [], tmp_path / "saved.ome.tif"
    monkeypatch.setattr("napari_rwpsr.plugin.panel.panel.show_info", told.append)
    monkeypatch.setattr(parts, "ask_save_path", lambda *_: (path, ""))
    source, result = user.sharpen(scene(3, 32, 32))
    user.panel.set_mu(wanted := 100 * record(result)["mu"][0])
    user.settle()
    assert user.panel.tuner.is_pending
    click(user.panel, "Save…")
    user.dock.destroyOnClose()
    assert wait(lambda: told) == ["Saved saved.ome.tif."]
    saved = read_image(path)
    assert saved.record["mu"] == record(result)["mu"] == [wanted] * 3
    np.testing.assert_allclose(saved.data, super_resolve(source.data, mu=wanted).image, atol=1e-2)
    np.testing.assert_array_equal(saved.data, result.data)


@pytest.mark.parametrize("flip", [{"scale": (-2, 3)}, {"affine": np.diag([1.0, -1, 1])}])
def test_a_flipped_layer_is_saved_in_place(user, tmp_path, flip):
    image = np.zeros((16, 20), np.float32)
    image[3, 5] = 100
    for layer in user.sharpen(image, translate=(7, -4), units="um", **flip):
        layer.save(str(tmp_path / "a.ome.tif"), plugin=PLUGIN)
        (again,) = user.viewer.open(tmp_path / "a.ome.tif", plugin=PLUGIN)
        places = [one.data_to_world(ndimage.center_of_mass(one.data)) for one in (layer, again)]
        np.testing.assert_allclose(*places, atol=1e-3)


@pytest.mark.parametrize(
    ("gain", "shift", "dtype", "scale"),
    [
        (10, 0, "uint16", 1),
        (1000, 0, "uint16", 4),
        (0.004, 0, "uint16", 2**-16),
        (10, -1000, "int16", 1),
    ],
)
@pytest.mark.parametrize("on_a_map", [False, True])
def test_a_save_in_16_bits_loses_no_peak_and_records_its_scale(
    user, tmp_path, monkeypatch, gain, shift, dtype, scale, on_a_map
):
    path, image = tmp_path / "in.tif", gain * scene(2, 24, 24) + shift
    image[:, 0, 0], about = np.nan, Calibration("CYX")
    if on_a_map:
        pytest.importorskip("rasterio")
        about = about.placed(Georeference(None, (10, 0, 0, 0, -10, 480)))
    write_image(path, image, about)
    user.viewer.open(path, plugin=PLUGIN)
    shown = np.reshape([layer.data for layer in user.run_all()], (2, 48, 48))
    answer = str(tmp_path / "out"), SIXTEEN_BITS
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: answer)
    click(user.panel, "Save…")
    user.settle()
    saved, valid = read_image(tmp_path / "out.tif"), np.isfinite(shown)
    assert (saved.data.dtype, saved.calibration.value_scales or (1, 1)) == (dtype, (scale, scale))
    np.testing.assert_array_equal(saved.data[valid], np.rint(shown[valid] / scale))
    np.testing.assert_array_equal(saved.data == saved.calibration.nodata, ~valid)
    assert ("Multiply its values" in user.panel.status.message.text()) == (scale != 1)
