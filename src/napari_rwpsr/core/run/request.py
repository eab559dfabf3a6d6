"""A run's arguments, parsed once for the steps of `pipeline`, and what a DataArray's labels say."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from napari_rwpsr.core.run.arrays import as_array, as_lazy, as_sliceable, is_lazy, tile_shape
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.limits import describe_shape

TileSize = int | tuple[int, ...] | None

_FILL_VALUES = ("_FillValue", "missing_value", "nodata")
_PLANE = [re.compile(rf"(?i)({axis})([_\d]\w*)?") for axis in ("y|lat|latitude", "x|lon|longitude")]
_UNEVEN = 0.1  # pixels that a coordinate may stray; float32 rounds a northing by half a metre
_OUTDATED = (*_FILL_VALUES, "nodatavals", "actual_range", "transform", "res")


@dataclass(frozen=True, eq=False)
class Request:
    """An image of any number of axes, and all that was asked for it. Parsing reads no pixel."""

    image: Any  # anything that can be sliced, with its axes as they were given
    layout: Layout
    guides: Any = None  # as they were given
    tile_size: TileSize = None
    frames: Any = None  # to fuse: NumPy or dask, with one axis before those of `image`

    @classmethod
    def parse(
        cls,
        image: Any,
        settings: Settings,
        guides: Any = None,
        tile_size: TileSize = None,
        frames: Any = None,
    ) -> Self:
        """Raises ValueError if the settings do not suit an image of this shape."""
        image = as_sliceable(image)
        layout = Layout(tuple(image.shape), settings)
        if guides is not None and (settings.joins_frames or settings.fuse):
            raise ValueError("Frames cannot be joined or fused under guides. Leave out the guides.")
        for prior in settings.methods:
            prior.check(tuple(layout.output_shape[axis] for axis in layout.axes))
        return cls(image, layout, guides, tile_size, frames)

    @property
    def settings(self) -> Settings:
        return self.layout.settings

    def with_settings(self, settings: Settings) -> Self:
        """Returns the same request under the settings that a step has made more definite."""
        if settings is self.settings:
            return self
        return replace(self, layout=Layout(self.layout.shape, settings))

    @cached_property
    def arranged(self) -> Any:
        """The pixels in `layout.order`: a NumPy array, or a dask array if the result is lazy."""
        array = as_array(self.image, self.layout, tiled=self.tile_size is not None)
        return array.transpose(self.layout.order)

    @property
    def arranged_frames(self) -> Any:
        """The frames to fuse, each in `layout.order`, or None."""
        order = (0, *(axis + 1 for axis in self.layout.order))
        return None if self.frames is None else self.frames.transpose(order)

    @property
    def is_lazy(self) -> bool:
        return is_lazy(self.arranged)

    @cached_property
    def tile(self) -> tuple[int, ...]:
        """The shape that is solved in one piece, in input pixels and without the halo."""
        return tile_shape(self.layout, self.tile_size) if self.is_lazy else self.layout.image_shape

    @cached_property
    def guide_images(self) -> list[Any]:
        """One unread array per guide, on the output grid, with its axes as in `arranged`."""
        return [] if self.guides is None else _separate_guides(self.guides, self.layout)


def _separate_guides(guides: Any, layout: Layout) -> list[Any]:
    """Returns one unread array per guide. Raises ValueError unless they lie on the output grid."""
    listed = isinstance(guides, list | tuple) and all(hasattr(item, "shape") for item in guides)
    wanted = tuple(layout.output_shape[axis] for axis in sorted(layout.axes))
    order = np.argsort(np.argsort(layout.axes)).tolist()
    separate = []
    for given in guides if listed else [guides]:
        try:
            array = as_sliceable(given)
        except ValueError as error:
            raise ValueError("guides must be arrays of real numbers.") from error
        shape = tuple(array.shape)
        if wanted not in (shape, shape[1:]):
            raise ValueError(
                f"guides has shape {shape}, but must lie on the result's grid: one image of "
                f"{describe_shape(wanted)}, or several along the first axis. Check the factor, "
                "or resample the guides."
            )
        in_file = not (isinstance(array, np.ndarray) or is_lazy(array))
        if in_file and shape == wanted and order == sorted(order) and fill_value(given) is None:
            separate.append(array)
            continue
        if in_file:
            array = as_lazy(array, Settings(1, axes=tuple(range(-len(wanted), 0))))
        if (fill := fill_value(given)) is not None:
            array = np.where(array == fill, np.float32(np.nan), array)
        separate += [one.transpose(order) for one in ([array] if shape == wanted else array)]
    if not separate:
        raise ValueError("guides is empty. Give at least one finer image, or leave it out.")
    return separate


def is_labelled(image: object) -> bool:
    return all(hasattr(image, name) for name in ("dims", "coords", "attrs"))


def as_labelled(image: Any, settings: Settings) -> Settings:
    """Returns the settings with a DataArray's spatial axes and fill value for their defaults."""
    if hasattr(image, "data_vars"):
        raise ValueError("For a Dataset, use super_resolve_dataset, or pass one of its variables.")
    plane = plane_of(image) if settings.axes == Settings.axes else None
    if plane is not None and min(plane) < image.ndim - 2:
        settings = replace(settings, axes=tuple(sorted(plane)))
    return replace(settings, nodata=fill_value(image)) if settings.nodata is None else settings


