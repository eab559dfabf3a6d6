"""From a file to a result with nothing typed, and what happens when something is."""

import shlex
import threading
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from plugin.driver import PATIENCE, choose, click, job_threads, record, scene, type_into, wait
from qtpy.QtWidgets import QApplication

from napari_rwpsr import MicroscopePSF
from napari_rwpsr.cli import main
from napari_rwpsr.core.analysis.blur import aberrations
from napari_rwpsr.core.api import restore
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.io import Calibration, read_image, write_image
from napari_rwpsr.io.metadata.acquisition import Acquisition, Channel
from napari_rwpsr.plugin import widget
from napari_rwpsr.plugin.form.options import in_form_words
from napari_rwpsr.plugin.launch import PLUGIN

pytestmark = pytest.mark.usefixtures("hasty")

DYES = (Channel(450, modality="widefield"), Channel(600, modality="widefield"))


def write(path, channels=DYES, planes=0, na=1.4, pixel=0.1):
    axes, shape = ("CZYX", (planes, 16, 16)) if planes else ("CYX", (24, 24))
    scale = (1, 0.3, pixel, pixel) if planes else (1, pixel, pixel)
    names = tuple("BF" if one.transmitted else f"dye {one.emission_nm}" for one in channels)
    units, optics = (None, *["um"] * len(shape)), Acquisition(channels, na, "oil")
    calibration = Calibration(axes, scale, units, channel_names=names, acquisition=optics)
    write_image(path, scene(len(channels), *shape), calibration)
    return path


def test_an_untouched_run_gives_what_the_command_gives(newcomer, tmp_path):
    user, path = newcomer, write(tmp_path / "in.ome.tif", (DYES[0], Channel(transmitted=True)))
    user.viewer.open(path, plugin=PLUGIN)
    line = "Widefield, NA 1.4, 450 nm, from the file; 1 channel from the image"
    assert user.form.line.value == line
    results = user.run_all()
    choose(user.widget, "Copy as a command")
    assert shlex.split(QApplication.clipboard().text())[-3:] == ["-o", "results", "--auto"]
    assert main(["run", str(path), "-o", str(tmp_path / "out.ome.tif"), "--auto"]) == 0
    expected = read_image(tmp_path / "out.ome.tif").data
    np.testing.assert_allclose([result.data for result in results], expected, rtol=1e-4)
    assert record(results[0])["auto"] == line


def test_edit_shows_the_files_optics_and_what_is_typed_replaces_only_itself(newcomer, tmp_path):
    user, optics = newcomer, newcomer.psf.optics
    path = write(tmp_path / "a.ome.tif", (*DYES, Channel(transmitted=True)))
    user.viewer.open(path, plugin=PLUGIN)
    planned = [request.settings.psf for request in user.form.requests()]
    assert "Microscope" not in user.labels()
    click(user.widget, "Edit")
    assert optics.mode.current_choice == "Widefield (the file's)"
    assert optics.emission.native.placeholderText() == "450; 600; transmitted"
    assert [request.settings.psf for request in user.form.requests()] == planned
    assert user.form.requests()[2].settings.prior == "adaptive"
    type_into(optics.emission, "450; 600; 520")  # it is a dye after all
    third = user.form.requests()[2].settings
    assert (third.psf, third.prior) == (replace(planned[0], wavelength_nm=520), "auto")
    user.viewer.layers.selection.active = user.viewer.layers[1]
    assert optics.emission.value == "600"
    user.viewer.layers.select_all()
    assert optics.emission.value == "450; 600; 520"
    type_into(optics.emission, "500; 520")
    wait(lambda: "3 layers are chosen" in user.message)


