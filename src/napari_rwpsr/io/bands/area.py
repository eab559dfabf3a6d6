"""An area of interest on the map: a box, or the polygons of a GeoJSON file (RFC 7946).

Only the area and a halo are solved, with the decisions that the whole scene gives.
"""

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from napari_rwpsr.core.support.pixels import in_memory
from napari_rwpsr.io.bands.alignment import MapGrid, Window, reprojected
from napari_rwpsr.io.metadata.calibration import Calibration
from napari_rwpsr.io.support.extras import require
from napari_rwpsr.io.support.lazy import Pixels
from napari_rwpsr.io.support.text import metadata_bytes

AREA_KEY = "area"  # in a record
# The halo in input pixels: the 16 over which the data affect injected detail, and the reach of a
# satellite's PSF.
_MARGIN = 20
_LONGITUDE_LATITUDE = "OGC:CRS84"
_STEPS = 256  # points on an outline, since its straight edges bend in another projection
_ON_THE_EDGE = 1e-3  # pixels
Polygon = Sequence[np.ndarray]  # the outline and then the holes, each as rows of x and y


@dataclass(frozen=True, eq=False)
class Area:
    """Polygons on the map. A pixel belongs to the area if its centre lies inside."""

    polygons: Sequence[Polygon]
    crs: str | None = None  # WKT, or None for the scene's own
    masks: bool = True  # False for a box, which keeps the whole rectangle of pixels around it

    @classmethod
    def given(cls, bbox: Sequence[float] | None, crs: str | None, aoi: Path | None) -> Self | None:
        """Returns the area that the user gave, as a box with its CRS or as a file, or None."""
        if bbox is not None and aoi is not None:
            raise ValueError("--bbox and --aoi each give the area. Keep one.")
        if bbox is not None:
            return cls.box(bbox, crs)
        if crs is not None:
            raise ValueError("--bbox-crs belongs to --bbox. A GeoJSON file brings its own CRS.")
        return None if aoi is None else cls.from_geojson(Path(aoi))

    @classmethod
    def box(cls, bounds: Sequence[float], crs: str | None = None) -> Self:
        """Returns the box (west, south, east, north), in a CRS such as "EPSG:4326"."""
        west, south, east, north = bounds
        if not (np.isfinite(bounds).all() and west < east and south < north):
            order = "with west below east and south below north"
            raise ValueError(f"A box is WEST,SOUTH,EAST,NORTH, {order}.")
        ring = np.array([(west, south), (east, south), (east, north), (west, north)], float)
        return cls([[ring]], crs and _system(crs), masks=False)

    @classmethod
    def covering(cls, grid: MapGrid) -> Self:
        """Returns the box that covers all of a grid's pixels."""
        corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1)]) * grid.shape - 0.5
        return cls([[grid.on_map(corners)]], grid.geo.crs, masks=False)

    @classmethod
    def from_geojson(cls, path: Path) -> Self:
        """Returns all of a file's polygons, in longitude and latitude unless it names a `crs`."""
        text = metadata_bytes(path)
        try:
            content = json.loads(text)
            polygons = [[_ring(ring) for ring in rings] for rings in _polygons(content) if rings]
            named = content["crs"]["properties"]["name"] if content.get("crs") else None
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            raise ValueError(
                f"{path} is not valid GeoJSON ({error}). Export the area as GeoJSON again."
            ) from error
        if not polygons:
            raise ValueError(f"{path} holds no polygon. Draw one, or buffer its points or lines.")
        if named is None and any((np.abs(rings[0]) > (360, 90)).any() for rings in polygons):
            raise ValueError(
                f"{path} names no CRS, and its points are not longitude and latitude, in that "
                "order. Export it in WGS 84."
            )
        return cls(polygons, _system(str(named or _LONGITUDE_LATITUDE)))

    @property
    def entry(self) -> dict[str, Any]:
        """The area as JSON values for the record. A digest stands for a possibly long outline."""
        points = np.concatenate([ring for rings in self.polygons for ring in rings])
        entry = {"bounds": [*points.min(0).tolist(), *points.max(0).tolist()], "crs": None}
        if self.crs is not None:
            entry["crs"] = require("rasterio").CRS.from_wkt(self.crs).to_string()
        digest = hashlib.sha256(points.astype("<f8").tobytes()).hexdigest()[:16]
        return entry | ({"outline": digest} if self.masks else {})

    def check_on(self, grid: MapGrid) -> None:
        """Raises ValueError unless the area holds the centre of some pixel of `grid`."""
        part = grid.cropped(self.window_on(grid))
        if self.masks and not any(in_memory(b).any() for b in self._inside(part).blocks.ravel()):
            raise ValueError(_outside(grid))

    def context_on(self, grid: MapGrid) -> Window:
        """Returns the slices of the area with its halo, on an input's grid."""
        return self.window_on(grid, _MARGIN)

    def window_on(self, grid: MapGrid, margin: int = 0) -> Window:
        """Returns the slices that bound the area on `grid`. Raises ValueError if it is outside."""
        points = np.concatenate([rings[0] for rings in self._in_pixels(grid)])
        first = np.maximum(np.ceil(points.min(0) - _ON_THE_EDGE) - margin, 0)
        stop = np.minimum(np.floor(points.max(0) + _ON_THE_EDGE) + margin + 1, grid.shape)
        if (first >= stop).any():
            raise ValueError(_outside(grid))
        rows, columns = map(slice, first.astype(int).tolist(), stop.astype(int).tolist())
        return rows, columns

    def cut(self, data: Pixels, calibration: Calibration) -> tuple[Pixels, Calibration]:
        """Returns float `data` cropped to the area and NaN outside it, and the new calibration."""
        axes = [calibration.axes.index(letter) for letter in "YX"]
        assert calibration.geo is not None
        grid = MapGrid(calibration.geo, (data.shape[axes[0]], data.shape[axes[1]]))
        window = dict(zip(axes, self.window_on(grid), strict=True))
        grid = grid.cropped((window[axes[0]], window[axes[1]]))
        data = data[tuple(window.get(axis, slice(None)) for axis in range(data.ndim))]
        if self.masks:
            inside = self._inside(grid)
            inside = in_memory(inside) if isinstance(data, np.ndarray) else inside
            inside = inside if axes[0] < axes[1] else inside.T
            spread = tuple(slice(None) if axis in axes else None for axis in range(data.ndim))
            data = np.where(inside[spread], data, data.dtype.type(np.nan))
        return data, calibration.placed(grid.geo)

    def _inside(self, grid: MapGrid) -> Any:
        import dask.array as da

        chunks = da.core.normalize_chunks(1024, grid.shape)
        burn = partial(_burnt, self._in_pixels(grid))
        return da.map_blocks(burn, chunks=chunks, dtype=bool, meta=np.empty((0, 0), bool))

    def _in_pixels(self, grid: MapGrid) -> list[list[np.ndarray]]:
        """Returns the rings of the polygons near `grid`, as (n, 2) arrays of (row, column)."""
        assert grid.geo.matrix is not None
        if self.crs is not None and grid.geo.crs is None:
            raise ValueError("The image names no CRS. Give a --bbox in its own coordinates.")
        back = np.linalg.inv(grid.geo.matrix)

        def located(ring: np.ndarray) -> np.ndarray:
            if self.crs not in (None, grid.geo.crs):
                ring = reprojected((self.crs, grid.geo.crs), *_subdivided(ring).T).T
            with np.errstate(invalid="ignore"):
                return (ring[:, ::-1] * (-1, 1)) @ back[:2, :2].T + back[:2, 2]

        def reaches(outline: np.ndarray) -> bool:
            """Whether its box meets the grid. One that the CRS cannot express lies far away."""
            meets = (outline.max(0) > -0.5) & (outline.min(0) < np.subtract(grid.shape, 0.5))
            return bool(np.isfinite(outline).all() and meets.all())

        polygons = ([located(ring) for ring in rings] for rings in self.polygons)
        if not (near := [rings for rings in polygons if reaches(rings[0])]):
            raise ValueError(_outside(grid))
        return near


