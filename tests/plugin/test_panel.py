"""The curve, the drag, the preview and the diagnostics."""

import csv

import numpy as np
import pytest
from matplotlib.colors import to_hex
from napari.utils.theme import get_theme
from plugin.driver import (
    LEFT,
    catch_up,
    choose,
    click,
    flush,
    record,
    scene,
    switch_theme,
    type_into,
    wait,
)
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QFileDialog, QLabel
from scipy import ndimage

from napari_rwpsr import GaussianPSF, super_resolve
from napari_rwpsr.core.analysis.metrics import enlarge_cubic
from napari_rwpsr.core.api import restore
from napari_rwpsr.io.stored.record import settings_of
from napari_rwpsr.plugin import tuning


def assert_record_tells_the_pixels(layer, image):
    expected = restore(image, settings_of(record(layer)))
    np.testing.assert_allclose(record(layer)["mu"], expected.mu)
    np.testing.assert_allclose(layer.data, expected.image, atol=2e-3)


def test_a_drag_changes_the_pixels_and_one_click_brings_them_back(user, painted):
    source, result = user.sharpen(scene(48, 48))
    first, mu = result.data, record(result)["mu"]
    seen = []
    result.events.data.connect(lambda: seen.append((record(result)["mu"], result.data)))
    user.drag(mu * 2, mu * 5, mu * 10)
    assert record(result)["mu"] == pytest.approx(10 * mu, rel=0.1)
    assert record(result)["rule"] == "fixed"
    for held, pixels in seen:
        np.testing.assert_allclose(pixels, super_resolve(source.data, mu=held).image, atol=2e-3)
    click(user.panel, "Automatic μ")
    user.settle()
    np.testing.assert_array_equal(result.data, first)
    assert (record(result)["mu"], record(result)["recipe"]["mu"]) == (mu, "whiteness")
    assert len(user.viewer.layers) == 2


@pytest.mark.parametrize("is_live", [True, False])
def test_the_warning_of_a_failed_estimate_outlasts_a_drag(user, monkeypatch, is_live):
    monkeypatch.setattr(tuning.MuTuner, "is_live", is_live)
    user.psf.kind.value = "auto"
    _, result = user.sharpen(np.random.default_rng(0).normal(100, 5, (24, 24)))
    first, warnings = result.data, record(result)["warnings"]
    assert "to show its PSF" in warnings[0]
    user.panel.set_mu(2 * record(result)["mu"])
    user.settle()
    if not is_live:
        click(user.panel, "Apply to all")
        user.settle()
    assert result.data is not first and record(result)["warnings"] == warnings


def test_the_keyboard_moves_mu(user):
    _, result = user.sharpen(scene(32, 32))
    mu = record(result)["mu"]
    QTest.keyClick(user.panel.plot, Qt.Key.Key_Right, Qt.KeyboardModifier.ShiftModifier)
    QTest.keyClick(user.panel.plot, Qt.Key.Key_Left)
    user.settle()
    assert record(result)["mu"] == pytest.approx(mu * 10**0.45)
    QTest.keyClick(user.panel.plot, Qt.Key.Key_Home)
    user.settle()
    assert record(result)["mu"] == mu


def test_a_drag_against_tau_leaves_that_residual(user):
    source, result = user.sharpen(scene(64, 64))
    user.panel.view.setCurrentIndex(1)
    user.drag(1.4)
    again = super_resolve(source.data, mu=record(result)["mu"])
    assert again.residual.std() / again.noise_std == pytest.approx(1.4, rel=0.03)


def test_the_pointer_reads_out_without_changing_anything(user):
    _, result = user.sharpen(scene(32, 32))
    mu = record(result)["mu"]
    QTest.mousePress(user.panel.plot, Qt.MouseButton.RightButton, pos=user.point_at(mu))
    QTest.mouseMove(user.panel.plot, user.point_at(4 * mu))
    QTest.mouseRelease(user.panel.plot, Qt.MouseButton.RightButton, pos=user.point_at(4 * mu))
    assert float(user.panel.plot.readout.get_text().split()[2]) == pytest.approx(4 * mu, rel=0.1)
    assert user.panel.tuner.fits[()].mu == mu
    legend = [text.get_text() for text in user.panel.plot.axes.get_legend().get_texts()]
    assert legend == ["white noise", "whiteness", "discrepancy", "GCV"]


