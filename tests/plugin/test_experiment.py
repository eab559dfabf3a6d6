"""The second widget."""

import numpy as np
import pytest
from plugin.driver import catch_up, click, scene, type_into, wait
from skimage import data

from napari_rwpsr import GaussianPSF, psnr
from napari_rwpsr.core.analysis.experiment import run_experiment
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.plugin.launch import PLUGIN


@pytest.fixture
def widget(viewer):
    return viewer.window.add_plugin_dock_widget(PLUGIN, "RWP experiment")[1]


def press(page, text):
    click(page, text)
    wait(lambda: not page.runner.busy)


def rows(table):
    return {
        table.verticalHeaderItem(row).text(): [table.item(row, at).text() for at in range(4)]
        for row in range(table.rowCount())
    }


def test_the_experiment_plots_tabulates_and_adds_aligned_layers(viewer, widget, painted):
    image = data.camera()[100:197, 200:296]
    sharp = viewer.add_image(np.stack([image // 2, image]), scale=(1, 2, 2), units="um")
    viewer.dims.set_point(0, 1)
    page = widget.trial
    page.factor.value, page.seed.value = 3, 5
    type_into(page.noise, "3")
    press(page, "Degrade and restore")
    expected = run_experiment(image, Settings(3, GaussianPSF(0.5)), 0.03, 5)
    assert not page.status.message.text()
    degraded, restored = viewer.layers[1:]
    np.testing.assert_allclose(restored.data[0], expected.restored, atol=1e-3)
    assert degraded.data_to_world((0, 0, 0)) == pytest.approx(sharp.data_to_world((1, 1, 1)))
    assert degraded.units == restored.units == sharp.units
    table = rows(page.table)
    assert {"cubic", "whiteness"} < set(table)
    assert [float(cells[1]) for cells in table.values()] == pytest.approx(
        [row.score.psnr for row in expected.rows], abs=0.01
    )
    np.testing.assert_allclose(page.plot.panes[1].lines[0].get_ydata(), expected.isnr, atol=1e-3)
    page.plot.draw()


def test_the_experiment_takes_colour_and_asks_for_noise(viewer, widget):
    viewer.add_image(scene(48, 48, 3, axes=(0, 1)).astype(np.uint8), rgb=True)
    type_into(widget.trial.noise, "0")
    press(widget.trial, "Degrade and restore")
    assert "noise above 0" in widget.trial.status.message.text()
    type_into(widget.trial.noise, "1")
    press(widget.trial, "Degrade and restore")
    assert viewer.layers[-1].data.shape == (48, 48)


def test_a_result_is_scored_where_it_overlaps_its_reference(user, widget):
    truth = data.camera()[100:196, 200:296].astype(float)
    reference = user.viewer.add_image(truth)
    coarse = truth[8:72, 16:80].reshape(32, 2, 32, 2).mean((1, 3))
    source, result = user.sharpen(coarse, scale=(2, 2), translate=(8.5, 16.5))
    page = widget.scoring
    page.reference.value = str(reference.unique_id)
    press(page, "Score")
    covered = truth[8:72, 16:80]
    table = rows(page.table)
    assert float(table["result"][0]) == pytest.approx(
        psnr(covered, result.data, covered.max()), abs=0.01
    )
    assert float(table["result"][1]) == pytest.approx(
        float(table["result"][0]) - float(table["cubic"][0]), abs=0.02
    )
    page.reference.value = str(source.unique_id)
    press(page, "Score")
    assert "do not coincide" in page.status.message.text()


def test_the_experiment_takes_the_forms_place_as_a_tab(user, painted):
    user.sharpen(scene(16, 16))
    dock, _ = user.viewer.window.add_plugin_dock_widget(PLUGIN, "RWP experiment")
    wait(lambda: not user.panel.isVisible())
    user.dock.raise_()
    wait(user.panel.isVisible)
    dock.destroyOnClose()
    catch_up(user.widget)
    assert user.panel.isVisible()


def test_a_microscopes_fields_all_stay_in_the_dock(viewer):
    page = viewer.window.add_plugin_dock_widget(PLUGIN, "RWP experiment")[1].trial
    page.psf.kind.value, page.psf.optics.mode.value = "microscope", "spinning-disk"
    assert all(page.isAncestorOf(field.native) for field in page.psf.optics.folded)
