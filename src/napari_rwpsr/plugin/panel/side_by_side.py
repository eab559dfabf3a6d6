"""Two pictures side by side over napari's canvas, and for a stack a section along z under each.

napari shows one plane at a time, so these are drawn here. They follow its camera and its sliders.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from napari.layers import Image
from qtpy.QtCore import QEvent, QObject, QPoint, QRect, Qt, Signal
from qtpy.QtGui import QColor, QImage, QMouseEvent, QPainter, QPaintEvent, QWheelEvent
from qtpy.QtWidgets import QCheckBox, QWidget

from napari_rwpsr.core.support.pixels import in_memory, with_nan
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.io.report import figure
from napari_rwpsr.plugin import layers, parts
from napari_rwpsr.plugin.jobs import Runner
from napari_rwpsr.plugin.lazy import while_drawing
from napari_rwpsr.plugin.tuning import MuTuner
from napari_rwpsr.plugin.work.outcome import Outcome
from napari_rwpsr.plugin.work.source import Source

_HEADER, _CAPTION, _GAP, _BAR = 32, 20, 4, 64  # screen pixels; the last is a colour bar's length
_SECTION_SHARE = 0.4  # the most of the height that the sections along z may take from the planes
_MOST_DIMMED = 2.5  # beyond it each side keeps its own limits, which one rule has set
_LIMITS = "contrast_limits"
_LEVELS = np.linspace(0, 1, 256)


class Side(NamedTuple):
    title: str
    layers: Sequence[Source]  # their colours add, and the last one gets the colour bar
    is_unsolved: bool = False  # whether the coarser levels hold the source's pixels


class Scene(NamedTuple):
    sides: tuple[Side, Side]
    depth: int | None  # the world's axis along z, counted from the end


def before_and_after(tuner: MuTuner, same_limits: bool) -> Scene:
    """Returns the source beside the result, with the other channels that are on show."""
    seen, _ = layers.seen_and_rivals(tuner.layer)
    before, after = [], []
    for result in (*(one for one in seen if one.visible and one is not tuner.layer), tuner.layer):
        source = layers.under(result, layers.outcomes[result].job).source
        after.append(Source.of((result is tuner.layer and tuner.preview.layer) or result))
        style = after[-1].style
        if not same_limits:
            own = layer.contrast_limits if (layer := source.layer()) else source.style[_LIMITS]
            style = style | {_LIMITS: own}
        before.append(replace(source, style=style))
    outcome = layers.outcomes[tuner.layer]
    return _scene(outcome, Side("Before", before), Side("After", after, outcome.is_unsolved))


def can_share_limits(scene: Scene) -> bool:
    """Whether the left side stays visible under the right's limits, as a hazy stack does not."""
    left, right = (np.ptp([one.style[_LIMITS] for one in side.layers], 1) for side in scene.sides)
    return bool((right <= _MOST_DIMMED * left).all())


def with_uncertainty(result: Image, std: Image) -> Scene:
    outcome, own = layers.outcomes[result], Source.of(std)
    right = Side("Uncertainty", [replace(own, style=own.style | {"opacity": 1.0})])
    return _scene(outcome, Side("Result", [Source.of(result)], outcome.is_unsolved), right)


def _scene(outcome: Outcome, left: Side, right: Side) -> Scene:
    """Adds the axis of the sections. Planes that are solved as they are viewed get none."""
    job = outcome.job
    depth = -1 if outcome.is_unsolved else job.source.calibration.axes.find("Z")
    depth = job.settings.axes[0] if len(job.settings.axes) > 2 else depth
    is_stack = depth >= 0 and job.layout.shape[depth] > 1
    return Scene((left, right), depth - job.source.ndim if is_stack else None)


@dataclass
class _Pane:
    area: QRect
    side: Side
    axis: int  # the world's axis that runs down it
    corners: np.ndarray  # (3, ndim): its first pixel in the world, the one below, and the one right
    pixels: Any = None  # (height, width, 3) in 8 bits, once it is drawn
    is_source: bool = False  # whether those are the source's, for want of a solved result


