"""Slices, regions, blurs and recipes."""

from types import SimpleNamespace

import numpy as np
import pytest
from plugin.driver import choose, record, scene, type_into, wait
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_rwpsr import GaussianPSF, MeasuredPSF, MicroscopePSF, PhotonNoise, SatellitePSF
from napari_rwpsr.core.priors.table import PRIORS
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.io.stored.recipe import portable, to_dict
from napari_rwpsr.job.choices import Choices
from napari_rwpsr.plugin.form.options import OptionFields
from napari_rwpsr.plugin.parts import fields_in


def spot(shape, sigma, centre=None):
    centre = np.array(shape) // 2 if centre is None else centre
    squares = sum((at - c) ** 2 for at, c in zip(np.indices(shape), centre, strict=True))
    return np.exp(-squares / (2 * sigma**2))


def test_the_current_slice_stays_on_its_slice_with_its_channels_blur(user):
    image = scene(4, 2, 24, 24)
    user.viewer.add_image(image, scale=(3, 1, 1, 1), axis_labels=("t", "c", "y", "x"))
    type_into(user.psf.width, "0.3; 0.5")
    user.subject.slices.value = "plane"
    user.viewer.dims.point = (6, 1, 0, 0)
    result = user.run()
    assert result.data.shape == (1, 1, 48, 48)
    assert result.data_to_world((0, 0, 0, 0))[:2] == (6, 1)
    assert record(result)["recipe"]["psf"]["sigma"] == 0.5
    assert result.data.mean() == pytest.approx(image[2, 1].mean(), rel=1e-4)


def test_each_channel_gets_its_own_mu(user):
    user.viewer.add_image(scene(2, 3, 24, 24))
    user.subject.channel_axis.value = 1
    mu = np.array(record(user.run())["mu"])
    assert (mu[0] == mu[1]).all()
    assert len(set(mu[0])) == 3


def test_a_volume_skips_the_channel_axis_and_takes_its_voxel_from_the_layer(user):
    labels, units = ("z", "c", "y", "x"), ("nm", "pixel", "um", "um")
    user.viewer.add_image(
        scene(8, 2, 16, 16), scale=(400, 1, 0.1, 0.1), units=units, axis_labels=labels
    )
    user.subject.slices.value, user.options.z_factor.value = "volumes", 3
    result = user.run()
    assert result.data.shape == (24, 2, 32, 32)
    assert record(result)["applied"]["pixel_size"] == pytest.approx([0.4, 0.1, 0.1])


def test_what_the_viewer_shows_never_changes_the_job(user):
    user.viewer.add_image(scene(8, 16, 20))
    for order, shown in (((1, 0, 2), 2), ((2, 1, 0), 3), ((0, 1, 2), 2)):
        user.viewer.dims.order, user.viewer.dims.ndisplay = order, shown
        user.form.refresh()
        assert user.request().settings.axes == (1, 2)
    user.viewer.add_image(scene(8, 16, 20), axis_labels=("y", "x", "z"))
    assert user.request().settings.axes == (0, 1)


def test_a_rectangle_in_other_units_selects_its_pixels(user):
    source = user.viewer.add_image(scene(40, 40), scale=(2, 2), translate=(10, 0), units="um")
    box = 1000 * np.array([[19, 9], [19, 49], [51, 49], [51, 9]])
    shapes = user.viewer.add_shapes([box], units="nm")
    user.subject.region.value = str(shapes.unique_id)
    result = user.run()
    assert result.data.shape == (32, 40)
    np.testing.assert_allclose(source.world_to_data(result.data_to_world((-0.5, -0.5))), (4.5, 4.5))
    shapes.data = [box + 1e6]
    user.press("Run")
    assert "holds no pixel" in user.message


def test_the_view_selects_what_napari_draws(user, painted):
    source = user.viewer.add_image(scene(300, 300), scale=(0.5, 0.5))
    user.viewer.scene.camera.zoom *= 5
    user.viewer.scene.camera.center = (60, 90)
    user.viewer.screenshot(flash=False)
    user.subject.region.value = "view"
    window = user.request().window
    ends = [[part.start for part in window], [part.stop - 1 for part in window]]
    np.testing.assert_allclose(ends, source.corner_pixels, atol=1)


