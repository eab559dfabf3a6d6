"""The evidence in the panel, and the batch widget."""

import threading

import numpy as np
import pytest
from exposures import exposures
from plugin.driver import LEFT, PATIENCE, choose, click, flush, job_threads, record, wait
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QFileDialog
from scipy import ndimage

from napari_rwpsr import GaussianPSF, MicroscopePSF, super_resolve
from napari_rwpsr.batch import run as batch
from napari_rwpsr.batch.study import REPORT
from napari_rwpsr.core.api import restore
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.io import Calibration, read_image, write_image
from napari_rwpsr.plugin import samples, tuning
from napari_rwpsr.plugin.launch import PLUGIN
from napari_rwpsr.plugin.panel import remarks
from napari_rwpsr.plugin.work import task

pytestmark = pytest.mark.usefixtures("hasty")


@pytest.fixture
def study(tmp_path):
    folder = tmp_path / "study"
    folder.mkdir()
    for number, name in enumerate(["a", "b <i>&", "d"]):
        image = np.array([exposures(peak, 40, 1, number)[0] for peak in (30, 300)])
        about = Calibration("CYX", (1, 0.1, 0.1), (None, "um", "um"), channel_names=("x", "y"))
        write_image(folder / f"{name}.ome.tif", image, about)
    (folder / "c.tif").write_text("no image")
    return folder


@pytest.fixture
def widget(user):
    widget = user.viewer.window.add_plugin_dock_widget(PLUGIN, "RWP batch")[1]
    widget.report.value = False
    yield widget
    user.viewer.window.remove_dock_widget(widget)


def rows(widget):
    return [widget.table.item(at).text() for at in range(widget.table.count())]


def test_a_batch_is_aligned_by_a_file_of_beads(widget, tmp_path):
    beads = samples.two_colours()[0]
    for name in ("beads", "in/a"):
        write_image(
            tmp_path / f"{name}.ome.tif", beads.image[:, 104:152, 104:152], beads.calibration
        )
    widget.set_inputs([tmp_path / "in"])
    widget.beads.value = str(tmp_path / "beads.ome.tif")
    click(widget, "Run")
    wait(lambda: not widget.runs.busy)
    result = read_image(tmp_path / "in/rwpsr_results/a_rwpsr.ome.tif")
    assert "chromatic shift" in result.record["methods"] and np.isnan(result.data[1, -1]).all()


def test_the_panel_gives_a_verdict_and_the_resolution_and_folds_the_rest(user):
    image = exposures(100, 64, 1)[0]
    image[30, 30] = 9000
    user.sharpen(image, scale=(20, 20), units="m")
    user.notes()
    wait(lambda: user.panel.notes.resolution)
    expected = super_resolve(image, pixel_size=20, unit="m")
    assert user.text(details=False).splitlines() == [expected.verdict, str(expected.resolution)]
    assert "1 hot" in user.text() and "Method: gradient" in user.text()


@pytest.mark.parametrize("fails", [False, True])
def test_the_panel_says_that_the_resolution_is_being_measured(user, monkeypatch, fails):
    gate, measure = threading.Event(), remarks.resolution_of_one

    def held(*arguments):
        assert gate.wait(PATIENCE)
        if fails:
            raise ValueError("No room.")
        return measure(*arguments)

    monkeypatch.setattr(remarks, "resolution_of_one", held)
    user.sharpen(exposures(100, 48, 1)[0])
    verdict, line = user.notes(details=False).splitlines()
    gate.set()
    assert line == "Measuring the resolution…"
    wait(lambda: line not in user.text(details=False))
    last = "No room." if fails else str(user.panel.notes.resolution)
    assert user.text(details=False).splitlines() == [verdict, last] and "None" not in last


def test_one_click_adds_the_uncertainty_and_another_dims_the_noise(user):
    source, result = user.sharpen(exposures(100, 48, 1)[0], scale=(2, 2), translate=(5, 7))
    click(user.panel, "Uncertainty")
    user.settle()
    layer = user.viewer.layers[-1]
    np.testing.assert_allclose(layer.data, super_resolve(source.data).uncertainty, rtol=1e-3)
    assert layer.data_to_world((3, 4)) == result.data_to_world((3, 4))
    assert layer.colorbar.visible and layer.opacity < 1 and result.visible
    grey, coloured = user.pair()
    assert not np.ptp(grey, -1).any() and np.ptp(coloured, -1).max() > 100
    choose(user.panel, "Dim what does not")
    user.settle()
    dimmed = user.viewer.layers[-1].data
    assert dimmed.max() == pytest.approx(result.data.max()) and dimmed.mean() < result.data.mean()
    assert "rwpsr" not in user.viewer.layers[-1].metadata


