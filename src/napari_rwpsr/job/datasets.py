"""An xarray Dataset of bands as a product, and its result as a Dataset."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_rwpsr.core.run.arrays import as_lazy, is_lazy
from napari_rwpsr.core.run.request import crs_of, fill_value, lasting_attrs, plane_of, steps_of
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.pixels import in_memory
from napari_rwpsr.core.support.progress import Progress, ProgressCallback
from napari_rwpsr.io.bands.alignment import MapGrid
from napari_rwpsr.io.bands.band import Band, BandMetadata, as_stated
from napari_rwpsr.io.bands.guides import CloudMask
from napari_rwpsr.io.bands.product import Product, same_ground
from napari_rwpsr.io.formats.gdal import unit_of
from napari_rwpsr.io.metadata import sensors
from napari_rwpsr.io.metadata.calibration import Calibration, Georeference
from napari_rwpsr.io.stored.record import RECORD_KEY
from napari_rwpsr.io.support.extras import require
from napari_rwpsr.job.choices import Choices
from napari_rwpsr.job.execute import execute
from napari_rwpsr.job.plan import plan


def super_resolve_dataset(
    dataset: Mapping[Any, Any],
    *,
    bands: Sequence[str] | None = None,
    progress: ProgressCallback | None = None,
    **settings: object,
) -> Any:
    """Brings the bands of one scene onto the finest one's grid, as `--auto` does for a product.

    Parameters
    ----------
    dataset : xarray.Dataset, or a dict of DataArrays
        A plane for each band, with evenly spaced coordinates. Each resolution has dimensions of
        its own, such as y_10m and x_10m. The attributes may name the `platform`.
    bands : list of str, optional
        The variables to return. By default all but those of flags and classes.
    **settings
        Arguments of `super_resolve`, in place of the automatic ones.

    Returns
    -------
    xarray.Dataset
        With the record as JSON in `attrs["rwpsr"]`. It is lazy if the input is.
    """
    import xarray

    planes = {str(name): _as_plane(str(name), one) for name, one in dataset.items() if one.ndim > 1}
    about = dict(getattr(dataset, "attrs", {}))
    crs = crs_of(dataset) if isinstance(dataset, xarray.Dataset) else None
    found = [_as_band(name, one, about, crs_of(one) or crs) for name, one in planes.items()]
    if not found or not all(same_ground(found[0].grid, band.grid) for band in found):
        raise ValueError("The dataset must hold bands of one scene, all over the same ground.")
    masks = (CloudMask.of(band.path)._replace(band=band) for band in found)
    product = Product(found, next((mask for mask in masks if mask.kind), None))
    choices = Choices(auto=True, bands=bands, **settings)
    job = plan(product, choices, str(about.get("title", "dataset")))
    run = execute(job, Progress(progress))
    image, grid = run.image(), job.steps[0].job.final_grid()
    image = image if any(is_lazy(one.data) for one in planes.values()) else in_memory(image)

    like = planes[min(found, key=lambda band: band.pixel).name]
    assert grid.geo.transform is not None
    across, _, left, _, down, top = grid.geo.transform
    ends = zip(like.dims, (top, left), (down, across), grid.shape, strict=True)
    coords = {d: (d, at + (np.arange(n) + 0.5) * step, like[d].attrs) for d, at, step, n in ends}
    others = {**like.coords, **dataset}
    single = {name: one.variable.copy() for name, one in others.items() if not one.ndim}
    for one in single.values():
        if "GeoTransform" in one.attrs:
            one.attrs["GeoTransform"] = f"{left} {across} 0.0 {top} 0.0 {down}"
    variables = {
        band.name: (like.dims, plane, lasting_attrs(planes[band.name]))
        for band, plane in zip(job.wanted, image, strict=True)
    }
    return xarray.Dataset(
        variables, coords | single, about | {RECORD_KEY: json.dumps(run.record())}
    )


def _as_plane(name: str, array: Any) -> Any:
    """Returns a variable as (y, x), without any axis of length 1 for its band or its date."""
    array = array.squeeze()
    if array.ndim != 2 or steps_of(array, (0, 1)) is None:
        raise ValueError(
            f"{name} has the dimensions {array.dims}, but a band is one plane with coordinates. "
            "Select one date, or drop this variable."
        )
    return array.T if plane_of(array) == (1, 0) else array


def _as_band(name: str, plane: Any, about: Mapping[str, Any], crs: str | None) -> Band:
    steps: Any = steps_of(plane, (0, 1))
    (top, down), (left, across) = steps.tolist()
    transform = across, 0.0, left - across / 2, 0.0, down, top - down / 2
    unit = None if crs is None else unit_of(require("rasterio").CRS.from_wkt(crs))
    geo, attrs = Georeference(crs, transform, unit), {**about, **plane.attrs}
    path = Path(str(plane.encoding.get("source", name)))
    told = {str(key): str(one) for key, one in attrs.items()}
    scale, offset = attrs.get("scale_factor"), attrs.get("add_offset", 0.0)
    stated = BandMetadata(
        name=name,
        sensor=sensors.sensor_of(path, {"": told}),
        scaling=None if scale is None else (float(scale), float(offset)),
        nodata=fill_value(plane),
    )
    pixels, own = as_lazy(plane.data, Settings(1)), Calibration("YX").placed(geo)
    return as_stated(Band(name, Path(name), pixels, own, MapGrid(geo, plane.shape)), stated)