def test_the_curve_follows_the_layer_and_the_channel_and_a_drag_moves_only_that(user):
    _, other = user.sharpen(scene(24, 24, seed=1))
    source, result = user.sharpen(scene(2, 3, 24, 24), axis_labels=("t", "c", "y", "x"))
    before = np.array(record(result)["mu"])
    user.viewer.dims.point = (0, 2, 0, 0)
    wait(lambda: user.panel.plot.fit.mu == before[0, 2])
    user.drag(5 * before[0, 2])
    assert (np.array(record(result)["mu"]) != before).tolist() == [[False, False, True]] * 2
    assert_record_tells_the_pixels(result, source.data)
    user.viewer.layers.selection.active = other
    assert user.panel.plot.fit.mu == record(other)["mu"]


def test_each_colour_has_its_curve(user):
    source, result = user.sharpen(scene(24, 24, 4, axes=(0, 1)), rgb=True)
    user.panel.colour.setCurrentIndex(1)
    assert user.panel.plot.fit.mu == record(result)["mu"][1]
    user.drag(3 * user.panel.plot.fit.mu)
    assert record(result)["recipe"]["mu"][::2] == ["whiteness", "whiteness"]
    np.testing.assert_array_equal(result.data[::2, ::2, 3], source.data[..., 3])


def test_an_iterative_prior_is_solved_again_in_the_background(user):
    user.options.method.value = "tv"
    _, result = user.sharpen(scene(32, 32))
    first, mu = result.data, record(result)["mu"]
    user.drag(mu / 2, mu / 4)
    assert record(result)["mu"] == pytest.approx(mu / 4, rel=0.1)
    assert np.abs(np.diff(result.data)).sum() < np.abs(np.diff(first)).sum()


def test_a_large_result_is_previewed_until_it_is_applied(user, monkeypatch):
    monkeypatch.setattr(tuning, "LIVE_PIXELS", 64 * 64)
    source, result = user.sharpen(scene(3, 64, 64))
    first, mu = result.data, record(result)["mu"][0]
    user.drag(2 * mu, 8 * mu)
    (preview,) = user.viewer.layers[2:]
    assert preview.data.shape[0] == 1 and preview.data.size <= 64 * 64
    assert record(preview)["mu"][0] == pytest.approx(8 * mu, rel=0.1)
    assert result.data is first and record(result)["mu"][0] == mu
    user.viewer.dims.set_point(0, 2)
    wait(lambda: preview.translate[0] == 2)
    click(user.panel, "Apply to all")
    user.settle()
    assert list(user.viewer.layers) == [source, result]
    assert record(result)["mu"] == record(preview)["mu"] * 3
    assert_record_tells_the_pixels(result, source.data)


def test_the_live_preview_follows_the_form_and_the_slice_in_one_layer(user, painted):
    source = user.viewer.add_image(scene(3, 32, 32))
    QTest.keyClick(user.widget.live, Qt.Key.Key_Space)
    preview = wait(lambda: user.widget.preview_layers)[0].layer
    for width in ("0.9", "0.7", "0.5"):
        type_into(user.psf.width, width)
        user.options.factor.value = 3
        user.viewer.dims.set_point(0, 2)
        catch_up(user.widget)
    wait(lambda: record(preview)["recipe"]["psf"]["sigma"] == 0.5)
    expected = super_resolve(source.data[2], 3, GaussianPSF(0.5))
    np.testing.assert_allclose(preview.data[0], expected.image, atol=1e-3)
    assert preview.data_to_world((0, 1, 1)) == pytest.approx((2, 0, 0))
    assert list(user.viewer.layers) == [source, preview]
    assert user.panel.plot.fit.mu == pytest.approx(expected.mu)
    QTest.keyClick(user.widget.live, Qt.Key.Key_Space)
    wait(lambda: list(user.viewer.layers) == [source])


def test_the_cubic_enlargement_is_aligned_and_styled_like_the_result(user):
    source, result = user.sharpen(scene(24, 24), scale=(3, 3), units="m")
    choose(user.panel, "Add the cubic")
    user.settle()
    cubic = user.viewer.layers[-1]
    np.testing.assert_array_equal(cubic.data, enlarge_cubic(source.data, (2, 2)))
    assert cubic.data_to_world((5, 5)) == result.data_to_world((5, 5))
    assert (cubic.units, cubic.contrast_limits) == (result.units, result.contrast_limits)


