"""Detecting bands that were delivered upsampled ("enlarged"), and binning them back. Our own.

On the file's pixels such a band's noise is not white, so the whiteness principle does not hold.
Nearest-neighbour upsampling shows in the lengths of runs of equal values. Interpolation is
suspected only where the sensor's native pixel is known to be about k of the file's, and accepted if
the band is thermal or if

    k c(1) / c(k) <= 0.8,  where c(h) = mean |b[i - h] - 2 b[i] + b[i + h]| for the band b.

A smooth upsampling of an unknown sensor is therefore not recognised.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_rwpsr.core.psf.gaussian import SatellitePSF
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.limits import describe_shape
from napari_rwpsr.core.support.pixels import with_nan, working_dtype
from napari_rwpsr.io.bands.alignment import MapGrid
from napari_rwpsr.io.bands.area import Area
from napari_rwpsr.io.bands.band import Band, bands_in
from napari_rwpsr.io.metadata.calibration import Image
from napari_rwpsr.io.support.lazy import Pixels

# Where no reason is given, these were set by judgement.
COARSER = 1.5  # pixels this many times as large round to a factor of 2
_LEAST_RATIO = 1.75  # ratio; below it, blocks of two would lose much of what was measured
_LONGEST_RUN = 16  # equal pixels; more are a flat area
_FEWEST_RUNS = 100  # along each axis, for a window to be judged
# The share of runs that must have two adjacent lengths. Chance ties give geometrically distributed
# lengths, of which at most a half do so with a mean of _LEAST_RATIO or more.
_REGULAR = 0.8
_IN_PHASE = 0.98  # share of the runs that must start in phase; a mask's edge may cut others
# The limit on k c(1) / c(k). For k of 2, 3 and 6 that measured 0.82 or more in real bands of three
# sensors, and 0.78 at most in their smooth enlargements.
_SMOOTH = 0.8
_LOWEST_MTF = 0.02  # a Gaussian is no model of a blur that leaves less
_MOST_LOOKED_AT = 16  # bands of one image; each more reads a window
_UNEVEN = (
    "Only some of its bands were enlarged before ({}), and they gain little from these pixels. "
    "Save each resolution as a file of its own, and give their folder."
)

_Axis = tuple[float, int, bool]  # the fields of an Enlargement
_AS_IT_IS = 1.0, 0, True


@dataclass(frozen=True)
class Enlargement:
    """How a band was upsampled along (rows, columns), in the file's pixels. Falsy if it was not."""

    ratios: tuple[float, ...] = (1.0, 1.0)  # the side of the band's native pixel
    phases: tuple[int, ...] = (0, 0)  # how much of its first pixel lies before the file's edge
    exact: tuple[bool, ...] = (True, True)  # whether binning gives back the measured values

    @property
    def bins(self) -> tuple[int, ...]:
        """The side of the blocks to average: each ratio, rounded up from a fraction of 0.75."""
        return tuple(math.floor(ratio + 2 - _LEAST_RATIO) for ratio in self.ratios)

    @property
    def size(self) -> float:
        return math.sqrt(math.prod(self.ratios))

    def __bool__(self) -> bool:
        return max(self.bins) > 1

    @property
    def usual_factor(self) -> int:
        """The default factor over the file's pixels: 1 if both axes were upsampled, else 2."""
        return 1 if min(self.bins) > 1 else 2

    def note(self, is_thermal: bool) -> str:
        times = " by ".join(dict.fromkeys(f"{ratio:.2g}" for ratio in self.ratios))
        cause = "A thermal band is delivered" if is_thermal else "The image had been"
        return (
            f"{cause} enlarged {times} times, so the result was solved from blocks of "
            f"{describe_shape(self.bins)} pixels."
        )

    def undone(self, band: Band) -> Band:
        """Returns the band, binned to about its native resolution."""
        if not self:
            return band
        grid, plane = self.grid_for(band.grid), self.binned(band.plane, band.calibration.nodata)
        return replace(band, plane=plane, grid=grid, calibration=band.calibration.placed(grid.geo))

    def _padding(self, shape: tuple[int, ...]) -> list[tuple[int, int]]:
        triples = zip(shape, self.phases, self.bins, strict=True)
        return [(before, -(n + before) % size) for n, before, size in triples]

    def grid_for(self, grid: MapGrid) -> MapGrid:
        """Returns the grid of the blocks, which overhangs `grid` where its edge cuts a block."""
        assert grid.geo.matrix is not None
        step = np.diag([*self.bins, 1.0])
        step[:2, 2] = (np.array(self.bins) - 1) / 2 - self.phases
        sides = np.add(grid.shape, np.sum(self._padding(grid.shape), 1)) // self.bins
        return MapGrid(grid.geo.with_matrix(grid.geo.matrix @ step), tuple(sides.tolist()))

    def binned(self, data: Pixels, nodata: float | None, axes: tuple[int, ...] = (0, 1)) -> Pixels:
        """Returns the lazy mean of each block along `axes`, NaN if any of its pixels is missing."""
        import dask.array as da

        meta = np.empty((0,) * data.ndim, working_dtype(data.dtype))
        values = da.asarray(data).map_blocks(with_nan, nodata, meta=meta)
        widths = dict(zip(axes, self._padding(tuple(data.shape[a] for a in axes)), strict=True))
        if any(map(any, widths.values())):
            values = da.pad(values, [widths.get(axis, (0, 0)) for axis in range(data.ndim)], "edge")
        bins = dict(zip(axes, self.bins, strict=True))
        values = values.rechunk({axis: 1024 * size for axis, size in bins.items()})
        return da.coarsen(np.mean, values, bins)

    def blur(self, own: SatellitePSF) -> SatellitePSF:
        """Returns the PSF on the binned pixels, given the sensor's PSF `own` on its native ones.

        For a ratio r that blocks of k do not undo exactly, the Gaussian MTF m at Nyquist is
        rescaled and multiplied by the block mean's response: m^((r / k)^2) / (k sin(pi / 2k)).
        """
        if all(self.exact):
            return own
        mtf = []
        axes = zip(np.broadcast_to(own.mtf, 2), self.ratios, self.bins, self.exact, strict=True)
        for value, ratio, size, exact in axes:
            block = 1 / (size * math.sin(math.pi / 2 / size))  # its response at the new Nyquist
            wider = max(value ** ((ratio / size) ** 2) * block, _LOWEST_MTF)
            mtf.append(round(float(value if exact else wider), 3))
        return replace(own, mtf=mtf[0] if mtf[0] == mtf[1] else tuple(mtf))


