"""Where a layer's pixels lie in the world, and which of them a slice, the view or a shape means."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import napari
import numpy as np
from napari.layers import Image, Shapes
from napari.utils.transforms.transform_utils import shear_to_matrix
from numpy.typing import ArrayLike
from pint import Unit

from napari_rwpsr.core.support.windows import Window, shape_of, window_shape

_ELLIPSE_POINTS = 360  # more would follow a large ellipse more closely


@dataclass(frozen=True, eq=False)
class Placement:
    """A copy of a layer's transform: world = affine(rotate @ shear @ scale @ index + translate)."""

    scale: np.ndarray
    translate: np.ndarray
    rotate: np.ndarray
    shear: np.ndarray
    affine: np.ndarray
    units: tuple[Unit, ...]
    axis_labels: tuple[str, ...]

    @classmethod
    def of(cls, layer: Image) -> "Placement":
        shear, affine = shear_to_matrix(layer.shear, ndim=layer.ndim), layer.affine.affine_matrix
        numbers = layer.scale, layer.translate, layer.rotate, shear, affine
        scale, translate, rotate, shear, affine = (np.array(one, float) for one in numbers)
        return cls(scale, translate, rotate, shear, affine, layer.units, layer.axis_labels)

    def keywords(self) -> dict[str, Any]:
        """Returns the placement as keywords for `add_image`."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def is_in_pixels(self) -> bool:
        return all(str(unit) == "pixel" for unit in self.units)

    def without_axis(self, axis: int) -> "Placement":
        """Returns the placement of the slices along an axis, which no other may be mixed with."""
        kept = np.delete(np.arange(len(self.scale) + 1), axis)
        square, own = np.ix_(kept[:-1], kept[:-1]), kept[:-1].tolist()
        names = (tuple(each[at] for at in own) for each in (self.units, self.axis_labels))
        linear = self.rotate[square], self.shear[square], self.affine[np.ix_(kept, kept)]
        return Placement(self.scale[own], self.translate[own], *linear, *names)

    def regridded(self, origin: np.ndarray, step: np.ndarray) -> "Placement":
        """Returns the grid whose pixel j is centred at index origin + j * step of this one."""
        translate = self.translate + self._linear @ origin
        return replace(self, scale=self.scale * step, translate=translate)

    @property
    def _linear(self) -> np.ndarray:
        return self.rotate @ self.shear @ np.diag(self.scale)

    @cached_property
    def matrix(self) -> np.ndarray:
        """The (ndim + 1, ndim + 1) matrix from homogeneous pixel indices to world coordinates."""
        inner = np.eye(len(self.scale) + 1)
        inner[:-1, :-1], inner[:-1, -1] = self._linear, self.translate
        return self.affine @ inner

    def to_pixels(self, points: ArrayLike, units: Sequence[Unit] | None) -> np.ndarray:
        """Returns (n, ndim) pixel coordinates of world points in `units`. Last axes correspond."""
        ndim = len(self.scale)
        given = np.atleast_2d(np.asarray(points, float))[:, -ndim:]
        world = np.tile(self.matrix[:-1, -1], (len(given), 1))
        world[:, -given.shape[1] :] = given
        for axis in range(-min(len(units or ()), ndim), 0):
            world[:, axis] *= _ratio((units or ())[axis], self.units[axis])
        return np.linalg.solve(self.matrix[:-1, :-1], (world - self.matrix[:-1, -1]).T).T


def _ratio(unit: Unit, other: Unit) -> float:
    """Returns the factor that converts `unit` to `other`, or 1 if there is no conversion."""
    if unit == other or unit.dimensionality != other.dimensionality or unit.dimensionless:
        return 1.0
    return float((1.0 * unit).to(other).magnitude)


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
    parts = {axis: slice(at, at + 1) for axis, at in enumerate(index) if axis not in spatial}
    return tuple(parts.get(axis, part) for axis, part in enumerate(window))


def in_view(
    viewer: napari.Viewer, placement: Placement, window: Window, axes: Sequence[int]
) -> Window:
    """Cuts `window` along `axes` to what is on the canvas. The 3D view shows all of it."""
    if viewer.dims.ndisplay == 3:
        return window
    camera = viewer.scene.camera
    half = np.asarray(viewer.canvas.viewbox_size(viewer.layers)) / (2 * camera.zoom)
    corners = np.tile(np.asarray(viewer.dims.point, float), (4, 1))
    signs = np.array(list(itertools.product((-1, 1), repeat=2)))
    corners[:, list(viewer.dims.displayed)] = camera.center[-2:] + signs * half
    points = placement.to_pixels(corners, viewer.layers.units)
    axes = [axis for axis in displayed_axes(viewer, len(placement.scale)) if axis in axes]
    return in_box(points, axes, window, "The image is out of view. Bring it back into view.")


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


def in_box(points: np.ndarray, axes: Sequence[int], window: Window, if_empty: str) -> Window:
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
    window: Window, axes: Sequence[int], pixels: int, around: Mapping[int, int] = {}
) -> Window:
    """Returns the middle of `window`, with at most `pixels` pixels over `axes` together.

    `around` gives by axis an index to keep in place of the middle.
    """
    parts, own = list(window), tuple(window[axis] for axis in axes)
    for axis, part, side in zip(axes, own, window_shape(shape_of(own), pixels), strict=True):
        start = around.get(axis, (part.start + part.stop) // 2) - side // 2
        start = min(max(start, part.start), part.stop - side)
        parts[axis] = slice(start, start + side)
    return tuple(parts)