@pytest.mark.usefixtures("hasty")
def test_before_and_after_show_the_same_place_in_xy_and_xz(user, painted):
    stack = np.zeros((9, 32, 32), np.float32)
    stack[6, 8, 20] = 100
    stack = 14 * ndimage.gaussian_filter(stack, 1.5, axes=(1, 2))
    place = {"scale": (2, 1, 1), "translate": (5, -3, 40), "axis_labels": ("z", "y", "x")}
    place["contrast_limits"] = 0, 100
    source, result = user.sharpen(stack + scene(9, 32, 32) / 50, colormap="green", **place)
    user.viewer.dims.ndisplay = 3
    click(user.panel, "Before/after")
    user.viewer.dims.set_point(0, 17)
    view, (before, after, *sections) = user.panel.pair, user.pair()
    assert view.same_limits.isChecked() and user.viewer.dims.ndisplay == 2

    def spot(pixels):
        return ndimage.center_of_mass(pixels[..., 1] > 100)

    np.testing.assert_allclose(spot(before), spot(after), atol=1)
    assert not before[..., ::2].any() and max(map(np.max, sections)) < 100
    assert before.max() == pytest.approx(255 * source.data.max() / result.contrast_limits[1], abs=5)
    row, column = map(round, spot(before))
    QTest.mouseClick(view, LEFT, pos=view.shown[1].area.topLeft() + QPoint(column, row))
    depth, across = map(round, spot(user.pair()[2]))
    np.testing.assert_allclose(spot(user.pair()[3]), (depth, column), atol=1.5)
    assert view.row == pytest.approx(5, abs=0.3) and across == column

    user.viewer.dims.set_point(0, 7)
    assert user.pair()[1].max() < 100
    QTest.mouseClick(view, LEFT, pos=view.shown[2].area.topLeft() + QPoint(column, depth))
    assert user.viewer.dims.current_step[0] == 6
    np.testing.assert_array_equal(user.pair()[1], after)
    user.panel.set_mu(record(result)["mu"][0] / 1000)
    user.settle()
    assert user.pair()[1].max() < after.max()
    user.viewer.add_image(scene(8, 8))
    assert user.panel.pair is None


def test_before_and_after_open_on_the_result_wherever_the_view_was(user, painted):
    user.sharpen(scene(16, 16))
    user.viewer.scene.camera.center = 500, -300
    click(user.panel, "Before/after")
    assert all(pixels.any() for pixels in user.pair())


def test_two_runs_differ_in_name_by_what_differed(user):
    _, first = user.sharpen(scene(16, 16), name="a")
    user.options.other.value = "adaptive"
    second = user.run()
    user.options.method.value = "gradient"
    type_into(user.psf.width, "0.5")
    user.options.plain["mend_flaws"].value = False
    assert [layer.name for layer in (first, second, user.run())] == [
        "a RWP ×2",
        "a RWP ×2, Sharper, and still instant",
        "a RWP ×2, Width 0.5, Mend pixels that are not image: off",
    ]


@pytest.mark.parametrize("slices", ["planes", "volumes"])
@pytest.mark.usefixtures("hasty")
def test_a_preview_replaces_only_its_channel_and_fills_a_side_view(user, monkeypatch, slices):
    monkeypatch.setattr(tuning, "LIVE_PIXELS", 24 * 16 * 16 * 4)
    for stack in scene(2, 24, 40, 40):
        user.viewer.add_image(stack, blending="additive", axis_labels=("z", "y", "x"))
    user.viewer.layers.select_all()
    user.subject.slices.value = slices
    first, second = user.run_all()
    user.viewer.dims.order = 1, 0, 2
    user.viewer.dims.set_point(1, 3)
    user.panel.channel.activated.emit(0)
    user.panel.set_mu(5 * user.panel.plot.fit.mu)
    user.settle()
    preview = user.panel.tuner.preview.layer
    assert [layer for layer in user.viewer.layers if layer.visible] == [preview, second]
    assert (preview.blending, preview.colormap) == ("additive", first.colormap)
    assert len(preview.data) == 24 and preview.data.size < first.data.size / 4
    assert preview.extent.world[0, 1] < 3 < preview.extent.world[1, 1]
    user.panel.set_mu(None)
    assert [layer for layer in user.viewer.layers if layer.visible] == [first, second]
    user.viewer.dims.order = 0, 1, 2