def may_undo(given: Mapping[str, Any]) -> bool:
    """Returns whether the user's settings allow binning: none may refer to the file's pixels."""
    return not {"psf", "pixel_size"} & set(given) and given.get("sampling") != "point"


def enlargement_of(band: Band) -> Enlargement:
    """Returns how the band was upsampled, judged in the first window with enough texture."""
    if band.calibration.acquisition.deconvolved or band.is_auxiliary:
        return Enlargement()
    known, metres = band.designation, band.grid.metres
    nominal = [known.metres / step for step in metres] if known and metres else [1.0, 1.0]
    for corner, window in band.windows():
        lines = window.T, window
        runs = [_runs(one, start) for one, start in zip(lines, corner, strict=True)]
        if min(len(lengths) for _, lengths in runs) >= _FEWEST_RUNS:
            axes = (
                _repeated(*found) or _interpolated(one, ratio, band.is_thermal)
                for one, found, ratio in zip(lines, runs, nominal, strict=True)
            )
            return Enlargement(*zip(*axes, strict=True))
    return Enlargement()


def _runs(lines: np.ndarray, start: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the starts and lengths of the runs of equal values along the rows of `lines`."""
    line, at = np.nonzero(lines[:, 1:] != lines[:, :-1])
    lengths = np.diff(at)
    whole = (np.diff(line) == 0) & np.isfinite(lines[line, at + 1][:-1]) & (lengths <= _LONGEST_RUN)
    return start + 1 + at[:-1][whole], lengths[whole]


def _repeated(starts: np.ndarray, lengths: np.ndarray) -> _Axis | None:
    """Returns (ratio, phase, exact) if the runs show nearest-neighbour upsampling, else None.

    A whole ratio starts all runs in one phase. Any other gives runs of the two lengths around it.
    """
    counts = np.bincount(lengths, minlength=_LONGEST_RUN + 2)
    usual = int(counts.argmax())
    phases = np.bincount(-starts % usual)
    if usual > 1 and phases.max() >= _IN_PHASE * len(starts):
        return float(usual), int(phases.argmax()), True
    shorter = usual - 1 if counts[usual - 1] > counts[usual + 1] else usual
    regular = lengths[(lengths == shorter) | (lengths == shorter + 1)]
    if regular.mean() < _LEAST_RATIO or len(regular) < _REGULAR * len(lengths):
        return None
    return round(float(regular.mean()), 2), 0, False


def _interpolated(lines: np.ndarray, ratio: float, is_thermal: bool) -> _Axis:
    """Returns (ratio, phase, exact) for rows that the sensor's `ratio` says were upsampled.

    The ratio becomes 1 if the rows hold real fine detail, as after sharpening by another program.
    """

    def curvature(lag: int) -> float:
        bends = np.abs(np.diff(np.diff(lines[:, ::lag])))
        return float(np.nansum(bends)) / max(np.isfinite(bends).sum(), 1)

    if not _LEAST_RATIO <= ratio <= _LONGEST_RUN:
        return _AS_IT_IS
    # Thermal bands always come enlarged, and their rounding to few levels would pass for detail.
    if not is_thermal and curvature(1) > _SMOOTH / round(ratio) * curvature(round(ratio)):
        return _AS_IT_IS
    return round(ratio, 2), 0, False


@dataclass(frozen=True, eq=False)
class NativeImage:
    """An image at its native resolution, and what maps its result back onto the file's grid."""

    image: Image
    enlargement: Enlargement = Enlargement()
    extent: Area | None = None  # the file's footprint, which the binned pixels may overhang
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, image: Image, path: Path) -> "NativeImage":
        """Returns the image, binned only if all bands were upsampled alike, as they share a run."""
        own, grid = image.calibration, MapGrid.of(image)
        if grid is None or own.alpha or set(own.axes) - set("CYXS"):
            return cls(image)
        bands = bands_in(image, path)[:_MOST_LOOKED_AT]
        first, *others = found = [enlargement_of(band) for band in bands]
        if any((one.bins, one.phases) != (first.bins, first.phases) for one in others):
            names = ", ".join(band.name for band, one in zip(bands, found, strict=True) if one)
            return cls(image.noting(_UNEVEN.format(names)))
        if not first:
            return cls(image)
        data = first.binned(image.data, own.nodata, tuple(map(own.axes.index, "YX")))
        calibration = own.placed(first.grid_for(grid).geo)
        binned = replace(image, data=data, levels=(), calibration=calibration)
        return cls(binned, first, Area.covering(grid), (first.note(bands[0].is_thermal),))

    def adapted(self, recipe: Settings, factor_is_given: bool) -> Settings:
        """Returns the recipe for the binned image. A given factor refers to the file's pixels."""
        own = self.enlargement
        if not own:
            return recipe
        factors = recipe.factors if factor_is_given else (own.usual_factor,) * 2
        blurs = [own.blur(psf) if isinstance(psf, SatellitePSF) else psf for psf in recipe.blurs]
        return replace(
            recipe,
            factor=tuple(factor * size for factor, size in zip(factors, own.bins, strict=True)),
            psf=tuple(blurs) if isinstance(recipe.psf, tuple) else blurs[0],
        )
