"""Georeferenced pixel grids, and resampling a plane from one grid onto another."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_rwpsr.core.guides.resampling import Locate, overlap_share, resampled
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.io.metadata.calibration import Georeference, Image
from napari_rwpsr.io.support.extras import require
from napari_rwpsr.io.support.lazy import Pixels

Window = tuple[slice, slice]  # rows and columns
_METRES_PER_DEGREE = 111_195  # along a great circle of the Earth's mean radius


@dataclass(frozen=True)
class MapGrid:
    """A raster's affine georeference and its shape (rows, columns)."""

    geo: Georeference
    shape: tuple[int, int]

    @classmethod
    def of(cls, image: Image) -> "MapGrid | None":
        """Returns the image's grid, or None if it has no affine transform."""
        geo = image.calibration.geo
        return None if geo is None or geo.transform is None else cls.under(image)

    @classmethod
    def under(cls, image: Image) -> "MapGrid":
        """Returns the image's grid, or else one whose map is the image's own pixels."""
        geo, axes = image.calibration.geo, image.calibration.axes
        if geo is None or geo.transform is None:
            geo = Georeference().with_matrix(np.eye(3))
        return cls(geo, (image.data.shape[axes.index("Y")], image.data.shape[axes.index("X")]))

    def refined(self, settings: Settings) -> "MapGrid":
        """Returns the output grid of a run with these settings."""
        (down, across), (top, left) = settings.factors[-2:], settings.origin_shift[-2:]
        shape = self.shape[0] * down, self.shape[1] * across
        return MapGrid(self.geo.refined((top, left), (down, across)), shape)

    @property
    def whole(self) -> Window:
        return slice(0, self.shape[0]), slice(0, self.shape[1])

    def cropped(self, window: Window) -> "MapGrid":
        rows, columns = window
        shape = rows.stop - rows.start, columns.stop - columns.start
        return MapGrid(self.geo.refined((rows.start, columns.start), (1, 1)), shape)

    @property
    def metres(self) -> tuple[float, float] | None:
        """A pixel's height and width on the ground, in the middle, if the map's unit is known."""
        matrix, unit = self.geo.matrix, self.geo.unit
        if matrix is None or unit not in ("m", "deg"):
            return None
        steps = matrix[:2, :2]
        if unit == "deg":
            latitude = -matrix[0] @ (self.shape[0] / 2, self.shape[1] / 2, 1)
            steps = steps * [[1], [math.cos(math.radians(latitude))]] * _METRES_PER_DEGREE
        height, width = np.hypot(*steps).tolist()
        return height, width

    def on_map(self, points: np.ndarray) -> np.ndarray:
        """Returns the map's (x, y) for (row, column) `points`, both (n, 2). Centres are whole."""
        assert self.geo.transform is not None
        a, b, c, d, e, f = self.geo.transform
        return (points + 0.5) @ [[b, e], [a, d]] + (c, f)

    def locator(self, other: "MapGrid") -> Locate:
        """Returns a function from (row, column) on this grid to `other`'s, both shaped (2, n)."""
        ours, theirs, systems = self.geo.matrix, other.geo.matrix, (self.geo.crs, other.geo.crs)
        assert ours is not None and theirs is not None
        back = np.linalg.inv(theirs)

        def locate(points: np.ndarray) -> np.ndarray:
            south, east = ours[:2, :2] @ points + ours[:2, 2:]
            if all(systems) and systems[0] != systems[1]:
                east, south = reprojected(systems, east, -south) * [[1], [-1]]
            with np.errstate(invalid="ignore"):
                return back[:2, :2] @ [south, east] + back[:2, 2:]

        return locate

    def placed(self, plane: Pixels, own: "MapGrid", nodata: float | None, **how: bool) -> Pixels:
        """Returns `plane`, which lies on the grid `own`, lazily resampled onto this grid."""
        return resampled(plane, self.locator(own), self.shape, nodata, **how)

    def overlaps(self, other: "MapGrid") -> bool:
        # Both ways, since a lattice over the larger can miss the smaller.
        pairs = ((self, other), (other, self))
        return any(overlap_share(a.locator(b), a.shape, b.shape) for a, b in pairs)


def reprojected(systems: tuple[str | None, ...], east: np.ndarray, north: np.ndarray) -> np.ndarray:
    """Returns points (2, n) taken from the first CRS to the second, or all NaN if that fails."""
    warp, errors = require("rasterio.warp"), require("rasterio._err")
    try:
        return np.array(warp.transform(*systems, east, north))
    except errors.CPLE_BaseError:  # the other system does not reach there
        return np.full((2, len(east)), np.nan)


def planes_of(path: Path, image: Image, letters: str = "YX") -> list[Pixels]:
    """Returns an array with the axes `letters` for each band. Alpha only marks missing pixels."""
    own = image.calibration
    lengths = dict(zip(own.axes, image.data.shape, strict=True))
    others = [letter for letter in own.axes if letter not in letters]
    if not set(letters) <= set(own.axes) or sum(lengths[letter] > 1 for letter in others) > 1:
        raise ValueError(f"{path} has the axes {own.axes}, but must be {letters}, or bands of it.")
    data = image.transposed("".join(others) + letters).data
    planes = [data[index] for index in np.ndindex(data.shape[: len(others)])]
    if own.alpha:
        return [np.where(planes[-1] == 0, np.float32(np.nan), plane) for plane in planes[:-1]]
    return planes