def test_a_failed_fit_has_the_warning_sign_and_claims_no_resolution(user):
    _, result = user.sharpen(scene(64, 64))
    wait(lambda: "Width of a point" in user.text(details=False))
    assert user.text(details=False).startswith("⚠ The fit is acceptable. The PSF is too narrow")
    user.panel.set_mu(record(result)["mu"] / 100)
    user.settle()
    (line,) = wait(lambda: user.notes(details=False).splitlines())
    assert line.startswith("⚠ Signal is left")


def test_the_residual_lies_on_the_source_and_has_the_dragged_mu(user):
    source, result = user.sharpen(scene(32, 32), scale=(2, 2), rotate=10, units="um")
    user.drag(record(result)["mu"] / 5)
    choose(user.panel, "Add the residual")
    user.settle()
    residual = user.viewer.layers[-1]
    expected = super_resolve(source.data, mu=record(result)["mu"]).residual
    np.testing.assert_allclose(residual.data, expected, atol=1e-3)
    assert residual.data_to_world((3, 4)) == source.data_to_world((3, 4))
    assert residual.units == source.units


def test_the_diagnosis_is_shown_in_words_and_plots(user, painted):
    noise = ndimage.gaussian_filter(np.random.default_rng(1).normal(0, 9, (96, 96)), 0.6)
    user.sharpen(scene(96, 96) + noise, scale=(20, 20), units="m")
    notes, found = user.notes(), user.panel.plot.diagnosis
    assert found.verdict in notes
    for view, values in ((2, found.autocorrelation), (3, found.spectrum)):
        user.panel.view.setCurrentIndex(view)
        user.panel.plot.draw()
        np.testing.assert_array_equal(user.panel.plot.axes.lines[-1].get_ydata(), values)