def test_a_physical_blur_asks_for_an_unknown_pixel_size(user):
    user.viewer.add_image(scene(24, 24), scale=(0.1, 0.1))
    user.psf.kind.value, user.psf.optics.mode.value = "microscope", "confocal"
    assert not user.psf.width.native.isVisibleTo(user.widget)
    assert user.psf.optics.numbers["pinhole_au"].native.isVisibleTo(user.widget)
    type_into(user.psf.optics.na, "1.4")
    type_into(user.psf.optics.emission, "520")
    user.press("Run")
    assert "needs the pixel size" in user.message
    type_into(user.subject.pixel_size, "80")
    user.subject.unit.value = "nm"
    stored = record(user.run())["recipe"]
    assert (stored["pixel_size"], stored["unit"], stored["psf"]["mode"]) == (80, "nm", "confocal")
    user.viewer.add_image(scene(24, 24), scale=(0.2, 0.2), units="um")
    assert user.request().settings.pixel_size == (0.2, 0.2)


def test_an_error_points_out_its_field(user):
    user.viewer.add_image(scene(16, 16))
    user.form.fold.collapse()
    type_into(user.options.plain["noise_std"], "-1")
    user.press("Run")
    assert "⚠ Noise level must be" in user.message and user.form.fold.isExpanded()
    assert user.widget.focusWidget() is user.options.plain["noise_std"].native
    user.form.fold.collapse()


def test_a_width_may_be_a_fwhm_in_a_length(user):
    user.viewer.add_image(scene(24, 24), scale=(0.1, 0.1), units="um")
    user.psf.measure.value, user.psf.unit.value = "fwhm", "nm"
    type_into(user.psf.width, "235.482, 117.741")
    expected = Settings(psf=GaussianPSF((1, 0.5))).kernel()
    np.testing.assert_allclose(user.request().settings.kernel(), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,3", "with a point"),
        ("wide", "must be a number"),
        ("", "empty"),
        ("-1", "at least 0"),
        ("1; 2", "1 channel"),
    ],
)
def test_a_bad_width_is_explained(user, text, words):
    user.viewer.add_image(scene(16, 16))
    type_into(user.psf.width, text)
    wait(lambda: words in user.widget.forecast.text())
    user.press("Run")
    assert words in user.message


def test_a_satellites_band_is_read_from_the_layers_name(user):
    user.viewer.add_image(scene(16, 16), name="T29_B04_10m")
    user.psf.kind.value = "satellite"
    assert user.psf.get() == SatellitePSF.from_sensor("Sentinel-2", "B4")
    user.viewer.add_image(scene(2, 16, 16), axis_labels=("band", "y", "x"))
    user.psf.kind.value = "satellite"
    type_into(user.psf.bands, "B11; B12")
    assert [psf.mtf for psf in user.request().settings.psf] == [0.21, 0.19]


