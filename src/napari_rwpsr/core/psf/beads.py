"""Measures a PSF by finding the isolated beads in an image, aligning them and averaging them.

Our own procedure. With b_i a bead above the background, centred on its centroid, and m_i the mask
of its usable pixels, the PSF is sum(m_i b_i) / sum(m_i b_i(0)). Beads that are saturated, cut by a
border, crowded or unlike the rest in width are rejected. The average ends at three FWHM from the
centre, which cuts off most of a widefield PSF's out-of-focus cone.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, ndimage, special

from napari_rwpsr.core.psf.base import PSF, Grid
from napari_rwpsr.core.psf.cleaning import centroid, half_widths, level_and_noise
from napari_rwpsr.core.psf.gaussian import FWHM_PER_SIGMA
from napari_rwpsr.core.support.limits import MAX_PSF_SAMPLES, TooLargeError, describe_shape
from napari_rwpsr.core.support.pixels import with_nan
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.windows import Window, clipped

# Laxer limits average more beads, and more clumps and noise with them.
_MOST_PEAKS = 1000
_MOST_BEADS = 100
_FAINTEST = 0.03  # the least height of a bead, as a share of the brightest peak
_SIDE_LOBE = 0.15  # a peak below this share of a brighter one nearby is its diffraction ring
_SHAPE_TOLERANCE = 1.3  # FWHM ratio to the median: wider is a clump, and narrower a hot pixel
_CROP_RADIUS = 3.0  # FWHM: how far the average reaches from the centre
_ISOLATION = 3.0  # FWHM: the least distance to another peak
_NEIGHBOUR_RADIUS = 1.5  # FWHM: pixels this close to another peak are masked
_MARGIN = 1.0  # FWHM: the least distance to a border or an unusable pixel
_CENTRING_STEPS = 10  # each about halves the error
_WIENER_DAMPING = 0.15  # frequencies that the bead's shape passes less than this are not restored


@dataclass(frozen=True)
class BeadReport:
    """`widths` and `spread` are the beads' mean FWHM and its standard deviation, per axis."""

    used: int
    rejected: int
    widths: tuple[float, ...]
    spread: tuple[float, ...]
    unit: str  # "nm", or "pixels" where their size is unknown
    diameter_nm: float = 0.0

    def __str__(self) -> str:
        return self.beside(None)

    def beside(self, label: PSF | None) -> str:
        """Returns the report as text, with the FWHM of the nominal PSF `label` for comparison."""
        axes, digits = "zyx"[-len(self.widths) :], 0 if self.unit == "nm" else 1
        listed = ", ".join(
            f"{axis} {width:.{digits}f} ± {spread:.{digits}f}"
            for axis, width, spread in zip(axes, self.widths, self.spread, strict=False)
        )
        text = f"Beads: {self.used} used, {self.rejected} rejected. FWHM {listed} {self.unit}"
        if label is not None and self.unit == "nm":
            pixel = np.divide(self.widths, 12)
            kernel = label.kernel(Grid((1,) * len(pixel), "point", tuple(pixel / 1000)))
            promised = pixel * half_widths(kernel, tuple(n // 2 for n in kernel.shape))
            pairs = (f"{axis} {width:.0f}" for axis, width in zip(axes, promised, strict=True))
            text += f"; the label's optics give {', '.join(pairs)} nm"
        if self.diameter_nm:
            text += f". Their own {self.diameter_nm:g} nm were taken out of the PSF"
        return f"{text}."


class Beads:
    """Finds the bright spots of an image, and which of them are usable beads.

    `peaks` holds the spots' indices as (spots, axes), brightest first, and `widths` their median
    FWHM per axis in pixels.
    """

    def __init__(self, image: Any, progress: Progress) -> None:
        progress(0.0, "Finding beads")
        shape = np.shape(image)
        if np.prod(shape, dtype=float) > 2 * MAX_PSF_SAMPLES:
            raise TooLargeError(f"A bead image of {describe_shape(shape)} is too large. Crop it.")
        self._values, self._spoilt = _above_background(with_nan(image))
        self.peaks, each = _find_peaks(self._values, progress)
        self.widths = np.median(each, axis=0)
        alike = np.abs(np.log(each / self.widths)).max(1) < np.log(_SHAPE_TOLERANCE)
        self._usable = [peak for peak in self.peaks[alike] if self._is_clear(peak)]

    def average(
        self, pixel_nm: np.ndarray | None, diameter_nm: float, progress: Progress
    ) -> tuple[np.ndarray, BeadReport]:
        """Returns the mean bead above its background, centred in odd sides, and a report."""
        if not self._usable:
            raise ValueError(
                f"None of the {len(self.peaks)} bright spots is a usable bead: they are crowded, "
                "saturated or cut by a border. Image sparser beads, with room around them."
            )
        chosen, most = self._usable[:_MOST_BEADS], np.array(self._values.shape) // 2
        half = np.minimum(np.ceil(_CROP_RADIUS * self.widths), most).astype(int)
        (light, weight), measured = np.zeros((2, *(2 * half + 1))), []
        for done, peak in enumerate(chosen):
            progress(0.5 + 0.5 * done / len(chosen), "Averaging beads")
            bead, seen = self._aligned(peak, half)
            # The width is measured after slight smoothing, and corrected for it.
            smoothed = half_widths(ndimage.gaussian_filter(bead, 0.7))
            measured.append(np.sqrt(np.maximum(smoothed**2 - (0.7 * FWHM_PER_SIGMA) ** 2, 0)))
            light += seen * bead
            weight += seen * bead[tuple(half)]
        progress(1.0, "Averaging beads")
        spot = np.divide(light, weight, out=np.zeros_like(light), where=weight > 0)
        sizes, unit = (measured, "pixels") if pixel_nm is None else (measured * pixel_nm, "nm")
        mean, spread = (tuple(figure(sizes, 0).tolist()) for figure in (np.mean, np.std))
        if diameter_nm > min(mean):
            raise ValueError(
                f"Beads of {diameter_nm:g} nm are wider than their images, of {min(mean):.0f} nm, "
                "so they hide the PSF. Check their diameter and the pixel size, or use finer ones."
            )
        if diameter_nm and pixel_nm is not None:
            spot = _deconvolve_sphere(spot, diameter_nm / pixel_nm)
        rejected = len(self.peaks) - len(self._usable)
        return spot, BeadReport(len(chosen), rejected, mean, spread, unit, diameter_nm)

    def centres(self) -> np.ndarray:
        """Returns the usable beads' centres in pixels, as (beads, axes)."""
        half, sigma = np.ceil(1.5 * self.widths).astype(int) + 1, self.widths / FWHM_PER_SIGMA
        centres = []
        for centre in self._usable:
            window = self._around(centre, half)
            bead, places = self._values[window].ravel(), np.mgrid[window].reshape(len(half), -1).T
            bead = bead - np.quantile(bead, 0.25)
            # The centroid in a Gaussian window that follows it is the best fit of that Gaussian.
            for _ in range(_CENTRING_STEPS):
                light = bead * np.exp(-(((places - centre) / sigma) ** 2).sum(1) / 2)
                centre = np.einsum("i,ij->j", light, places) / light.sum()
            centres.append(centre)
        return np.reshape(centres, (-1, len(half)))

    def _around(self, peak: np.ndarray, half: np.ndarray) -> Window:
        return clipped(tuple(map(slice, peak - half, peak + half + 1)), self._values.shape)

    def _is_clear(self, peak: np.ndarray) -> bool:
        """Whether a spot lies away from the borders, from spoilt pixels and from other spots."""
        margin = (_MARGIN * self.widths).astype(int) * (np.array(self._values.shape) > 1)
        spoilt = self._spoilt[self._around(peak, margin)]
        near = np.linalg.norm((self.peaks - peak) / self.widths, axis=1) <= _ISOLATION
        return spoilt.shape == tuple(2 * margin + 1) and not spoilt.any() and near.sum() == 1

    def _aligned(self, peak: np.ndarray, half: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns one bead centred in 2 half + 1 pixels, and a mask of those that show it alone."""
        window, widths = self._around(peak, half + 2), self.widths
        bead, seen = self._values[window].astype(float), ~self._spoilt[window]
        position, apart = np.moveaxis(np.mgrid[window], 0, -1), np.abs(self.peaks - peak)
        for other in self.peaks[apart.any(1) & (apart < half + _NEIGHBOUR_RADIUS * widths).all(1)]:
            seen &= np.linalg.norm((position - other) / widths, axis=-1) > _NEIGHBOUR_RADIUS
        start = centroid(bead * seen, peak - [side.start for side in window], widths / 2) - half
        unit, shape = np.eye(bead.ndim), tuple(2 * half + 1)
        return (
            ndimage.affine_transform(bead, unit, start, shape, order=3, mode="nearest"),
            ndimage.affine_transform(seen, unit, start, shape, order=0),
        )


def _deconvolve_sphere(spot: np.ndarray, diameter: np.ndarray) -> np.ndarray:
    """Wiener-deconvolves the bead's own shape, whose `diameter` is in pixels per axis.

    The transform of a solid sphere, and of its projection, is 3 j1(x) / x.
    """
    scaled = (
        math.pi * d * np.arange(n) / (2 * n) for d, n in zip(diameter, spot.shape, strict=True)
    )
    x = np.maximum(np.linalg.norm(np.meshgrid(*scaled, indexing="ij"), axis=0), 1e-6)
    passed = np.maximum(3 * special.spherical_jn(1, x) / x, 0)
    gain = (1 + _WIENER_DAMPING**2) * passed / (passed**2 + _WIENER_DAMPING**2)
    return fft.idctn(fft.dctn(spot) * gain)


def _above_background(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the image above its background, and a mask of its missing or saturated pixels."""
    missing = np.isnan(values)
    if not values.ndim or missing.all():
        raise ValueError("The bead image has no valid pixel. Choose an image of beads.")
    valid = values[~missing]
    level = level_and_noise(valid[:: 1 + valid.size // 10**6])[0]
    top = values == valid.max()
    # Camera ranges end just below a power of two.
    saturated = top.sum() > 1 and valid.max() + 1 in 2.0 ** np.arange(8, 17)
    return np.where(missing, 0, values - level), missing | (top & saturated)


def _find_peaks(values: np.ndarray, progress: Progress) -> tuple[np.ndarray, np.ndarray]:
    """Returns each peak's position and FWHM in pixels, as (peaks, axes), brightest first."""
    smooth = ndimage.gaussian_filter(values, 1.0)
    progress(0.2, "Finding beads")
    noise = level_and_noise(smooth.ravel()[:: 1 + smooth.size // 10**6])[1]
    bright = smooth > max(8 * noise, _FAINTEST * smooth.max(), 0)
    found = np.argwhere(bright & (smooth == ndimage.maximum_filter(smooth, 3)))
    found = found[np.argsort(-smooth[tuple(found.T)], kind="stable")[:_MOST_PEAKS]]
    if not len(found):
        raise ValueError("No bead stands out from the noise. Choose an image of bright beads.")
    progress(0.4, "Finding beads")
    heights = smooth[tuple(found.T)]
    widths = np.array([half_widths(smooth, tuple(peak)) for peak in found])
    kept: list[int] = []
    for index, peak in enumerate(found):
        distance = np.linalg.norm((found[kept] - peak) / widths[kept], axis=1)
        lobe = (distance < 2 * _CROP_RADIUS) & (heights[index] < _SIDE_LOBE * heights[kept])
        if not np.any(lobe | (distance < 0.5)):
            kept.append(index)
    return found[kept], widths[kept]
