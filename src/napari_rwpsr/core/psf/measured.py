"""A PSF measured as the image of a point, and its resampling onto the output grid.

Our own procedure. The image is denoised (see `cleaning`) and centred on its centroid. Along each
axis, a new pixel of width w at p gets C(p + w/2) - C(p - w/2), where C is a cubic spline through
the cumulative sum, so the pixel's area counts once. A kernel that is symmetric to within its noise
is made exactly so, which allows the closed-form solver. It is trimmed to 99.9 % of its light per
axis.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from napari_rwpsr.core.psf import cleaning, convolution
from napari_rwpsr.core.psf.base import PSF, Grid, pixel_in_um
from napari_rwpsr.core.psf.beads import BeadReport, Beads
from napari_rwpsr.core.psf.diffraction import fade
from napari_rwpsr.core.support import checks
from napari_rwpsr.core.support.checks import micrometres_per
from napari_rwpsr.core.support.limits import check_psf_shape
from napari_rwpsr.core.support.progress import Progress, ProgressCallback

# Higher limits on asymmetry give more PSFs the fast solver, and ignore more of a real tilt.
_SPLINE_REACH = 4  # pixels over which interpolation rings
_ALREADY_SYMMETRIC = 0.02  # relative asymmetry that rounding and interpolation can explain
_PLAINLY_LOPSIDED = 0.3  # relative asymmetry that is kept, however strong the noise
_HAZE_REACH = 5.7  # axial FWHM: a computed PSF ends at 5 axial periods, and its FWHM is 0.88 of one
_NO_SPOT = (
    "The psf's image has no bright spot above its background. Choose the image of a point, or "
    "give its background (0 for a computed psf)."
)


class _Spot(NamedTuple):
    light: np.ndarray  # without background or noise
    centre: np.ndarray
    raw: np.ndarray  # with its noise
    variance: np.ndarray | None  # of that noise
    haze_depth: float  # its axial FWHM if light spreads out of focus rather than fades, or else 0


@dataclass(frozen=True, eq=False)
class MeasuredPSF(PSF):
    """The image of a point, cleaned, centred and resampled onto the result's grid.

    Parameters
    ----------
    image : array-like
        One spot, anywhere in its frame, with as many axes as there are spatial ones.
    pixel_size : float or tuple of float, optional
        Of `image`, in `unit`. By default it has the pixels of the image that is being sharpened.
    unit : str
        A length such as "nm", "um" or "m".
    background : float, optional
        Subtracted first. By default it is read from the far parts of the frame. Give 0 for a
        computed PSF, which is then not denoised either.
    symmetrise : bool
        Averages the spot with its mirror images, which lowers its noise and keeps the instant
        solver. Leave it off for a PSF that is truly tilted or lopsided.
    """

    kind = "measured"
    adjustable = False
    remedy = (
        "Check the pixel sizes of the image and the beads, and use beads well below the resolution."
    )
    image: np.ndarray
    pixel_size: float | tuple[float, ...] | None = None
    unit: str = "um"
    background: float | None = None
    symmetrise: bool = False
    beads: BeadReport | None = field(default=None, init=False, repr=False)  # from `from_beads`

    def __post_init__(self) -> None:
        check_psf_shape(getattr(self.image, "shape", ()))
        image = checks.finite_array("The psf's image", self.image)
        if not image.ndim:
            raise ValueError("The psf's image must be an array. For a width, use GaussianPSF.")
        own = vars(self)
        own |= {"image": image, "symmetrise": checks.flag("symmetrise", self.symmetrise)}
        micrometres_per(self.unit)
        if pixel_in_um("The psf's pixel_size", self.pixel_size, self.unit, image.ndim) is not None:
            own["pixel_size"] = checks.numbers("The psf's pixel_size", self.pixel_size)
        if self.background is not None:
            own["background"] = checks.number("The psf's background", self.background)
        self._spot  # noqa: B018  (refuses an image that holds none)

    @classmethod
    def from_beads(
        cls,
        image: ArrayLike,
        pixel_size: float | tuple[float, ...] | None = None,
        unit: str = "um",
        *,
        symmetrise: bool = False,
        diameter_nm: float = 0.0,
        progress: ProgressCallback | None = None,
    ) -> "MeasuredPSF":
        """The aligned average of the isolated beads in an image, all of whose axes are spatial.

        Their own size stays in the result unless `diameter_nm` is given, which needs `pixel_size`.
        The result's `beads` reports how many were used, and their widths.
        """
        diameter = checks.number("The beads' diameter_nm", diameter_nm, above=0, inclusive=True)
        pixel = pixel_in_um("The psf's pixel_size", pixel_size, unit, np.ndim(image))
        if diameter and pixel is None:
            raise ValueError("The beads' diameter_nm needs the pixel size of their image. Give it.")
        pixel_nm, step = None if pixel is None else 1000 * pixel, Progress(progress)
        spot, report = Beads(image, step).average(pixel_nm, diameter, step)
        psf = cls(spot, pixel_size, unit, None, symmetrise)
        object.__setattr__(psf, "beads", report)
        return psf

    def in_focus(self) -> "MeasuredPSF":
        """Returns the 2D PSF from the plane of a stack in which the spot is brightest."""
        plane = self.image[self.image.max((1, 2)).argmax()]
        size = self.pixel_size[1:] if isinstance(self.pixel_size, tuple) else self.pixel_size
        return replace(self, image=plane, pixel_size=size)

    @cached_property
    def _spot(self) -> _Spot:
        background = cleaning.find_background(self.image)
        raw = self.image - (background.level if self.background is None else self.background)
        if self.background is None and cleaning.is_only_noise(self.image):
            raise ValueError(_NO_SPOT)
        light, variance = raw, None
        if background.noise > 0 and self.background != 0 and raw.max() > 0:
            raw = cleaning.without_hot_pixels(raw, background.noise)
            light, variance = cleaning.denoised(raw, background)
        if not light.sum() > 1e-9 * np.abs(light).sum():
            raise ValueError(_NO_SPOT)
        depth = 0.0
        if light.ndim == 3:
            total, peak = light.sum((1, 2)), light.max((1, 2))
            if ((total > 0.3 * total.max()) & (peak < 0.1 * peak.max())).any():
                depth = max(float(cleaning.half_widths(light)[0]), 1.0)
        return _Spot(light, cleaning.centre_of(light), raw, variance, depth)

    def describe(self, ndim: int) -> str:
        return "a measured PSF"

    @property
    def needs_pixel_size(self) -> bool:
        return self.pixel_size is not None

    def kernel(self, grid: Grid) -> np.ndarray:
        if grid.shape is not None:  # every shape gets all the haze that was measured
            grid = replace(grid, shape=())
        last, kernel = vars(self).get("_last", (None, None))
        if last != grid:
            kernel = self._resampled(grid)
            kernel.flags.writeable = False
            vars(self)["_last"] = grid, kernel
        return kernel

    def _resampled(self, grid: Grid) -> np.ndarray:
        spot, steps = self._spot, self._output_pixel(grid)
        halves = [
            math.ceil((max(at, n - 1 - at) + _SPLINE_REACH) / step)
            for at, n, step in zip(spot.centre, spot.light.shape, steps, strict=True)
        ]
        check_psf_shape([2 * half + 1 for half in halves])
        matrices = []
        for axis, (half, step) in enumerate(zip(halves, steps, strict=True)):
            offsets = step * np.arange(-half, half + 1)
            # With point sampling the model averages nothing, so the kernel holds the whole pixel.
            width = step * (1 if grid.sampling == "area" else grid.factor[axis])
            if axis == 0 and grid.ndim == 3:
                width = min(width, 1)  # a stack's planes are no thicker for lying farther apart
            length, positions = spot.light.shape[axis], spot.centre[axis] + offsets
            is_cut = axis == 0 and spot.haze_depth
            matrices.append((_rebinning_of_cut if is_cut else _rebinning)(length, positions, width))
            if is_cut and grid.shape is None:
                depth = np.abs(offsets[:, np.newaxis]) / spot.haze_depth
                matrices[0] *= fade(depth / _HAZE_REACH)
        kernel = _transformed(spot.light, matrices)
        noisy = [] if self.symmetrise else _mirrored_within_noise(spot, matrices, kernel)
        for axis in range(kernel.ndim):
            mirror = np.flip(kernel, axis)
            close = np.abs(kernel - mirror).sum() < _ALREADY_SYMMETRIC * np.abs(kernel).sum()
            if self.symmetrise or close or axis in noisy:
                kernel = kernel + mirror
        reach = zip(halves, convolution.extent(kernel), strict=True)
        kernel = kernel[tuple(slice(half - n, half + n + 1) for half, n in reach)]
        return kernel / kernel.sum()

    def _output_pixel(self, grid: Grid) -> np.ndarray:
        """Returns the size of an output pixel per axis, in pixels of the PSF's image."""
        if self.image.ndim != grid.ndim:
            raise ValueError(
                f"The psf's image has {self.image.ndim} axes but there are {grid.ndim} spatial "
                "axes. Give a matching image, or change axes (a volume takes axes=(-3, -2, -1))."
            )
        if self.pixel_size is None:
            return 1 / np.array(grid.factor)
        output = grid.output_pixel_um("A measured psf with a pixel size of its own")
        return np.array(output) / self.pixel_size / micrometres_per(self.unit)