def test_a_bare_stack_is_asked_for_its_optics_and_a_z_step_makes_it_a_volume(newcomer, tmp_path):
    user = newcomer
    tifffile.imwrite(tmp_path / "a.tif", scene(8, 16, 16), metadata=None)
    user.viewer.open(tmp_path / "a.tif", plugin=PLUGIN)
    assert {"Microscope", "NA, emission", "Pixel size"} < set(user.labels())
    assert "Run will estimate the PSF" in user.form.notes.text()
    assert user.request().settings.psf == "auto"
    type_into(user.psf.optics.na, "1.4")
    wait(lambda: "both the NA and the wavelength" in user.message)
    user.type_optics("1.4", "520", "widefield")
    user.press("Run")
    assert "need the pixel size" in user.message
    assert user.widget.focusWidget() is user.subject.pixel_size.native
    type_into(user.subject.pixel_size, "0.08")
    assert (len(user.request().settings.axes), user.options.factor.current_choice) == (
        2,
        "1 (automatic)",
    )
    user.subject.slices.value = "volumes"
    wait(lambda: "needs the z step" in user.message)
    user.subject.slices.put(None)
    type_into(user.subject.z_step, "0.4")
    assert user.subject.slices.current_choice == "As a volume (automatic)"
    assert user.request().settings.pixel_size == (0.4, 0.08, 0.08)
    assert user.form.notes.text().startswith(
        "Pixels of 80 nm meet Nyquist (93 nm), z steps of 400 nm miss it (278 nm)"
    )


def test_each_kind_of_image_gets_only_the_fields_that_apply(newcomer, tmp_path):
    user = newcomer
    user.viewer.add_image(scene(96, 96), scale=(0.025, 0.025), units="um")
    user.viewer.open(write(tmp_path / "a.ome.tif", DYES[:1]), plugin=PLUGIN)
    assert user.labels() == ["Image", "PSF", "Factor", "Method"]  # the finer layer is no guide
    assert user.options.method.choices == ("", "gradient", "richardson-lucy")
    assert "satellite" not in user.psf.kind.choices
    of_microscopes = {"Leave out the haze", "Fit the optics to the image"}
    assert of_microscopes < set(user.labels("rest"))

    user.viewer.layers.clear()
    user.viewer.open_sample(PLUGIN, "fields")
    click(user.widget, "Edit")
    assert user.labels() == ["Image", "PSF", "Factor", "Method"]
    assert user.options.method.choices == ("", "gradient")
    assert "satellite" in user.psf.kind.choices
    assert not {*of_microscopes, "Depth (µm)", "Immersion"} & set(user.labels("rest"))
    user.options.other.value = "tv"
    assert user.request().settings.prior == "tv" and "1 changed" in user.form.fold.text()
    user.options.method.value = "gradient"
    assert (user.options.other.get(), user.options.method.choices) == (None, ("", "gradient"))


def test_the_blend_is_listed_only_where_automatic_is_another_method(newcomer, tmp_path):
    for channel, planned in ((DYES[0], "auto"), (Channel(transmitted=True), "adaptive")):
        newcomer.viewer.open(write(tmp_path / f"{planned}.ome.tif", (channel,)), plugin=PLUGIN)
        assert newcomer.request().settings.prior == planned
        assert ("auto" in newcomer.options.other.choices) == (planned != "auto")
        newcomer.options.method.value = "gradient"
        assert ("auto" in newcomer.options.other.choices) == (planned != "auto")
        newcomer.options.method.put(None)


def test_an_edited_blur_gives_way_to_another_files_optics_and_comes_back(newcomer, tmp_path):
    user = newcomer
    (first,) = user.viewer.open(write(tmp_path / "a.ome.tif", DYES[:1]), plugin=PLUGIN)
    click(user.widget, "Edit")
    type_into(user.psf.optics.na, "1.2")
    user.viewer.open(write(tmp_path / "b.ome.tif", DYES[:1], na=0.8, pixel=0.12), plugin=PLUGIN)
    assert user.psf.get() is None
    assert (user.request().settings.psf.na, user.request().settings.factors) == (0.8, (1, 1))
    assert "would add nothing" in user.form.notes.text()
    user.viewer.layers.selection.active = first
    assert (user.request().settings.psf.na, user.request().settings.factors) == (1.2, (2, 2))


