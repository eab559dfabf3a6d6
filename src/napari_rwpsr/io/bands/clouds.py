"""Cloud masks, under which no detail is injected from the guides.

Classes and bits are those of ESA's Sentinel-2 products and of the USGS's Landsat quality bands.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_rwpsr.io.bands.alignment import MapGrid, planes_of
from napari_rwpsr.io.bands.band import Band
from napari_rwpsr.io.metadata.image import Image
from napari_rwpsr.io.reading import read_image
from napari_rwpsr.io.support.lazy import Pixels

# Sentinel-2's scene classification and, at level 1C, its classes; Landsat's quality bands.
_KINDS = re.compile(r"(?:^|_)(SCL(?=_|$)|MSK_CLASSI|QA_PIXEL$|BQA$)")
_CLOUD_CLASSES = (3, 8, 9, 10)  # of SCL: shadow, cloud and cirrus
_CLOUD_BITS = 0b11110  # of QA_PIXEL: dilated cloud, cirrus, cloud and shadow
CLASSES_FILE = "MSK_CLASSI_B00.jp2"  # its bands are opaque cloud, cirrus and snow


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
        if self.band is not None:
            return Image(self.band.plane, self.band.calibration)
        return read_image(self.path, lazy=True, ignore_nodata=True)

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


def own_mask(bands: Sequence[Band], folder: Path) -> CloudMask | None:
    """Returns the cloud mask that came with the product in `folder`, or None."""
    masks = [CloudMask.of(band.path, band.name) for band in bands if band.is_auxiliary]
    masks += map(CloudMask.of, sorted(folder.glob(f"GRANULE/*/QI_DATA/{CLASSES_FILE}")))
    return next((mask for mask in masks if mask.kind), None)
