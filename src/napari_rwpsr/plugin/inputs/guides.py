"""Places a guide layer over the layer to be sharpened, by their napari transforms."""

import math
from pathlib import Path

import numpy as np

from napari_rwpsr.core.guides.resampling import factor_for_guides
from napari_rwpsr.io.bands.alignment import MapGrid
from napari_rwpsr.io.bands.guides import Guide
from napari_rwpsr.io.metadata.calibration import Image
from napari_rwpsr.plugin.inputs.source import Source

# A guide needs over _FINER**2 pixels per source pixel. Factors are whole, so 2 x 1 is the least.
_FINER = 1.4


def as_guide(source: Source, guide: Source) -> Guide:
    name = Path(guide.path).name if guide.path else guide.name  # as the command records it
    return Guide(name, guide.image(lazy=True), _grid_over(source, guide))


def _own_grid(source: Source) -> MapGrid:
    return MapGrid.under(Image(source.data, source.calibration))


def _grid_over(source: Source, guide: Source) -> MapGrid:
    """Returns the guide's grid on the source's map.

    Two layers with no transform are taken to share an extent, if one's sides divide the other's.
    """
    own, under = _own_grid(guide), _own_grid(source)
    if source.grid and guide.grid:
        return own
    matrices = (one.placement.matrix for one in (source, guide))
    multiple, rest = np.divmod(own.shape, under.shape)
    corners = np.array([(0.0, 0.0), (1, 0), (0, 1)])
    if all(np.array_equal(matrix, np.eye(len(matrix))) for matrix in matrices) and not rest.any():
        places = (corners + 0.5) / multiple - 0.5
    else:
        plane = guide.placement.matrix[np.ix_(guide.plane, (*guide.plane, -1))]
        world = np.c_[corners, np.ones(3)] @ plane.T
        units = [guide.placement.units[axis] for axis in guide.plane]
        places = source.placement.to_pixels(world, units)[:, -2:]
    to_source = np.r_[np.c_[(places[1:] - places[0]).T, places[0]], [(0, 0, 1)]]
    return MapGrid(under.geo.with_matrix(under.geo.matrix @ to_source), own.shape)


def is_finer(source: Source, guide: Source) -> bool:
    """Whether `guide` is one plane or a stack of bands, with smaller pixels, over `source`."""
    if any(one.plane != (one.ndim - 2, one.ndim - 1) for one in (source, guide)):
        return False
    if (
        len({one.calibration.geo.crs for one in (source, guide) if one.calibration.geo} - {None})
        > 1
    ):
        return False  # napari does not align coordinate systems, though the command does
    try:
        own, under = _grid_over(source, guide), _own_grid(source)
        areas = [abs(np.linalg.det(np.array(one.geo.matrix)[:2, :2])) for one in (own, under)]
        if areas[0] >= areas[1] or sum(n > 1 for n in guide.shape) > 3:
            return False  # a quick answer, since the form asks this of every pair of layers
        factors = factor_for_guides(guide.name, under.locator(own), under.shape)
        return math.prod(factors) > _FINER**2 and under.overlaps(own)
    except ValueError:  # which includes a transform that has no inverse
        return False