def test_the_uncertainty_is_withdrawn_when_mu_changes(user):
    source, result = user.sharpen(exposures(100, 32, 1)[0])
    click(user.panel, "Uncertainty")
    user.settle()
    user.panel.set_mu(mu := 100 * record(result)["mu"])
    assert list(user.viewer.layers) == [source, result] and user.panel.pair is None
    assert "uncertainty was for the last μ" in user.panel.status.message.text()
    user.settle()
    click(user.panel, "Uncertainty")
    user.settle()
    expected = super_resolve(source.data, mu=mu).uncertainty
    np.testing.assert_allclose(user.viewer.layers[-1].data, expected, rtol=1e-2)


def test_save_report_and_methods_cover_all_channels_under_the_sources_name(
    user, study, monkeypatch
):
    user.viewer.open(study / "a.ome.tif", plugin=PLUGIN)
    user.run_all()
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda _, __, name, ___: (name, ""))
    for button in ("Save…", "Report…"):
        click(user.panel, button)
        user.settle()
    choose(user.panel, "Copy the methods")
    methods = QApplication.clipboard().text()
    assert methods == read_image(study / "a_rwpsr.tif").record["methods"]
    assert " for x; " in methods and " for y." in methods
    page = (study / "a_report.html").read_text("utf-8")
    assert page.count('alt="After, xy') == 2 and "The image was deconvolved" in page


def test_a_stacks_preview_has_no_seam_and_the_record_tells_asked_from_ran(user, monkeypatch):
    rng = np.random.default_rng(0)
    scene = np.maximum(ndimage.gaussian_filter(rng.normal(0, 1, (8, 96, 96)), 2) - 0.02, 0) * 2e4
    settings = Settings(1, GaussianPSF((2.0, 3.0, 3.0)), axes=(0, 1, 2))
    stack = rng.poisson(ndimage.gaussian_filter(scene, (2, 3, 3)) + 5).astype(np.float32)
    user.viewer.add_image(stack, axis_labels=("z", "y", "x"))
    user.form.show_recipe(settings)
    result = user.run()
    monkeypatch.setattr(tuning, "LIVE_PIXELS", 8 * 32 * 32)
    mu = record(result)["mu"] * 0.999
    user.panel.set_mu(mu)
    user.settle()
    preview = user.viewer.layers[-1]
    corner = np.round(preview.translate).astype(int)
    under = result.data[tuple(map(slice, corner, corner + preview.data.shape))]
    assert preview.data.size < stack.size / 4
    assert np.abs(preview.data - under).max() < 0.02 * np.ptp(result.data)
    assert record(preview)["asked"]["mu"] == "whiteness" and record(preview)["ran"][0]["mu"] == [mu]


def test_more_options_say_what_the_run_will_use(newcomer):
    user, options = newcomer, newcomer.options
    user.viewer.add_image(exposures(30, 32, 1)[0], scale=(0.08, 0.08), units="um")
    user.form.show_recipe(Settings(psf=MicroscopePSF(1.4, 520), prior="auto"))
    wait(lambda: "measures" in options.plain["noise"].native.currentText())
    assert options.plain["boundary"].native.currentText() == "unknown"
    assert options.plain["floor"].native.placeholderText() == "measured"
    options.method.value = "laplacian"
    wait(lambda: options.plain["noise"].native.currentText() == "the same everywhere")
    assert options.plain["floor"].native.placeholderText() == "no limit"
    assert user.request().settings.prior == "laplacian"


def test_a_batch_treats_all_as_the_result_survives_a_bad_file_and_opens_one(user, widget, study):
    user.viewer.open(study / "a.ome.tif", plugin=PLUGIN)
    results = user.run_all()
    user.panel.set_mu(0.37)
    user.settle()
    wait(lambda: len(widget.treatment.choices) == 2)
    widget.treatment.native.setCurrentIndex(1)
    widget.set_inputs([study])
    widget.report.value = True
    click(widget, "Run")
    wait(lambda: not widget.runs.busy)
    assert [row.split("\n")[0][2:] for row in rows(widget)] == [
        p.name for p in sorted(study.glob("*.tif"))
    ]
    assert (
        rows(widget)[2].startswith("✗")
        and "3 done, 0 kept, 1 failed" in widget.status.message.text()
    )
    made = read_image(study / "rwpsr_results/d_rwpsr.ome.tif").record
    assert made["mu"] == [record(layer)["mu"] for layer in results] and 0.37 in made["mu"]
    own = read_image(study / "rwpsr_results/a_rwpsr.ome.tif").data
    np.testing.assert_allclose(own, [layer.data for layer in results], rtol=1e-4)
    assert (study / "rwpsr_results/rwpsr_report.html").exists()
    flush()
    middle = widget.table.visualItemRect(widget.table.item(3)).center()
    QTest.mouseClick(widget.table.viewport(), LEFT, pos=middle)
    wait(lambda: user.viewer.layers[-1].name == "d_rwpsr y")
    assert [layer.name for layer in user.viewer.layers if layer.visible] == [
        "d_rwpsr x",
        "d_rwpsr y",
    ]


