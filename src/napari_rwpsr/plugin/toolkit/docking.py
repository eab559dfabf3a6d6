"""The base class of our docked widgets, which ends their jobs and connections on closing."""

from collections.abc import Callable
from contextlib import ExitStack

import napari
from napari.utils.events import EventEmitter
from napari.utils.notifications import show_error
from qtpy.QtCore import QEvent, QTimer
from qtpy.QtGui import QShowEvent
from qtpy.QtWidgets import QSizePolicy, QWidget

from napari_rwpsr.plugin.toolkit.jobs import Listener, Runner

DOCK_WIDTH = 350  # pixels; leaves the canvas more than half of a screen 1366 pixels wide


class DockedWidget(QWidget):
    """A widget that runs the callbacks in `on_close` when it is undocked or destroyed."""

    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__()
        # napari's proxy wraps each layer anew on every access, which defeats `is` and weak keys.
        self.viewer: napari.Viewer = getattr(viewer, "__wrapped__", viewer)
        self.closed = False
        self.undocked = False  # as opposed to destroyed along with the window
        self.on_close = cleanup = ExitStack()
        cleanup.callback(setattr, self, "closed", True)
        self.destroyed.connect(lambda: cleanup.close())
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.setMinimumWidth(DOCK_WIDTH)
        self._canvas: QWidget | None = None
        self.listen(self.viewer.layers.events.removing, self._make_canvas_current)

    def showEvent(self, event: QShowEvent) -> None:
        dock = self.parent()
        if dock is not None and dock.parent() is not None:
            # By name, because each Qt binding keeps this class in another module.
            widgets = dock.parent().findChildren(QWidget)
            self._canvas = next((one for one in widgets if one.inherits("QOpenGLWidget")), None)
        super().showEvent(event)

    def _make_canvas_current(self) -> None:
        """Makes the canvas's OpenGL context current before a layer is removed.

        napari 0.9 then runs its pending OpenGL commands in whichever context is current. After a
        dock has been repainted that context is Qt's own, and the next drawing can crash.
        """
        if self._canvas is not None:
            self._canvas.makeCurrent()

    def listen(self, emitter: EventEmitter, callback: Callable[..., object]) -> None:
        """Connects `callback` to `emitter` until the dock closes."""
        emitter.connect(callback)
        self.on_close.callback(emitter.disconnect, callback)

    def runner(self, listener: Listener, lasting: bool = False) -> Runner:
        """Returns a runner whose jobs end with the dock, or if `lasting` go on without it."""
        runner = Runner(listener)
        if lasting:
            self.on_close.callback(runner.report_to, Listener(show_error))
        else:
            self.on_close.callback(runner.close)
        return runner

    def debounced(self, callback: Callable[[], object], milliseconds: int) -> Callable[..., None]:
        """Returns a function that calls `callback` once, `milliseconds` after a burst begins."""
        timer = QTimer(self)
        timer.setSingleShot(True)
        timer.setInterval(milliseconds)
        timer.timeout.connect(lambda: self.closed or callback())

        def start(*_: object) -> None:
            if not self.closed and not timer.isActive():
                timer.start()

        return start

    def event(self, event: QEvent) -> bool:
        # Losing its parent is the only sign that napari gives a widget whose dock is closed.
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self.undocked = True
            self.on_close.close()
            self.deleteLater()
        return super().event(event)