def test_typed_optics_do_not_pass_to_an_unrelated_file(newcomer, tmp_path):
    user = newcomer
    for name in ("a.tif", "b.tif"):
        write_image(tmp_path / name, scene(24, 24))
    (first,) = user.viewer.open(tmp_path / "a.tif", plugin=PLUGIN)
    user.type_optics("1.1", "520")
    type_into(user.subject.pixel_size, "0.1")
    user.viewer.open(tmp_path / "b.tif", plugin=PLUGIN)
    assert (user.request().settings.psf, user.subject.pixel_size.value) == ("auto", "")
    user.viewer.layers.selection.active = first
    assert (user.request().settings.psf.na, user.request().settings.pixel_size) == (1.1, 0.1)

    recipe = Settings(psf=MicroscopePSF(1.2, 520), pixel_size=0.1)  # which is meant for any file
    user.form.show_recipe(recipe)
    user.viewer.layers.selection.active = user.viewer.layers[1]
    assert (user.request().settings.psf, user.request().settings.pixel_size) == (recipe.psf, 0.1)


def test_a_z_stack_is_a_volume_whatever_the_view(newcomer, tmp_path):
    user = newcomer
    user.viewer.open(write(tmp_path / "z.ome.tif", DYES[:1], planes=8), plugin=PLUGIN)
    for slices, factors in (("", (1, 2, 2)), ("planes", (2, 2))):
        for shown in (2, 3, 2):
            user.viewer.dims.ndisplay = shown
            user.form.refresh()
            assert (user.subject.slices.value, user.request().settings.factors) == (slices, factors)
        user.subject.slices.value = "planes"
    user.options.method.value = "gradient"
    choose(user.widget, "Copy as a command")
    assert QApplication.clipboard().text().endswith("--auto --prior gradient --no-volume")


def test_another_readers_layer_brings_its_optics_and_asks_for_a_pixel_size(newcomer, tmp_path):
    user = newcomer
    user.viewer.open(write(tmp_path / "a.ome.tif", DYES[1:]), plugin="napari")
    assert user.request().settings.psf == "auto" and "no pixel size" in user.form.notes.text()
    assert user.subject.pixel_size.native.isVisibleTo(user.widget)
    type_into(user.subject.pixel_size, "0.15")
    assert user.request().settings.psf == MicroscopePSF(1.4, 600, "oil", model="vectorial")
    assert user.form.line.value == "Widefield, NA 1.4, 600 nm, from the file"


def test_a_typed_pixel_size_is_saved_and_an_assumption_is_no_warning(newcomer, tmp_path):
    user, dye = newcomer, Channel(excitation_nm=488, modality="widefield")
    user.viewer.open(write(tmp_path / "a.ome.tif", (dye,)), plugin=PLUGIN)
    user.options.method.value = "gradient"
    assert "taken as 517 nm" in user.form.notes.text() and "⚠" not in user.form.notes.text()
    assert "taken as 517 nm" in record(user.run())["notes"][0]
    source = user.viewer.add_image(scene(24, 24))
    user.type_optics("1.4", "520")
    type_into(user.subject.pixel_size, "0.15")
    result = user.run()
    np.testing.assert_allclose(result.extent.step * 2, source.extent.step)
    assert tuple(source.scale) == (1, 1) and "no longer line up" in user.message
    for name, expected in (("typed", (0.075, 0.075)), ("rescaled", (3, 3))):
        result.save(str(tmp_path / f"{name}.ome.tif"), plugin=PLUGIN)
        saved = read_image(tmp_path / f"{name}.ome.tif").calibration
        assert saved.pixel_size([0, 1]) == (expected, "um")
        result.scale, result.units = (3, 3), ("um", "um")


def test_a_typed_pixel_size_reaches_the_scale_bar(newcomer, tmp_path):
    user = newcomer
    (source,) = user.viewer.open(write(tmp_path / "a.ome.tif", DYES[1:]), plugin="napari")
    user.options.method.value = "gradient"
    type_into(user.subject.pixel_size, "0.15")
    results = []
    for size in (0.15, 0.16):
        type_into(user.subject.pixel_size, str(size))
        results.append(user.run())
        assert {str(unit) for unit in user.viewer.layers.units} == {"micrometer"}
        for layer in (source, *results):
            edges = [
                layer.data_to_world(at) for at in ((-0.5, -0.5), np.array(layer.data.shape) - 0.5)
            ]
            np.testing.assert_allclose(edges, size * np.array([[-0.5, -0.5], [23.5, 23.5]]))
        user.form.refresh()
        assert user.form.recipe().pixel_size == size and "Pixel size" in user.labels()
    assert "pixel size that you typed" in user.message
    user.viewer.add_image(scene(8, 8))
    assert "pixel size that you typed" not in user.message


