"""A file's channels as layers, their results, and the way back into one file."""

import numpy as np
import pytest
import tifffile
from napari.layers._layer_actions import _split_stack
from plugin.driver import click, record, scene, wait
from plugin.test_automatic import DYES, write

from napari_rwpsr.io import read_image
from napari_rwpsr.io.stored.record import settings_of
from napari_rwpsr.plugin import files
from napari_rwpsr.plugin.launch import PLUGIN
from napari_rwpsr.plugin.work import display

pytestmark = pytest.mark.usefixtures("hasty")


@pytest.fixture
def channels(newcomer, tmp_path):
    newcomer.options.method.value = "gradient"
    return newcomer.viewer.open(write(tmp_path / "in.ome.tif"), plugin=PLUGIN)


def test_channels_open_coloured_and_their_results_take_their_place(newcomer, channels):
    user, layers = newcomer, newcomer.viewer.layers
    assert [(layer.colormap.name, layer.blending) for layer in channels] == [
        ("green", "additive"),
        ("magenta", "additive"),
    ]
    assert set(layers.selection) == set(channels)
    low, high = channels[0].contrast_limits
    assert 0 < np.mean((channels[0].data < low) | (channels[0].data > high)) < 0.02
    assert channels[0].contrast_limits_range[1] == channels[0].data.max()
    user.run_all()
    results = user.run_all()
    assert [layer for layer in layers if layer.visible] == results
    for source, result, dye in zip(channels, results, DYES, strict=True):
        assert (result.colormap, result.blending) == (source.colormap, source.blending)
        assert record(result)["recipe"]["psf"]["wavelength_nm"] == dye.emission_nm
    user.panel.channel.activated.emit(0)
    assert user.panel.plot.fit.mu == record(results[0])["mu"]
    user.viewer.reset_view()
    click(user.panel, "Before/after")
    for pixels in user.pair():
        assert min(pixels.max((0, 1))) > 200  # green and magenta
    click(user.panel, "Before/after")
    assert user.panel.pair is None
    layers.remove(results[0])
    assert [layer for layer in layers if layer.visible] == [channels[0], results[1]]


def test_a_files_channels_are_selected_once_they_have_all_arrived(newcomer, tmp_path):
    tifffile.imwrite(tmp_path / "a.ome.tif", scene(4, 16, 16), metadata={"axes": "CYX"})
    selection, counts = newcomer.viewer.layers.selection, []
    count = selection.events.changed.connect(lambda _: counts.append(len(selection)))
    newcomer.viewer.open(tmp_path / "a.ome.tif", plugin=PLUGIN)
    selection.events.changed.disconnect(count)
    assert len(selection) == 4 and max(counts[: counts.index(4)]) == 1


def test_a_region_and_a_preview_cover_the_channels_under_them(newcomer, channels):
    user = newcomer
    user.widget.live.setChecked(True)
    previews = [target.layer for target in wait(lambda: user.widget.preview_layers)]
    assert [layer.blending for layer in previews] == ["translucent_no_depth", "additive"]
    box = user.viewer.add_shapes([np.array([[0.2, 0.2], [1.8, 1.8]])], units="um")
    user.subject.region.value = str(box.unique_id)
    assert [layer.blending for layer in user.run_all()] == ["translucent_no_depth", "additive"]
    assert all(layer.visible for layer in channels)


def test_napari_saves_the_selected_results_as_one_file(newcomer, channels, tmp_path):
    results, path = newcomer.run_all(), str(tmp_path / "out.ome.tif")
    assert newcomer.viewer.layers.save(path, selected=True, plugin=PLUGIN) == [path]
    saved = read_image(path)
    np.testing.assert_array_equal(saved.data, [result.data for result in results])
    assert saved.calibration.channel_names == ("dye 450", "dye 600")
    assert saved.calibration.pixel_size((1, 2)) == ((0.05, 0.05), "um")
    assert [psf.wavelength_nm for psf in settings_of(saved.record).psf] == [450, 600]
    with pytest.raises(OSError, match="Save each one by itself"):
        newcomer.viewer.layers.save(str(tmp_path / "all.ome.tif"), plugin=PLUGIN)


@pytest.mark.parametrize("form_is_open", [True, False])
def test_units_and_optics_survive_split_stack(newcomer, tmp_path, monkeypatch, form_is_open):
    user, path = newcomer, str(tmp_path / "part.ome.tif")
    monkeypatch.setattr(files, "_MOST_CHANNEL_LAYERS", 1)
    (stack,) = user.viewer.open(write(tmp_path / "in.ome.tif"), plugin=PLUGIN)
    if not form_is_open:
        user.dock.destroyOnClose()
    _split_stack(user.viewer.layers)
    user.viewer.layers[1].save(path, plugin=PLUGIN)
    saved = read_image(path).calibration
    assert (saved.along("X")[:2], saved.acquisition.of_channel(0).emission_nm) == ((0.1, "um"), 600)
    user.open()
    assert [request.settings.psf.wavelength_nm for request in user.form.requests()] == [450, 600]
    assert user.viewer.layers[0].units == stack.units[1:]


def test_units_set_by_hand_survive_split_stack(user):
    stack = user.viewer.add_image(scene(2, 16, 16), scale=(1, 65, 65), units=("pixel", "nm", "nm"))
    _split_stack(user.viewer.layers)
    assert [result.units for result in user.run_all()] == [stack.units[1:]] * 2


def test_another_scene_is_chosen_in_the_form(user, tmp_path):
    with tifffile.TiffWriter(tmp_path / "two.ome.tif") as file:
        for name, side in (("left", 16), ("right", 20)):
            file.write(scene(side, side), metadata={"axes": "YX", "Name": name})
    (first,) = user.viewer.open(tmp_path / "two.ome.tif", plugin=PLUGIN)
    user.subject.scene.value = 1
    wait(lambda: not user.widget.runs.busy)
    assert (user.subject.layer.layer.name, first.visible) == ("two right", False)
    assert user.subject.scene.current_choice == "right"
    assert user.run().data.shape == (40, 40)
    user.subject.scene.value = 0
    assert [layer for layer in user.viewer.layers if layer.visible] == [first]
    assert len(user.viewer.layers) == 3


def test_a_result_with_higher_peaks_is_neither_burnt_out_nor_dark():
    source = np.random.default_rng(0).exponential(1, 100_000)
    limits, peaked = display.stretch_of(source), source**2
    low, high = display.matched(limits, source, peaked)
    assert np.mean(peaked > high) < 0.001 and np.mean(peaked > limits[1]) > 0.01
    assert low == limits[0] and high < 0.8 * peaked.max()
    assert display.matched(limits, source, 1.02 * source) == limits


def test_the_few_objects_of_an_empty_stack_are_not_burnt_out():
    hazy = np.random.default_rng(0).normal(110, 3, 200_000)
    result, objects = np.full(200_000, 100.0), np.linspace(500, 5000, 150)
    result[:150] = objects
    assert np.mean(objects > display.matched(display.stretch_of(hazy), hazy, result)[1]) < 0.02
