"""Works the widgets as a user does: through the manifest, with the mouse and the keyboard."""

import threading
import time

import numpy as np
from qtpy.QtCore import QEvent, QPoint, Qt, QTimer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QPushButton
from scipy import ndimage

from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.io.stored.record import RECORD_KEY
from napari_rwpsr.plugin.jobs import THREAD_NAME
from napari_rwpsr.plugin.launch import PLUGIN, WIDGET

LEFT = Qt.MouseButton.LeftButton
PATIENCE = 600  # seconds; it only ends a hang, so no slow machine may ever reach it


def scene(*shape, seed=0, axes=(-2, -1)):
    """Smooth structure around 100, with white noise."""
    rng = np.random.default_rng(seed)
    smooth = sum(ndimage.gaussian_filter(rng.normal(size=shape), s, axes=axes) * s for s in (1, 3))
    return (100 + 20 * smooth / smooth.std() + rng.normal(0, 2, shape)).astype(np.float32)


def record(layer):
    return layer.metadata[RECORD_KEY]


def job_threads():
    return [thread for thread in threading.enumerate() if thread.name == THREAD_NAME]


def flush():
    QApplication.processEvents()
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)


def wait(condition, seconds=30):
    """The `seconds` count only while no job is at work, since a busy core may take any time."""
    began = idle_since = time.monotonic()
    while not (value := condition()):
        now = time.monotonic()
        idle_since = now if job_threads() else idle_since
        assert now < min(idle_since + seconds, began + PATIENCE), "waited in vain"
        flush()
        time.sleep(0.002)
    return value


def catch_up(dock):
    """Waits for all that the dock has put off."""
    wait(
        lambda: flush() or not any(one.isActive() for one in dock.children() if type(one) is QTimer)
    )


def pause(seconds):
    """For pictures and benchmarks. A test waits for a condition."""
    end = time.monotonic() + seconds
    wait(lambda: time.monotonic() > end)


def click(parent, text):
    (button,) = (item for item in parent.findChildren(QPushButton) if item.text() == text)
    assert button.isEnabled()
    clicks = []
    button.clicked.connect(lambda *_: clicks.append(text))
    wait(lambda: QTest.mouseClick(button, LEFT) or clicks)  # a new dock has no room at first


def choose(parent, entry):
    menus = [item.menu() for item in parent.findChildren(QPushButton) if item.menu()]
    (action,) = (a for menu in menus for a in menu.actions() if a.text().startswith(entry))
    action.trigger()


def switch_theme(viewer):
    viewer.theme = "light" if viewer.theme == "dark" else "dark"


def type_into(field, text):
    field.native.clear()
    QTest.keyClicks(field.native, text)


class Driver:
    def __init__(self, viewer):
        self.viewer = viewer
        self.open()

    def open(self):
        self.dock, self.widget = self.viewer.window.add_plugin_dock_widget(PLUGIN, WIDGET)
        self.form = self.widget.form
        self.subject, self.psf, self.options = self.form.subject, self.form.psf, self.form.options

    @property
    def panel(self):
        return self.widget.panel

    @property
    def message(self):
        """All that the form says above its buttons."""
        return f"{self.widget.forecast.text()} {self.widget.status.message.text()}"

    def request(self):
        (request,) = self.form.requests()
        return request

    def use_the_papers_method(self):
        """It is instant, and gives what the function does by default."""
        self.form.show_recipe(Settings())

    def type_optics(self, na, emission, mode=None, **others):
        optics = self.psf.optics
        optics.mode.put(mode)
        for name, text in {"na": na, "wavelength_nm": emission, **others}.items():
            type_into(optics.numbers[name], text)

    def labels(self, part="first"):
        """Of the rows on show, on the first screen or in the "rest" under More options."""
        rows = getattr(self.form, part)
        return [
            getattr(one, "text", one.label) for one in rows if one.native.isVisibleTo(rows.native)
        ]

    def press(self, text):
        click(self.widget, text)
        wait(lambda: not self.widget.runs.busy)

    def run_all(self):
        """The results that Run adds, without any colour composite of them."""
        before = list(self.viewer.layers)
        self.press("Run")
        added = [layer for layer in self.viewer.layers if layer not in before]
        assert added, self.message
        return [layer for layer in added if not layer.name.endswith((" source", " RWP"))]

    def run(self):
        (added,) = self.run_all()
        return added

    def sharpen(self, data, **keywords):
        return self.viewer.add_image(data, **keywords), self.run()

    def settle(self):
        panel = self.panel
        wait(lambda: not (panel.tuning.busy or panel.extras.busy or panel.saves.busy))

    def notes(self, details=True):
        wait(lambda: self.panel.plot.diagnosis)
        return self.text(details)

    def text(self, details=True):
        """The panel's, as it stands."""
        if self.panel.notes.fold.isChecked() != details:
            QTest.mouseClick(self.panel.notes.fold, LEFT)
        return self.panel.notes.toPlainText()

    def pair(self):
        """The pictures side by side, once they are drawn: before, after, and any sections."""
        catch_up(self.panel)
        wait(lambda: self.panel.pair.shown and not self.panel.drawing.busy)
        return [pane.pixels for pane in self.panel.pair.shown]

    def point_at(self, x):
        plot = self.panel.plot
        flush()
        left, up = plot.axes.transData.transform((x, plot.axes.get_ylim()[0]))
        ratio = plot.device_pixel_ratio
        return QPoint(round(left / ratio), round(plot.height() - up / ratio) - 10)

    def drag(self, *xs):
        plot, points = self.panel.plot, [self.point_at(x) for x in xs]
        QTest.mousePress(plot, LEFT, pos=points[0])
        for point in points[1:]:
            QTest.mouseMove(plot, point)
        QTest.mouseRelease(plot, LEFT, pos=points[-1])
        self.settle()