class SideBySide(QWidget):
    """Shows what `scene(same_limits)` returns. Call `redraw` whenever that may have changed."""

    close_asked, resized = Signal(), Signal()

    def __init__(
        self, dock: parts.DockedWidget, runner: Runner, scene: Callable[[bool], Scene]
    ) -> None:
        super().__init__(dock.canvas)
        self._viewer, self._runner, self._scene = dock.viewer, runner, scene
        self.shown: list[_Pane] = []  # the planes, and then any sections
        self.row = self._viewer.scene.camera.center[-2]  # where the sections cut the planes
        self._pressed = self._held = QPoint()
        self.same_limits = QCheckBox("Same contrast limits")
        self.same_limits.clicked.connect(self.redraw)
        self._hint = parts.plain_label(wrap=False)
        close = parts.button("Close", "Returns to napari's canvas.", self.close_asked.emit)
        header = parts.side_by_side(self.same_limits, self._hint, close, stretch=self._hint)
        parts.stack_in(self, header)
        self.layout().setContentsMargins(_GAP, _GAP, _GAP, _GAP)
        self.layout().addStretch()
        self.setAttribute(Qt.WidgetAttribute.WA_NoMousePropagation)
        if dock.canvas is not None:
            self.resize(dock.canvas.size())
            dock.canvas.installEventFilter(self)
        self.show()

    def eventFilter(self, canvas: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Resize:
            self.resize(event.size())
            self.resized.emit()
        return False

    @property
    def _zoom(self) -> float:
        return self._viewer.scene.camera.zoom / 2  # so that each half spans what the canvas did

    def redraw(self, *_: object) -> None:
        (sides, depth), dims = self._scene(self.same_limits.isChecked()), self._viewer.dims
        self._hint.setText("Drag, and scroll to zoom." + " A click cuts there." * bool(depth))
        (down, across), middle = dims.displayed, np.array(dims.point, float)
        middle[[down, across]] = self._viewer.scene.camera.center[-2:]
        top, width = _HEADER + _CAPTION, (self.width() - _GAP) // 2
        cuts = [(down, top, self.height() - top, middle)]
        if depth is not None:
            first, last, step = dims.range[depth]
            height = round(min((last - first + step) * self._zoom, _SECTION_SHARE * self.height()))
            through, half = middle.copy(), min(height / self._zoom, last - first) / 2
            through[[down, depth]] = self.row, np.clip(middle[depth], first + half, last - half)
            cuts = [(down, top, self.height() - top - height - _GAP, middle)]
            cuts.append((depth, self.height() - height, height, through))
        panes = []
        for axis, start, height, centre in cuts:
            steps = np.eye(dims.ndim)[[axis, across]] / self._zoom
            corner = centre - np.array([height - 1, width - 1]) / 2 @ steps
            for at, side in enumerate(sides):
                area = QRect(at * (width + _GAP), start, max(width, 1), max(height, 1))
                panes.append(_Pane(area, side, axis, np.vstack([corner, corner + steps])))
        work = partial(_draw, panes, self._viewer.layers.units)
        self._runner.submit(work, self._drawn, interrupt=False)

    def _drawn(self, shown: list[_Pane]) -> None:
        self.shown = shown
        self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), self.palette().window())
            for number, pane in enumerate(self.shown):
                area, is_plane = pane.area, number < 2
                painter.drawImage(area, _picture(pane.pixels))
                painter.setPen(self.palette().windowText().color())
                if is_plane:
                    _caption(painter, pane)
                if len(self.shown) > 2:  # marks where the other picture cuts this one
                    at = self.row if is_plane else self._viewer.dims.point[pane.axis]
                    y = area.y() + round((at - pane.corners[0, pane.axis]) * self._zoom)
                    painter.setPen(QColor("orange"))
                    painter.drawText(area.adjusted(4, 2, 0, 0), "xy" if is_plane else "xz")
                    for x in [area.x(), area.right() - _CAPTION] * area.contains(area.x(), y):
                        painter.drawLine(x, y, x + _CAPTION, y)

    def mousePressEvent(self, event: QMouseEvent) -> None:
        self._pressed = self._held = event.pos()

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        camera, move, self._held = self._viewer.scene.camera, event.pos() - self._held, event.pos()
        camera.center = tuple(camera.center - np.array([0, move.y(), move.x()]) / self._zoom)

    def mouseReleaseEvent(self, event: QMouseEvent) -> None:
        is_click = (event.pos() - self._pressed).manhattanLength() < _GAP
        for number, pane in enumerate(self.shown):
            if is_click and pane.area.contains(event.pos()):
                at = pane.corners[0, pane.axis] + (event.pos().y() - pane.area.y()) / self._zoom
                if number < 2:
                    self.row = at
                else:
                    self._viewer.dims.set_point(pane.axis, at)
                self.redraw()

    def wheelEvent(self, event: QWheelEvent) -> None:
        self._viewer.scene.camera.zoom *= 1.2 ** (event.angleDelta().y() / 120)