def test_a_typed_pixel_size_leaves_the_files_own_on_its_layer(newcomer, tmp_path):
    (source,) = newcomer.viewer.open(write(tmp_path / "a.ome.tif", DYES[1:]), plugin=PLUGIN)
    newcomer.options.method.value = "gradient"
    click(newcomer.widget, "Edit")
    type_into(newcomer.subject.pixel_size, "0.15")
    newcomer.run()
    assert tuple(source.scale) == (0.1, 0.1) and "keeps its own scale" in newcomer.message


def test_colours_are_solved_together_as_in_the_command(newcomer):
    newcomer.viewer.add_image(scene(16, 16, 3), rgb=True)
    assert newcomer.request().settings.colours
    newcomer.viewer.add_image(scene(3, 16, 16), axis_labels=("c", "y", "x"))
    assert not newcomer.request().settings.colours


def test_a_long_run_says_so_first(newcomer):
    newcomer.viewer.add_image(np.broadcast_to(scene(8, 8)[0, :1], (3000, 3000)))
    wait(lambda: newcomer.widget.forecast.text().endswith(" min"))
    newcomer.options.method.value = "gradient"
    wait(lambda: newcomer.widget.forecast.text().endswith(" MB"))


def test_an_error_is_shown_once_in_the_forms_words_until_it_is_mended(user):
    user.viewer.add_image(scene(16, 16), scale=(0.1, 0.1), units="um")
    user.psf.kind.put(None)
    user.type_optics("1.4", "520", immersion_index="water")
    user.press("Run")
    assert user.message.count("⚠ NA, 1.4, must be below its Immersion") == 1
    type_into(user.psf.optics.numbers["immersion_index"], "oil")
    type_into(user.subject.nodata, "1")
    user.viewer.layers[0].data = np.ones((16, 16))
    user.press("Run")
    assert "⚠ The image has no valid pixel" in user.message and "nodata" not in user.message
    type_into(user.subject.nodata, "")
    wait(lambda: "⚠" not in user.message)


@pytest.mark.parametrize("text", ["Cannot read psf.tif.", "In /data/mu/a.json.", "tau has none."])
def test_the_users_own_names_are_not_reworded(text):
    assert in_form_words(text, ["tau"]) == text


def test_a_slow_preview_shows_its_work_and_cancel_never_waits_for_it(user, monkeypatch):
    user.viewer.add_image(scene(16, 16))
    user.widget.live.setChecked(True)
    shown = wait(lambda: user.widget.preview_layers)[0].layer
    gate, compute = threading.Event(), widget._compute_preview
    monkeypatch.setattr(
        widget, "_compute_preview", lambda *args: gate.wait(PATIENCE) and compute(*args)
    )
    user.options.factor.value = 3
    wait(lambda: user.widget.status.bar.isVisibleTo(user.widget))
    assert not shown.visible
    click(user.widget, "Cancel")
    monkeypatch.undo()
    user.widget.live.setChecked(True)
    user.options.factor.value = 4
    wait(lambda: shown.visible and shown.data.shape == (64, 64))
    assert job_threads()  # the one that does not answer, as in a compile
    gate.set()


