"""Which pixels of a layer the user means: the slice on show, the view, a drawn rectangle."""

import itertools
from collections.abc import Mapping, Sequence

import napari
import numpy as np
from napari.layers import Shapes

from napari_rwpsr.core import Window
from napari_rwpsr.plugin.inputs.placement import Placement

_ELLIPSE_POINTS = 360


def displayed_axes(viewer: napari.Viewer, ndim: int) -> tuple[int, ...]:
    """Returns the layer's displayed axes, or its last two if fewer than two are displayed."""
    offset = viewer.dims.ndim - ndim
    axes = sorted(axis - offset for axis in viewer.dims.displayed if axis >= offset)
    return tuple(axes) if len(axes) > 1 else (ndim - 2, ndim - 1)


def current_index(
    viewer: napari.Viewer, placement: Placement, shape: Sequence[int]
) -> tuple[int, ...]:
    """Returns the index of the pixel nearest to the position of the viewer's sliders."""
    point = placement.to_pixels(viewer.dims.point, viewer.layers.units)[0]
    return tuple(int(np.clip(round(at), 0, n - 1)) for at, n in zip(point, shape, strict=False))


def at_slice(window: Window, index: Sequence[int], spatial: Sequence[int]) -> Window:
    """Narrows the non-spatial axes to `index`, keeping them so that a result stays on its slice."""
    parts = list(window)
    for axis, at in enumerate(index):
        if axis not in spatial:
            parts[axis] = slice(at, at + 1)
    return tuple(parts)


def in_view(viewer: napari.Viewer, placement: Placement, window: Window) -> Window:
    """Returns the part of `window` that is on the canvas, or all of it in the 3D view."""
    if viewer.dims.ndisplay == 3:
        return window
    camera = viewer.scene.camera
    half = np.asarray(viewer.canvas.viewbox_size(viewer.layers)) / (2 * camera.zoom)
    corners = np.tile(np.asarray(viewer.dims.point, float), (4, 1))
    signs = np.array(list(itertools.product((-1, 1), repeat=2)))
    corners[:, list(viewer.dims.displayed)] = camera.center[-2:] + signs * half
    points = placement.to_pixels(corners, viewer.layers.units)
    axes = displayed_axes(viewer, len(placement.scale))
    return _around(points, axes, window, "The image is out of view. Bring it back into view.")


def in_shape(shapes: Shapes, placement: Placement, window: Window, axes: Sequence[int]) -> Window:
    """Returns the part of `window` in the bounding box of the selected or else the last shape."""
    points, _ = outline_of(shapes, placement)
    return _around(points, axes, window, "The rectangle holds no pixel. Draw it over the image.")


def outline_of(shapes: Shapes, placement: Placement) -> tuple[np.ndarray, bool]:
    """Returns the outline of the selected or else the last shape as (n, ndim) pixel coordinates.

    The flag is True if only the bounding box counts: for an upright rectangle, a line or a path.
    """
    if not len(shapes.data):
        raise ValueError(f"The layer {shapes.name} is empty. Draw a rectangle in it.")
    number = max(shapes.selected_data, default=-1)
    world = [shapes.data_to_world(vertex) for vertex in shapes.data[number]]
    points, kind = placement.to_pixels(world, shapes.units), shapes.shape_type[number]
    if kind == "ellipse":  # napari keeps the corners of its box
        turn = np.linspace(0, 2 * np.pi, _ELLIPSE_POINTS, endpoint=False)
        half_sides = np.diff(points[:3], axis=0) / 2
        return points.mean(0) + np.c_[np.cos(turn), np.sin(turn)] @ half_sides, False
    is_upright = kind == "rectangle" and np.isclose(points[0, -2:], points[1, -2:]).any()
    return points, is_upright or kind in ("line", "path")


def _around(points: np.ndarray, axes: Sequence[int], window: Window, if_empty: str) -> Window:
    """Returns the part of `window` whose pixel centres lie in the points' bounding box."""
    parts = list(window)
    for axis in axes:
        start = max(window[axis].start, int(np.ceil(points[:, axis].min() - 1e-3)))
        stop = min(window[axis].stop, int(np.floor(points[:, axis].max() + 1e-3)) + 1)
        if stop <= start:
            raise ValueError(if_empty)
        parts[axis] = slice(start, stop)
    return tuple(parts)


def central(
    window: Window, axes: Sequence[int], pixels: int, around: Mapping[int, int] | None = None
) -> Window:
    """Returns the middle of `window`, with at most `pixels` pixels over `axes` together.

    `around` gives by axis an index to keep in place of the middle.
    """
    lengths = np.array([window[axis].stop - window[axis].start for axis in axes])
    side = int(lengths.max())
    while np.minimum(lengths, side).prod(dtype=float) > pixels:
        side = side * 7 // 8
    parts = list(window)
    for axis, length in zip(axes, lengths.tolist(), strict=True):
        first, kept = window[axis].start, min(length, side)
        start = (around or {}).get(axis, first + length // 2) - kept // 2
        start = min(max(start, first), first + length - kept)
        parts[axis] = slice(start, start + kept)
    return tuple(parts)
