"""One real viewer for all the tests, which must each leave it without a widget or a thread."""

import gc

import napari
import pytest
from napari.settings import NapariSettings
from napari.utils.triangulation_backend import TriangulationBackend, set_backend
from plugin.driver import Driver, flush, job_threads, wait
from qtpy.QtWidgets import QApplication, QMainWindow

from napari_rwpsr.plugin.experiment import ExperimentWidget
from napari_rwpsr.plugin.parts import DockedWidget


@pytest.fixture(scope="session")
def window(qapp):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("napari.settings._SETTINGS", NapariSettings(config_path=None))
        # The default spends many seconds compiling, for the few rectangles that we draw.
        backend = set_backend(TriangulationBackend.pure_python)
        viewer = napari.Viewer()
        viewer.window.resize(900, 700)  # a small canvas is quick to draw in software
        yield viewer
        viewer.close()
        gc.unfreeze()
        set_backend(backend)


@pytest.fixture
def painted():
    """Ask for this where drawing matters. Other tests lay the window out but do not repaint it."""


def widgets(is_wanted):
    """A collection while Qt's list is read would free parentless widgets that are still on it."""
    gc.disable()
    try:
        return list(filter(is_wanted, QApplication.allWidgets()))
    finally:
        gc.enable()


@pytest.fixture
def viewer(window, qtbot, request):
    """The form and its panel stay docked between tests, because building them takes a while."""
    gc.freeze()  # napari collects at each removal of a layer, and would walk all that is loaded
    for top in widgets(lambda one: isinstance(one, QMainWindow)):
        top.setUpdatesEnabled("painted" in request.fixturenames)
    yield window
    for canvas in widgets(lambda one: one.inherits("QOpenGLWidget")):
        canvas.makeCurrent()  # see DockedWidget
    window.layers.selection.clear()  # or the form would follow what is left at each removal
    window.layers.clear()
    window.dims.ndisplay = 2
    for widget in list(window.window.dock_widgets.values()):
        if isinstance(widget, ExperimentWidget):
            window.window.remove_dock_widget(widget)
    wait(lambda: not job_threads())
    flush()
    alive = widgets(lambda one: isinstance(one, DockedWidget))
    assert set(alive) == set(window.window.dock_widgets.values())


@pytest.fixture
def newcomer(viewer):
    """Finds the form as it starts."""
    driver = Driver(viewer)
    driver.widget.live.setChecked(False)
    driver.form.reset()
    if driver.panel is not None:
        driver.panel.view.setCurrentIndex(0)
        driver.panel.colour.setCurrentIndex(0)
    return driver


@pytest.fixture
def user(newcomer):
    newcomer.use_the_papers_method()
    return newcomer
