"""Open the widget, press Run, and check the layer."""

import json
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
from npe2 import PluginManifest
from plugin.driver import record, scene, type_into, wait
from qtpy.QtWidgets import QPushButton
from scipy import ndimage

from napari_rwpsr import super_resolve
from napari_rwpsr.plugin import samples
from napari_rwpsr.plugin.launch import PLUGIN, WIDGET


def corners(layer):
    height, width = layer.level_shapes[0][layer.ndim - 2 : layer.ndim]
    lead = [0] * (layer.ndim - 2)
    points = [[*lead, y - 0.5, x - 0.5] for y in (0, height) for x in (0, width)]
    return np.array([layer.data_to_world(point) for point in points])


def test_the_manifest_is_valid_and_lists_the_main_widget_first():
    manifest = PluginManifest.from_distribution(PLUGIN)
    manifest.validate_imports()
    assert manifest.contributions.widgets[0].display_name == WIDGET
    assert "napari/layers/filter" in manifest.contributions.menus


def test_the_samples_need_neither_napari_nor_qt():
    code = (
        "import sys; from napari_rwpsr.plugin import samples; samples.cells();"
        "assert not {'napari', 'qtpy', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_run_gives_the_functions_result_and_leaves_the_source_alone(user, painted):
    image = scene(48, 56)
    source, result = user.sharpen(image.copy(), colormap="magma", name="cells")
    expected = super_resolve(image)
    np.testing.assert_array_equal(result.data, expected.image)
    np.testing.assert_array_equal(source.data, image)
    assert (source.metadata, source.visible) == ({}, True)
    assert result.colormap.name == "magma"
    assert result.contrast_limits == pytest.approx(source.contrast_limits)
    assert (record(result)["mu"], record(result)["noise_std"]) == (expected.mu, expected.noise_std)
    json.dumps(result.metadata, allow_nan=False)


def test_a_second_run_takes_the_source_again_and_reuses_the_panel(user):
    _, first = user.sharpen(scene(32, 32))
    panel = user.panel
    assert user.run().data.shape == first.data.shape
    assert user.panel is panel
    assert len(user.viewer.window.dock_widgets) == 2


def test_the_form_follows_the_active_layer(user):
    one, other = (user.viewer.add_image(scene(16, n), name="same") for n in (16, 24))
    assert user.subject.layer.layer is other
    user.viewer.layers.selection.active = one
    assert user.subject.layer.layer is one
    one.name = "renamed"
    assert user.subject.layer.native.currentText() == "renamed"
    user.viewer.add_points()
    assert user.subject.layer.layer is one


def test_the_first_screen_is_short_and_every_field_has_a_tooltip(newcomer):
    user = newcomer
    user.viewer.open_sample(PLUGIN, "cells")
    assert user.labels() == ["Image", "PSF", "Factor", "Method"]
    assert not user.form.fold.isExpanded()
    assert all(field.tooltip for field in (*user.form.first, *user.form.rest))
    named = user.form.findChildren(QPushButton)
    assert all(button.toolTip() for button in named if button is not user.form.fold.toggleButton())


@pytest.mark.parametrize("sampling", ["area", "point"])
@pytest.mark.parametrize(("factor", "size"), [(1, 32), (2, 33), (3, 32), (4, 31)])
def test_a_spot_keeps_its_place_in_the_world(user, factor, size, sampling):
    y, x = np.indices((size, size + 3))
    spot = np.exp(-((y - 14.3) ** 2 + (x - 17.6) ** 2) / 8)
    user.options.factor.value, user.options.plain["sampling"].value = factor, sampling
    source, result = user.sharpen(spot, scale=(2, 3), translate=(5, -7), rotate=25, shear=[0.3])
    found = source.world_to_data(result.data_to_world(ndimage.center_of_mass(result.data)))
    np.testing.assert_allclose(found, (14.3, 17.6), atol=0.01)


def test_the_result_covers_a_transformed_layer_exactly(user):
    user.options.factor.put((2, 3))
    source, result = user.sharpen(
        scene(2, 20, 24),
        scale=(5, 0.2, -0.3),
        translate=(1, 10, 20),
        rotate=30,
        shear=[0, 0, 0.4],
        affine=[[1, 0, 0, 0], [0, 1.1, 0.2, 3], [0, -0.1, 0.9, 4], [0, 0, 0, 1]],
        units=("s", "um", "um"),
        axis_labels=("time", "row", "column"),
    )
    assert result.data.shape == (2, 40, 72)
    np.testing.assert_allclose(corners(result), corners(source), atol=1e-9)
    assert (result.units, result.axis_labels) == (source.units, source.axis_labels)


@pytest.mark.parametrize("dtype", [">u2", ">f4", "int8", "float16", "bool"])
def test_any_real_type_keeps_its_units(user, dtype):
    image = scene(24, 24)
    image = image > 100 if dtype == "bool" else image * (400 if "u" in dtype else 1) / 2
    source, result = user.sharpen(image.astype(dtype))
    assert result.data.mean() == pytest.approx(source.data.astype(float).mean(), rel=1e-3)


@pytest.mark.parametrize("colours", [3, 4])
def test_colour_is_kept_and_alpha_is_not_sharpened(user, colours):
    image = scene(24, 28, colours, axes=(0, 1)).astype(np.uint8)
    image[:4, :4, 3:] = 0
    _, result = user.sharpen(image, rgb=True)
    assert result.rgb
    assert result.data.shape == (48, 56, colours)
    assert len(set(record(result)["mu"][:3])) == 3
    if colours == 4:
        np.testing.assert_array_equal(result.data[::2, ::2, 3], image[..., 3])
        assert np.isnan(result.data[:8, :8, :3]).all()


def test_four_bands_stored_last_do_not_become_colours(user):
    user.viewer.add_image(scene(20, 24, 4, axes=(0, 1)), rgb=False)
    user.viewer.dims.order = (2, 0, 1)
    result = user.run()
    assert not result.rgb
    assert result.data.shape == (40, 48, 4)


def test_three_planes_are_three_planes_with_one_mu(user):
    _, result = user.sharpen(scene(3, 32, 32))
    assert result.data.shape == (3, 64, 64)
    assert len(set(record(result)["mu"])) == 1


def test_a_multiscale_layer_gives_its_finest_level(user):
    image = scene(64, 64)
    _, result = user.sharpen([da.from_array(image, 32), image[::2, ::2]], multiscale=True)
    np.testing.assert_array_equal(result.data, super_resolve(image).image)


def test_missing_pixels_stay_missing_and_do_not_set_the_contrast(user):
    image = np.ma.array(scene(32, 32), mask=False)
    image[3, 4], image[10, 10], image[20:, 20:] = np.nan, np.ma.masked, -9999
    user.viewer.add_image(image)
    type_into(user.subject.nodata, "-9999")
    result = user.run()
    missing = image.mask | np.isnan(image.data) | (image.data == -9999)
    np.testing.assert_array_equal(np.isnan(result.data), missing.repeat(2, 0).repeat(2, 1))
    assert result.contrast_limits[0] > 0


def test_a_constant_image_comes_back_with_a_notice(user):
    _, result = user.sharpen(np.zeros((16, 16), np.uint8))
    assert not result.data.any()
    assert "constant" in user.text()


def test_a_failed_run_says_why_and_adds_nothing(user):
    user.press("Run")
    assert "Open an image" in user.message
    user.viewer.add_image(np.zeros((16, 16), np.float32))
    type_into(user.subject.nodata, "0")
    user.press("Run")
    assert "no valid pixel" in user.message
    assert len(user.viewer.layers) == 1
    assert user.widget.run_button.isEnabled()


def test_the_size_is_shown_before_run(user):
    user.viewer.add_image(scene(5, 100, 200))
    user.options.factor.value = 3
    wait(lambda: user.widget.forecast.text() == "Result: 5 × 300 × 600, 3.6 MB")


@pytest.mark.parametrize("key", ["cells", "fields"])
def test_a_sample_brings_its_blur(user, key):
    sample = getattr(samples, key)()
    user.viewer.open_sample(PLUGIN, key)
    assert user.request().settings.psf == sample.settings.psf
    assert record(user.run())["warnings"] == []


@pytest.mark.parametrize("method", ["adaptive", "tv", "auto"])
def test_each_method_runs_and_is_named_in_the_panel(user, method):
    user.options.method.value = method
    _, result = user.sharpen(scene(40, 40))
    assert record(result)["recipe"]["prior"] == method
    assert record(result)["method"] in user.text()