def test_a_batch_is_cancelled_and_resumed(user, widget, study, monkeypatch):
    held, gate, deliver = threading.Event(), threading.Event(), batch.deliver

    def second_waits(job, *arguments):
        if job.name.startswith("b"):
            held.set()
            assert gate.wait(PATIENCE)
        return deliver(job, *arguments)

    monkeypatch.setattr(batch, "deliver", second_waits)
    widget.set_inputs([study / "a.ome.tif", study / "b <i>&.ome.tif"])
    click(widget, "Run")
    wait(lambda: held.is_set() and widget.table.finished)
    click(widget, "Cancel")
    gate.set()
    assert rows(widget)[1].startswith("…")
    click(widget, "Resume")
    wait(lambda: not widget.runs.busy)
    assert "1 done, 1 kept, 0 failed" in widget.status.message.text()
    assert "auto" in read_image(study / "rwpsr_results/a_rwpsr.ome.tif").record
    assert len(list((study / "rwpsr_results").glob("[!.]*"))) == 3


def run_batch(widget, *inputs):
    widget.set_inputs(inputs)
    click(widget, "Run")
    wait(lambda: not widget.runs.busy)
    return list(widget.table.finished.values())


def test_a_folder_with_like_names_never_gets_the_other_ones_results(widget, tmp_path):
    for seed, name in enumerate(("control", "treated")):
        write_image(tmp_path / name / "cell.ome.tif", exposures(40, 24, 1, seed)[0])
    (left := tmp_path / "control/rwpsr_results/.rwpsr-partial-0000").mkdir(parents=True)
    (control,) = run_batch(widget, tmp_path / "control")
    assert f"{left} is unfinished work" in widget.status.message.text()
    (treated,) = run_batch(widget, tmp_path / "treated")
    assert (treated.status, treated.output.parents[1].name) == ("done", "treated")

    widget.output.value = str(control.output.parent) + "/"  # the user's own choice lasts
    (refused,) = run_batch(widget, tmp_path / "treated")
    assert refused.status == "failed" and "was not made from this cell.ome.tif" in refused.verdict


def test_a_cancelled_second_run_leaves_the_whole_report(widget, study, monkeypatch):
    inputs, report = (study / "a.ome.tif", study / "d.ome.tif"), study / "rwpsr_results" / REPORT
    widget.report.value = True
    run_batch(widget, *inputs)
    before, deliver = report.read_text("utf-8"), batch.deliver
    held, gate = threading.Event(), threading.Event()

    def second_waits(job, target, outputs, progress, say):
        if job.name.startswith("d"):
            held.set()
            assert gate.wait(PATIENCE)
            progress(0, "")
        return deliver(job, target, outputs, progress, say)

    monkeypatch.setattr(batch, "deliver", second_waits)
    click(widget, "Run")
    wait(held.is_set)
    click(widget, "Cancel")
    gate.set()
    wait(lambda: not job_threads())
    assert report.read_text("utf-8") == before and before.count('alt="After, xy') == 4


def test_a_stack_too_large_for_the_memory_is_run_to_a_file(user, tmp_path, monkeypatch):
    monkeypatch.setattr("napari_rwpsr.job.job.fits_in_memory", lambda *_: False)
    monkeypatch.setattr(task, "_LONGEST_LOOK", 0)
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "big"), ""))
    stack, settings = (
        exposures(40, 24, 6),
        Settings(1, GaussianPSF(1.0), "fluorescence", axes=(0, 1, 2)),
    )
    user.viewer.add_image(stack, axis_labels=("z", "y", "x"), scale=(0.3, 0.1, 0.1), units="um")
    user.form.show_recipe(settings)
    wait(lambda: "Run asks for a file" in user.message)
    assert "6 × 24 × 24" in user.message and "about" in user.message
    result = user.run()
    saved = read_image(tmp_path / "big.ome.tif")
    np.testing.assert_array_equal(result.data[0], saved.data)
    np.testing.assert_allclose(saved.data, restore(stack, settings).image, rtol=1e-3)
    assert saved.calibration.scale == (0.3, 0.1, 0.1) and saved.record["mu"] == record(result)["mu"]
    assert "Saved big.ome.tif" in user.message and user.panel.plot.fit.mu == record(result)["mu"]
