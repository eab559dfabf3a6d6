"""Guides: finer images of the same scene, resampled onto a result's grid by their place.

A guide with no place must cover the image's extent, and lie on the result's grid already. Nothing
is borrowed under a cloud mask, whose classes and bits are those of ESA's Sentinel-2 products and of
the USGS's Landsat quality bands.
"""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_rwpsr.core.guides.resampling import factor_for_guides
from napari_rwpsr.core.support.limits import describe_shape
from napari_rwpsr.core.support.pixels import with_nan, working_dtype
from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.io.bands.alignment import MapGrid, planes_of
from napari_rwpsr.io.bands.band import Band
from napari_rwpsr.io.metadata.calibration import Image
from napari_rwpsr.io.reading import read_image
from napari_rwpsr.io.support.lazy import Pixels

# Sentinel-2's scene classification and, at level 1C, its classes; Landsat's quality bands.
_KINDS = re.compile(r"(?:^|_)(SCL(?=_|$)|MSK_CLASSI|QA_PIXEL$|BQA$)")
_CLOUD_CLASSES = (3, 8, 9, 10)  # of SCL: shadow, cloud and cirrus
_CLOUD_BITS = 0b11110  # of QA_PIXEL: dilated cloud, cirrus, cloud and shadow
CLASSES_FILE = "MSK_CLASSI_B00.jp2"  # its bands are opaque cloud, cirrus and snow


@dataclass(frozen=True, eq=False)
class Guide:
    name: str
    image: Image  # lazy
    grid: MapGrid | None = None  # its place, on the map of `MapGrid.under` the guided image

    @classmethod
    def beside(cls, image: Image, guide: "Guide | Path") -> "Guide":
        """Returns a guide, or that in a file, placed on the map if both images lie on one."""
        if not isinstance(guide, Guide):
            found = read_image(guide, lazy=True)
            guide = cls(guide.name, replace(found, files=(guide, *found.files)))
        if guide.grid is None and MapGrid.of(image):
            return replace(guide, grid=MapGrid.of(guide.image))
        return guide

    def factors_over(self, image: Image, letters: str) -> tuple[int, ...]:
        """Returns how many of its pixels span one of the image's, along the axes `letters`."""
        planes = planes_of(Path(self.name), self.image, letters)
        if self.grid is not None and len(letters) == 2:
            grid = MapGrid.under(image)
            if not grid.overlaps(self.grid):
                raise ValueError(
                    f"The guide {self.name} does not overlap the image on the map. Give a finer "
                    "band of the same scene."
                )
            return factor_for_guides(f"The guide {self.name}", grid.locator(self.grid), grid.shape)
        shape = [image.data.shape[image.calibration.axes.index(letter)] for letter in letters]
        factors, rest = np.divmod(planes[0].shape, shape)
        if rest.any():
            raise ValueError(
                f"The guide {self.name} has {describe_shape(planes[0].shape)} pixels, which is no "
                f"whole multiple of the image's {describe_shape(shape)}. Georeference both, or "
                "crop them to one extent."
            )
        return tuple(factors.tolist())

    def planes(self, letters: str, grid: MapGrid, window: Window) -> list[Pixels]:
        """Returns each band lazily on `grid`, or without a place cut to `window`. Gaps are NaN."""
        nodata = self.image.calibration.nodata
        planes: list[Any] = planes_of(Path(self.name), self.image, letters)
        if self.grid is not None and len(letters) == 2:
            return [grid.placed(plane, self.grid, nodata) for plane in planes]
        meta = np.empty((0,) * len(letters), working_dtype(planes[0].dtype))
        return [plane[window].map_blocks(with_nan, nodata, meta=meta) for plane in planes]


class CloudMask(NamedTuple):
    path: Path
    kind: str | None  # one of the products' own, or None if any value above zero is cloud
    band: Band | None = None  # that holds it, if no file does

    @classmethod
    def of(cls, path: Path, name: str = "") -> "CloudMask":
        """Returns the mask in a file. Its kind follows from the file's name, or else the band's."""
        found = _KINDS.search(path.stem.upper()) or _KINDS.search(name.upper())
        return cls(path, found[1] if found else None)

    def image(self) -> Image:
        return (
            self.band.image if self.band else read_image(self.path, lazy=True, ignore_nodata=True)
        )

    def clear_sky(self, grid: MapGrid | None) -> Pixels:
        """Returns a lazy plane on `grid`, which is 1, or NaN under the clouds."""
        mask = self.image()
        place = MapGrid.of(mask)
        if grid is None or place is None or not grid.overlaps(place):
            raise ValueError(
                f"The cloud mask {self.path} must be georeferenced, and overlap the image."
            )
        values, *others = planes_of(self.path, mask)
        if self.kind == "SCL":
            cloudy = np.isin(values, _CLOUD_CLASSES)
        elif self.kind == "QA_PIXEL":
            cloudy = (values.astype("u2") & _CLOUD_BITS) > 0
        elif self.kind == "BQA":
            # Before Collection 1 the top two bits rated the cloud, from 1 for none to 3 for sure.
            # Collection 1 leaves them empty, and has the cloud in bit 4.
            rating = (bits := values.astype("u2")) // 2**14
            cloudy = np.where(rating > 0, rating > 1, (bits & 2**4) > 0)
        elif self.kind == "MSK_CLASSI" and others:
            cloudy = (values > 0) | (others[0] > 0)
        else:
            cloudy = values > 0
        placed = grid.placed(cloudy, place, None, nearest=True)
        return np.where(placed == 1, np.float32(np.nan), np.float32(1))