def test_channels_share_one_fit_of_the_optics_which_the_panel_shows(
    newcomer, tmp_path, monkeypatch
):
    fitted = []

    def fit(misfit, label, progress):
        fitted.append(label)
        return replace(label, sample_index=1.34, depth_um=4.8, astigmatism_nm=(20.0, 0.0))

    monkeypatch.setattr(aberrations, "fit_aberrations", fit)
    user, path = newcomer, tmp_path / "a.ome.tif"
    optics, units = Acquisition(DYES, 1.2, "oil"), (None, "um", "um", "um")
    write_image(
        path,
        scene(2, 8, 24, 24),
        Calibration("CZYX", (1, 0.3, 0.1, 0.1), units, acquisition=optics),
    )
    user.viewer.open(path, plugin=PLUGIN)
    user.options.factor.value = 1
    blurs = [record(result)["recipe"]["psf"] for result in user.run_all()]
    assert len(fitted) == 1
    assert [(psf["wavelength_nm"], psf["depth_um"]) for psf in blurs] == [(450, 4.8), (600, 4.8)]
    assert "like water, about 5 µm deep; astigmatism of about 20 nm" in user.notes()
    user.panel.view.setCurrentText("The PSF")
    axes = user.panel.plot.axes
    wait(lambda: axes.images)
    assert [text.get_text() for text in axes.texts] == ["on the label", "as fitted"]
    user.panel.view.setCurrentIndex(0)
    assert not axes.images


def test_each_file_of_a_run_gets_one_fit_of_its_own(newcomer, tmp_path, monkeypatch):
    fitted = []
    monkeypatch.setattr(
        aberrations, "fit_aberrations", lambda _, psf, __: fitted.append(psf) or psf
    )
    optics, units = Acquisition(DYES, 1.2, "oil"), (None, "um", "um", "um")
    for name in "ab":
        path = tmp_path / f"{name}.ome.tif"
        calibration = Calibration("CZYX", (1, 0.3, 0.1, 0.1), units, acquisition=optics)
        write_image(path, scene(2, 8, 24, 24), calibration)
        newcomer.viewer.open(path, plugin=PLUGIN)
    newcomer.viewer.layers.select_all()
    newcomer.options.factor.value = 1
    assert len(newcomer.run_all()) == 4
    assert len(fitted) == 2


def test_a_recipe_keeps_its_aberrations_and_its_ticks_in_the_form(user):
    user.viewer.add_image(scene(24, 24), scale=(0.1, 0.1), units="um")
    psf = MicroscopePSF(1.2, 520, "oil", spherical_nm=30)
    user.form.show_recipe(Settings(1, psf, "auto", refine_psf=True, remove_haze=True))
    settings = user.request().settings
    assert (settings.psf, settings.refine_psf, settings.remove_haze) == (psf, True, True)
    user.options.method.value = "gradient"
    assert not user.request().settings.remove_haze


def test_a_time_lapse_gets_a_tick_and_one_frame_of_it_still_has_its_neighbours(newcomer):
    user = newcomer
    user.viewer.add_image(scene(24, 24))
    wait(lambda: not user.subject.time.visible)
    (sample,) = user.viewer.open_sample(PLUGIN, "movie")
    sample.data = sample.data[:4, :40, :40]
    wait(lambda: user.subject.time.visible)
    assert user.request().settings.time_axis is None
    user.subject.time.value = True
    whole = user.run()
    assert "no longer independent" in user.notes() and record(whole)["recipe"]["time"]
    choose(user.widget, "Copy as a command")
    assert "--time" in QApplication.clipboard().text()
    before = whole.data
    user.drag(record(whole)["mu"][0] / 12)
    assert (
        np.diff(whole.data).std() < np.diff(before).std()
        and "frames joined" in record(whole)["method"]
    )
    user.viewer.layers.selection.active = sample
    user.viewer.dims.set_current_step(0, 2)
    user.subject.slices.value = "plane"
    np.testing.assert_allclose(user.run().data[0], before[2], rtol=0.02)


def test_a_long_time_lapse_is_solved_as_it_is_looked_at(newcomer, monkeypatch):
    monkeypatch.setattr("napari_rwpsr.plugin.work.request._LONGEST_MOVIE", 0)
    user = newcomer
    (sample,) = user.viewer.open_sample(PLUGIN, "movie")
    sample.data = sample.data[:3, :32, :32]
    user.subject.time.value = True
    request, result = user.request(), user.run()
    assert result.multiscale and "no longer independent" in user.notes()
    expected = restore(sample.data, request.settings).image[1]
    np.testing.assert_allclose(result.data[0][1], expected, rtol=1e-3)