def _caption(painter: QPainter, pane: _Pane) -> None:
    """Paints the title above a pane, and a colour bar between the contrast limits."""
    layer, area = pane.side.layers[-1], QRect(pane.area.x(), _HEADER, pane.area.width(), _CAPTION)
    low, high = (f" {figure(end)} " for end in layer.style[_LIMITS])
    left = Qt.AlignmentFlag.AlignVCenter
    painter.drawText(area, left, f" {'Zoom in to solve it' if pane.is_source else pane.side.title}")
    painter.drawText(area, right := left | Qt.AlignmentFlag.AlignRight, high)
    area.setRight(area.right() - painter.fontMetrics().horizontalAdvance(high) - _BAR)
    painter.drawText(area, right, low)
    ramp = (255 * _colours(layer)[np.newaxis]).astype(np.uint8)
    painter.drawImage(QRect(area.right(), area.y() + 5, _BAR, _CAPTION - 10), _picture(ramp))


def _picture(pixels: np.ndarray) -> QImage:
    """Returns a copy of 8-bit pixels (row, column, 3)."""
    data, (height, width, _) = pixels.tobytes(), pixels.shape  # QImage only points at the data
    return QImage(data, width, height, 3 * width, QImage.Format.Format_RGB888).copy()


def _colours(layer: Source) -> np.ndarray:
    """Returns (256, 3) colours from 0 to 1, from the layer's lower contrast limit to its upper."""
    return layer.style["colormap"].map(_LEVELS ** layer.style["gamma"])[:, :3].astype(np.float32)


def _draw(panes: list[_Pane], units: Any, progress: Progress) -> list[_Pane]:
    with while_drawing():  # a lazy result then gives the tiles that it has, and solves the others
        for pane in panes:
            shape = pane.area.height(), pane.area.width()
            light = np.zeros((*shape, 3), np.float32)
            for layer in pane.side.layers:
                corners, style = layer.placement.to_pixels(pane.corners, units), layer.style
                values, level = _sampled(layer, corners, shape)
                low, high = style[_LIMITS]
                share = np.nan_to_num((values - low) / (high - low)).clip(0, 1)
                if layer.rgb:
                    light += style["opacity"] * share[..., :3] ** style["gamma"]
                else:
                    light += style["opacity"] * _colours(layer)[(255 * share).astype(np.uint8)]
                pane.is_source |= pane.side.is_unsolved and level > 0
            pane.pixels = (255 * light.clip(0, 1)).astype(np.uint8)
    return panes


def _sampled(layer: Source, corners: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, int]:
    """Returns the nearest pixel to each of a pane's, or NaN, and the level that they are from.

    `corners` are the pane's, in the layer's pixels.
    """
    steps, x = corners[1:] - corners[0], layer.plane[1]
    zooms = [np.divide(layer.shape, one.shape)[: layer.ndim] for one in layer.levels]
    level = max(at for at, zoom in enumerate(zooms) if zoom[x] <= max(abs(steps[:, x]).sum(), 1))
    data, zoom = layer.levels[level], zooms[level]
    places = corners[0] + np.moveaxis(np.indices(shape), 0, -1) @ steps
    index = np.floor((places + 0.5) / zoom).astype(int)
    inside = ((index >= 0) & (index < data.shape[: layer.ndim])).all(-1)
    values = np.full(shape + layer.shape[layer.ndim :], np.nan, np.float32)
    if inside.any():
        index, strides = index[inside], np.maximum(abs(steps).sum(0) // zoom, 1).astype(int)
        first, end = index.min(0), index.max(0) + 1
        window = tuple(map(slice, first.tolist(), end.tolist(), strides.tolist()))
        block = with_nan(in_memory(data[window]), layer.calibration.nodata)
        values[inside] = block[tuple(((index - first) // strides).T)]
    return values, level