def _burnt(polygons: list[list[np.ndarray]], block_info: dict) -> np.ndarray:
    """Returns one block of a dask mask, which is True inside these polygons of (row, column)."""
    (top, bottom), (left, right) = block_info[None]["array-location"]
    closed = ([np.r_[ring, ring[:1]][:, ::-1].tolist() for ring in rings] for rings in polygons)
    shapes = [{"type": "Polygon", "coordinates": rings} for rings in closed]
    corner = require("rasterio").Affine.translation(left - 0.5, top - 0.5)
    burn = require("rasterio.features").geometry_mask
    return burn(shapes, (bottom - top, right - left), corner, invert=True)


def _outside(grid: MapGrid) -> str:
    corners = Area.covering(grid).polygons[0][0]
    bounds = ",".join(f"{end:.10g}" for end in (*corners.min(0), *corners.max(0)))
    return (
        f"The area holds no pixel of the scene, which spans {bounds} in its own CRS. For a box "
        "in degrees, add --bbox-crs EPSG:4326, and put the longitude first."
    )


def _system(name: str) -> str:
    """Returns a named CRS as WKT. An address is refused, because GDAL would fetch it."""
    rasterio = require("rasterio")
    try:
        if "/" in name or "\\" in name:
            raise ValueError("it is an address")
        with rasterio.Env():
            return rasterio.CRS.from_user_input(name).to_wkt()
    except ValueError as error:
        raise ValueError(f"The CRS {name} is unknown. Give a code such as EPSG:4326.") from error


def _polygons(node: Any) -> Iterator[Any]:
    kind = node["type"]
    if kind in ("Polygon", "MultiPolygon"):
        yield from [node["coordinates"]] if kind == "Polygon" else node["coordinates"]
    parts = node.get("features") or node.get("geometries") or [node.get("geometry")]
    for part in filter(None, parts):
        yield from _polygons(part)


def _ring(points: Any) -> np.ndarray:
    ring = np.array([point[:2] for point in points], float)
    if ring.ndim != 2 or ring.shape[1] != 2 or len(ring) < 3 or not np.isfinite(ring).all():
        raise ValueError("a polygon needs three points or more, of two numbers each")
    return ring


def _subdivided(ring: np.ndarray) -> np.ndarray:
    """Returns the ring with more points along each edge, ready for reprojection."""
    steps = np.linspace(0, 1, max(_STEPS // len(ring), 4), endpoint=False)[:, np.newaxis]
    edges = np.roll(ring, -1, 0) - ring
    return (ring[:, np.newaxis] + steps * edges[:, np.newaxis]).reshape(-1, 2)
