"""Guides: finer images of the same scene, resampled onto a result's grid by their place.

A guide with no place must cover the image's extent, and lie on the result's grid already.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_rwpsr.core.guides.resampling import factor_for_guides
from napari_rwpsr.core.support.limits import describe_shape
from napari_rwpsr.core.support.pixels import with_nan, working_dtype
from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.io.bands.alignment import MapGrid, planes_of
from napari_rwpsr.io.metadata.image import Image
from napari_rwpsr.io.reading import read_image
from napari_rwpsr.io.support.lazy import Pixels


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
