"""Opens the panel when there is a result to show. matplotlib is not imported before that."""

from functools import cache
from typing import TYPE_CHECKING

from napari.layers import Image
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QDockWidget

if TYPE_CHECKING:
    from napari_rwpsr.plugin.panel.panel import CurvePanel
    from napari_rwpsr.plugin.toolkit.parts import DockedWidget

TITLE = "Whiteness curve"
_SLACK = 10  # pixels; with less the form gets a scroll bar


@cache
def prepare_plotting() -> None:
    """Loads matplotlib and its fonts. Call it off the GUI thread, because it takes a second."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    import napari_rwpsr.plugin.panel.panel  # noqa: F401

    figure = Figure(figsize=(1, 1))
    figure.add_subplot()
    FigureCanvasAgg(figure).draw()


class PanelDock:
    """Opens and sizes the panel, which lives until its own dock or the form's is closed."""

    def __init__(self, form: "DockedWidget") -> None:
        self.widget: CurvePanel | None = None
        self.was_closed = False
        self._form = form
        self._form_height = 0  # the height in pixels that the form last asked for
        form.on_close.callback(self._close)

    def open(self) -> "CurvePanel":
        if self.widget is None:
            from napari_rwpsr.plugin.panel.panel import CurvePanel

            viewer = self._form.viewer
            self.widget = CurvePanel(viewer)
            self.widget.on_close.callback(self._closed)
            viewer.window.add_dock_widget(self.widget, name=TITLE, area="right")
            self._share_height()
        return self.widget

    def leave_room(self, missing: int) -> None:
        """Makes the form's dock `missing` pixels taller, and gives the panel the rest."""
        above = self._form.parent()
        if above is not None and abs(above.height() + missing - self._form_height) > 2:
            self._form_height = above.height() + missing
            self._share_height()

    def _share_height(self) -> None:
        above = self._form.parent()
        if self.widget is None or not isinstance(above, QDockWidget) or above.isFloating():
            return
        window = above.parent()
        total = window.centralWidget().height()
        upper = min(
            self._form_height + _SLACK, total - self.widget.parent().minimumSizeHint().height()
        )
        docks = [above, self.widget.parent()]
        window.resizeDocks(docks, [upper, total - upper], Qt.Orientation.Vertical)

    def show(self, layer: Image) -> None:
        panel = self.open()
        panel.parent().show()
        panel.follow(layer)

    def follow_tab(self, form_on_top: bool) -> None:
        """Hides the panel while another widget's tab covers the form."""
        if self.widget is not None:
            self.widget.parent().setVisible(form_on_top or self._form.parent().isHidden())

    def _closed(self) -> None:
        self.widget, self.was_closed = None, True

    def _close(self) -> None:
        # When the whole window is being destroyed, the panel goes with it.
        if self.widget is not None and self._form.undocked:
            self._form.viewer.window.remove_dock_widget(self.widget)