def plane_of(image: Any) -> tuple[int, int] | None:
    """Returns the axes of a DataArray that are named as y and x, or None if it has not both."""
    names = list(map(str, image.dims)) if is_labelled(image) else []
    found = [[at for at, name in enumerate(names) if one.fullmatch(name)] for one in _PLANE]
    return (found[0][0], found[1][0]) if all(len(axes) == 1 for axes in found) else None


def steps_of(image: Any, axes: Sequence[int]) -> np.ndarray | None:
    """Returns (first, step) of the coordinate along each axis, or None unless each has numbers."""
    steps = []
    for dim in (image.dims[axis] for axis in axes):
        if dim not in image.coords or image[dim].dtype.kind not in "iuf" or image[dim].size < 2:
            return None
        places = image[dim].values.astype(float)
        even, step = np.linspace(places[0], places[-1], len(places), retstep=True)
        if not np.abs(places - even).max() < _UNEVEN * abs(step):
            raise ValueError(
                f"The coordinate {dim} is unevenly spaced. Resample onto an even grid."
            )
        steps.append((places[0], step))
    return np.array(steps)


def crs_of(image: Any) -> str | None:
    """Returns the WKT that a DataArray's or a Dataset's grid mapping holds, as in the CF rules."""
    held = (one.attrs for one in getattr(image, "variables", image.coords).values())
    return next((attrs["crs_wkt"] for attrs in held if "crs_wkt" in attrs), None)


def fill_value(image: Any) -> float | None:
    """Returns a DataArray's fill value, or None. Decoded arrays have NaN there, and give None."""
    attrs = image.attrs if is_labelled(image) else {}
    for name in _FILL_VALUES:
        value = np.ravel(attrs.get(name, ()))
        if value.size and value.dtype.kind in "iuf" and np.isfinite(value[0]):
            return float(value[0])
    return None


def labels_of(image: Any) -> Any:
    """Returns the DataArray without its pixels, or None for any other array."""
    if not is_labelled(image):
        return None
    return image.copy(deep=False, data=np.broadcast_to(np.uint8(0), image.shape))


def lasting_attrs(image: Any) -> dict[str, Any]:
    """Returns the attributes that still hold on a finer grid, with NaN for missing pixels."""
    return {key: value for key, value in image.attrs.items() if key not in _OUTDATED}


def relabelled(fine: Any, like: Any, settings: Settings) -> Any:
    """Returns `fine` as a DataArray with the labels of `like`, and interpolated coordinates."""
    dims = [like.dims[axis] for axis in settings.axes]
    grid = dict(zip(dims, zip(settings.factors, settings.origin_shift, strict=True), strict=True))
    coords = {}
    for name, coord in like.coords.items():
        values, attrs = coord.values, dict(coord.attrs)
        spatial = [dim for dim in coord.dims if dim in grid and grid[dim][0] > 1]
        if spatial and (values.dtype.kind not in "iuf" or min(values.shape) < 2):
            continue  # labels, or a single place, say nothing of what lies between
        for dim in spatial:
            values = _finer(values, coord.dims.index(dim), *grid[dim])
        if "GeoTransform" in attrs:
            attrs["GeoTransform"] = _finer_transform(attrs["GeoTransform"], grid, like.dims)
        coords[name] = (coord.dims, values, attrs)
    result = type(like)(fine, coords, like.dims, like.name, lasting_attrs(like))
    if "grid_mapping" in like.encoding:
        result.encoding["grid_mapping"] = like.encoding["grid_mapping"]
    return result


def _finer(values: np.ndarray, axis: int, factor: int, shift: float) -> np.ndarray:
    from scipy.interpolate import make_interp_spline

    count = values.shape[axis]
    line = make_interp_spline(np.arange(count), values, 1, axis=axis, check_finite=False)
    return line(shift + np.arange(count * factor) / factor)


def _finer_transform(text: str, grid: dict[Any, tuple[int, float]], dims: tuple[Any, ...]) -> str:
    """Returns GDAL's geotransform for the finer grid. It counts from the first pixel's corner."""
    (down, top), (across, left) = [grid[dim] for dim in dims if dim in grid][-2:]
    corner = np.array([left + 0.5 - 0.5 / across, top + 0.5 - 0.5 / down])
    rows = np.array(text.split(), float).reshape(2, 3)
    rows[:, 0] += rows[:, 1:] @ corner.round(12)
    rows[:, 1:] /= across, down
    return " ".join(map(str, rows.ravel().tolist()))