@pytest.mark.parametrize("name", [r"5$ \x_{ $ <b>", "=1+1", "細胞"])
def test_a_layers_name_stays_text_in_the_plot_the_labels_and_the_exports(
    user, name, tmp_path, monkeypatch, recwarn, capsys
):
    _, result = user.sharpen(scene(24, 24), name=name)
    for suffix in (".png", ".svg", ".csv"):
        path = tmp_path / f"curve{suffix}"
        monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_, path=path: (str(path), ""))
        choose(user.panel, "Export")
    assert "Traceback" not in capsys.readouterr().err
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")
    assert to_hex(user.panel.plot.colours.chosen) in (tmp_path / "curve.svg").read_text("utf-8")
    with (tmp_path / "curve.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert rows[0]["layer"].lstrip("'") == result.name and rows[0]["layer"][0] != "="
    assert [float(row["mu"]) for row in rows] == pytest.approx(
        user.panel.plot.fit.curve.mu, rel=1e-5
    )
    assert not name.isascii() or user.panel.plot.axes.get_title() == result.name
    assert not [warning for warning in recwarn if "Glyph" in str(warning.message)]
    choose(user.widget, "Take from the selected")
    labels = [label for label in user.widget.findChildren(QLabel) if name in label.text()]
    assert [label.textFormat() for label in labels] == [Qt.TextFormat.PlainText]


def test_the_plot_follows_the_theme(user, painted):
    user.sharpen(scene(16, 16))
    switch_theme(user.viewer)
    flush()
    expected = to_hex(get_theme(user.viewer.theme).background.as_hex())
    assert to_hex(user.panel.plot.figure.get_facecolor()) == expected


@pytest.mark.usefixtures("hasty")
def test_the_curve_the_verdict_and_run_fit_a_small_screen_beside_the_tallest_form(
    newcomer, painted
):
    user, window = newcomer, newcomer.widget.window()
    user.viewer.window.resize(1366, 768)
    user.options.method.value = "gradient"
    user.viewer.add_image(scene(2, 3, 48, 48), channel_axis=0)
    user.viewer.layers.select_all()
    user.run_all()
    user.form.fold.expand()
    user.panel.set_mu(1e4 * user.panel.plot.fit.mu)  # for a long warning
    user.settle()
    assert user.notes(details=False).startswith("⚠")
    catch_up(user.widget)
    catch_up(user.panel)
    assert (window.width(), window.height()) == (1366, 768)
    for part in (user.panel.plot, user.panel.notes, user.widget.run_button, *user.panel.outputs):
        assert part.visibleRegion().boundingRect().size() == part.size()
    assert all(one.width() >= one.sizeHint().width() for one in user.panel.outputs)
    assert (
        user.panel.notes.verticalScrollBar().maximum()
        == user.form.horizontalScrollBar().maximum()
        == 0
    )
    user.form.fold.collapse()
    user.viewer.window.resize(900, 700)


def test_a_choice_that_is_not_the_whitest_is_marked_and_can_be_dragged_past_the_end(user, painted):
    spots = ndimage.gaussian_filter(2e4 * (np.random.default_rng(0).random((40, 40)) < 0.01), 1.5)
    user.options.method.value = "fluorescence"
    type_into(user.psf.width, "1.5")
    _, result = user.sharpen(100.0 + np.random.default_rng(1).poisson(spots + 5))
    fit, first = user.panel.plot.fit, result.data
    marks = {line.get_label(): line.get_xdata()[0] for line in user.panel.plot.axes.lines}
    assert (marks["whitest"], marks["automatic"]) == (
        fit.curve.mu[fit.curve.whiteness.argmin()],
        fit.mu,
    )
    assert "whiteness" not in marks and "(whiteness)" in user.panel.headline.text()
    assert user.panel.plot.axes.get_xlim()[1] == pytest.approx(10 * fit.curve.mu[-1])
    user.drag(9 * fit.curve.mu[-1])
    assert record(result)["mu"] == pytest.approx(9 * fit.curve.mu[-1], rel=0.1)
    ground = spots.repeat(2, 0).repeat(2, 1) < 0.1
    assert result.data[ground].std() > 1.5 * first[ground].std()
    assert "W =" not in user.panel.headline.text()
    click(user.panel, "Automatic μ")
    user.settle()
    np.testing.assert_allclose(result.data, first, rtol=1e-4)


def test_flaws_are_noted_without_a_warning_and_can_be_shown_or_left_alone(user):
    image = scene(64, 64)
    image[20, 30] = 5000
    source, result = user.sharpen(image, scale=(2, 3), translate=(5, 7), units="um")
    verdict, *details = user.notes().splitlines()
    assert "not image: 1 hot" in user.notes() and "⚠" not in "".join(details)
    assert verdict.endswith(super_resolve(image).verdict) and not record(result)["warnings"]
    assert record(result)["notes"][0] in user.notes()
    choose(user.panel, "Add the flawed")
    user.settle()
    flaws = user.viewer.layers[-1]
    assert np.argwhere(flaws.data).tolist() == [[20, 30]]
    assert flaws.data_to_world((20, 30)) == source.data_to_world((20, 30))
    assert "hot" in flaws.features.set_index("index").flaw[flaws.data[20, 30]]
    user.options.plain["mend_flaws"].value = False
    assert user.run().data.max() > 2 * image[image < 5000].max() > result.data.max()


def test_what_is_added_to_a_moved_result_lies_on_it(user, monkeypatch):
    image = scene(40, 48)
    image[20, 20] = 5000
    user.viewer.add_image(image, translate=(3, 4))
    box = user.viewer.add_shapes([np.array([[9.5, 11.5], [37.5, 43.5]])])
    user.subject.region.value = str(box.unique_id)
    result = user.run()
    result.scale, result.translate = (2, 3), (100, -50)

    def edges(layer):
        return [layer.data_to_world(at) for at in ((-0.5, -0.5), np.array(layer.data.shape) - 0.5)]

    choose(user.panel, "Add the cubic")
    user.settle()
    monkeypatch.setattr(tuning.MuTuner, "is_live", False)
    user.drag(3 * record(result)["mu"])
    choose(user.panel, "Add the flawed pixels")
    user.settle()
    choose(user.panel, "Add the residual")
    user.settle()
    added = user.viewer.layers[3:]
    assert [layer.name.split()[-1] for layer in added] == ["preview", "cubic", "flaws", "residual"]
    for layer in added:
        np.testing.assert_allclose(edges(layer), edges(result))