def test_a_psf_layer_is_resampled_by_its_own_scale_and_can_be_added_back(user, painted):
    measured = user.viewer.add_image(100 + 900 * spot((41, 41), 4), scale=(0.05, 0.05), units="um")
    user.viewer.add_image(scene(32, 32), scale=(0.1, 0.1), units="um")
    user.options.factor.value, user.psf.kind.value = 1, "measured"
    user.psf.image.value = str(measured.unique_id)
    user.form.add_psf.native.click()
    wait(lambda: not user.widget.runs.busy)
    added = user.viewer.layers[-1]
    profile = added.data.sum(0)
    sigma = np.sqrt(profile @ (np.arange(len(profile)) - len(profile) // 2) ** 2)
    assert sigma == pytest.approx(2, rel=0.03)
    assert (tuple(added.scale), added.units) == ((0.1, 0.1), measured.units)
    assert user.run().data.shape == (32, 32)


def test_beads_are_averaged_into_the_spot(user):
    places = [(20.3, 21), (22, 70.6), (68.5, 30), (71, 74.2)]
    noise = np.random.default_rng(0).normal(50, 2, (96, 96))
    beads = user.viewer.add_image(noise + sum(500 * spot((96, 96), 1.5, at) for at in places))
    image = user.viewer.add_image(scene(24, 24))
    user.psf.kind.value = "measured"
    user.psf.image.value = str(beads.unique_id)
    user.press("Average beads")
    assert user.subject.layer.layer is image
    assert user.psf.get().image.size < beads.data.size / 4


RECIPES = [
    Settings(),
    Settings((1, 2, 3), MicroscopePSF(1.2, 455, 1.33, "confocal", 0.8, 405), axes=(-3, -2, -1)),
    Settings(psf="auto"),
    Settings(1, MicroscopePSF(1, 520, 1.34, "two-photon", 1, 920, "vectorial", "silicone", -9)),
    Settings(1, MicroscopePSF(1, 520, "water", "light-sheet", sheet_um=2), axes=(-3, -2, -1)),
    Settings(3, (SatellitePSF(0.304), SatellitePSF(0.25)), "patch", (2.5, 1e-7), "poisson"),
    Settings(psf=GaussianPSF(0.1, "mm"), pixel_size=0.25, unit="mm", nodata=-1, floor=0),
    Settings(psf=np.ones((3, 2)), mu=("gcv", 4.0), noise=PhotonNoise(2, -30), share_mu=False),
    Settings(psf=MeasuredPSF(spot((9, 9), 1)), boundary="periodic", sampling="point"),
    Settings(mu="discrepancy", tau=0.95, noise_std=1.5, prior="laplacian"),
]


def test_a_prior_needs_only_its_entry_in_the_table_to_be_offered(qapp, monkeypatch):
    for name, label in (("listed", "A new method"), ("folded", None)):
        prior = SimpleNamespace(name=name, label=label, advice=f"Suits {name} < 1.")
        monkeypatch.setitem(PRIORS, name, prior)
    fields = OptionFields()
    assert fields.method.current_choice == "Automatic"
    assert "Suits listed &lt; 1." in fields.other.tooltip
    for name, text in (("listed", "A new method"), ("folded", "Folded prior")):
        fields.other.value = name
        assert fields.method.current_choice == text
        assert fields.given(volume=False) == {"prior": name}


def test_every_setting_with_a_title_has_a_field_by_that_name(newcomer):
    titles = {field.title for field in fields_in([newcomer.form.first, newcomer.form.rest])}
    assert {field.title for field in Choices.model_fields.values()} - {None} < titles


def test_the_form_gives_back_any_recipe_unchanged(user):
    user.viewer.add_image(scene(2, 4, 8, 8), units="um", axis_labels=("c", "z", "y", "x"))
    for recipe in RECIPES:
        user.form.show_recipe(recipe)
        request = user.request()
        assert to_dict(portable(request.settings, request.overrides)) == to_dict(recipe)


def test_settings_come_back_from_a_file_and_a_result(user, tmp_path, monkeypatch):
    path = str(tmp_path / "my recipe.json")
    for name in ("getSaveFileName", "getOpenFileName"):
        monkeypatch.setattr(QFileDialog, name, lambda *_: (path, ""))
    user.options.factor.value = 3
    user.sharpen(scene(16, 16))
    choose(user.widget, "Save")
    for entry in ("Load", "Take from the selected"):
        choose(user.widget, "Reset")
        assert user.options.factor.get() is None
        choose(user.widget, entry)
        assert user.options.factor.value == 3
    (tmp_path / "my recipe.json").write_text('{"rwpsr_recipe": 1, "<b>": 2}')
    choose(user.widget, "Load")
    assert "<b>" in user.message
    user.dock.destroyOnClose()
    user.open()
    assert user.psf.get() is None and user.options.factor.get() is None


def test_the_copied_python_call_repeats_the_run(user):
    type_into(user.psf.width, "0.4, 0.6")
    source, result = user.sharpen(scene(2, 16, 16))
    choose(user.widget, "Copy as a Python")
    names = {"image": source.data}
    exec(QApplication.clipboard().text(), names)
    np.testing.assert_array_equal(names["result"].image, result.data)
    choose(user.widget, "Copy as a command")
    assert "--psf-sigma 0.4,0.6" in QApplication.clipboard().text()


def test_entries_that_read_the_same_stay_apart(user):
    user.subject.scene.offer({0: "cell", 1: "cell", 2: "other"}, 0)
    chooser = user.subject.scene.native
    assert [chooser.itemText(at) for at in range(3)] == ["cell", "cell (2)", "other"]
    assert user.subject.scene.choices == (0, 1, 2)


def test_a_tau_of_zero_is_refused_and_not_replaced(user):
    user.viewer.add_image(scene(16, 16))
    user.options.rule.value = "discrepancy"
    type_into(user.options.plain["tau"], "0")
    wait(lambda: "⚠ τ" in user.message)
