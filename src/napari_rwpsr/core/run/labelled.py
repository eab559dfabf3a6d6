"""xarray's DataArray: what its labels say, and a result with them on the finer grid."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_rwpsr.core.run.settings import Settings

_FILL_VALUES = ("_FillValue", "missing_value", "nodata")
_PLANE = [re.compile(rf"(?i)({axis})([_\d]\w*)?") for axis in ("y|lat|latitude", "x|lon|longitude")]
_UNEVEN = 0.1  # pixels that a coordinate may stray; float32 rounds a northing by half a metre
_OUTDATED = (*_FILL_VALUES, "nodatavals", "actual_range", "transform", "res")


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