def _transformed(image: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    growth = [len(matrix) / n for matrix, n in zip(matrices, image.shape, strict=True)]
    for axis in np.argsort(growth):  # shrinking first keeps the temporaries small
        image = np.moveaxis(np.tensordot(matrices[axis], image, (1, axis)), 0, axis)
    return image


def _mirrored_within_noise(
    spot: _Spot, matrices: list[np.ndarray], kernel: np.ndarray
) -> list[int]:
    """Returns the axes along which the spot's bright part is symmetric to within its noise."""
    if spot.variance is None:
        return []
    raw = _transformed(spot.raw, matrices)
    variance = _transformed(spot.variance, [matrix**2 for matrix in matrices])
    axes, energy = [], (kernel**2).sum()
    for axis in range(raw.ndim):
        both = variance + np.flip(variance, axis)
        # A plane that has no mirror image in the frame is no evidence either way.
        paired = np.minimum(variance, np.flip(variance, axis)) > 0
        bright = paired & ((kernel + np.flip(kernel, axis)) ** 2 > 9 * both)
        difference = ((raw - np.flip(raw, axis))[bright] ** 2).sum()
        allowed = 1.5 * both[bright].sum() + _ALREADY_SYMMETRIC**2 * energy
        if difference <= min(allowed, _PLAINLY_LOPSIDED**2 * energy):
            axes.append(axis)
    return axes


def _rebinning_of_cut(length: int, positions: np.ndarray, width: float) -> np.ndarray:
    """Returns `_rebinning` for light that continues beyond the frame, whose edge must not ring."""
    extra = _SPLINE_REACH + math.ceil(min(width, length))
    continued = np.eye(length)[np.clip(np.arange(-extra, length + extra), 0, length - 1)]
    matrix = _rebinning(length + 2 * extra, positions + extra, width) @ continued
    matrix[(positions < -0.5) | (positions > length - 0.5)] = 0
    return matrix


def _rebinning(length: int, positions: np.ndarray, width: float) -> np.ndarray:
    """Returns the matrix that rebins `length` unit pixels to pixels of `width` at `positions`.

    It interpolates the running sum, which swaps the old pixel's area for the new one's.
    Interpolating the values would keep the old area, and the model would then add it again.
    """
    from scipy.interpolate import CubicSpline

    edges = np.arange(-_SPLINE_REACH, length + _SPLINE_REACH + 1) - 0.5
    running = CubicSpline(edges, np.greater.outer(edges, np.arange(length)), bc_type="clamped")
    low, high = (np.clip(positions + side * width / 2, edges[0], edges[-1]) for side in (-1, 1))
    return running(high) - running(low)
